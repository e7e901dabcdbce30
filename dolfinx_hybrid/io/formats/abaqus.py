"""Abaqus and CalculiX input files: nodes, elements, sets and surfaces."""

import re
from pathlib import Path

import numpy as np

from dolfinx_hybrid.io.formats.abaqus_cards import Card, read_instances
from dolfinx_hybrid.io.formats.cells import Block, describe_unsupported
from dolfinx_hybrid.io.formats.records import (
    DamagedError,
    FormatError,
    Labels,
    MeshFile,
    number_groups,
)
from dolfinx_hybrid.io.formats.streams import as_integers, parse_numbers

# Families of element types, whose names go on with the number of nodes, and their shapes by it.
_FAMILIES = {
    r"(?:[A-Z]*C3D|F3D)(\d+)": {
        **dict.fromkeys((4, 10), "tetra"),
        **dict.fromkeys((8, 20, 27), "hexahedron"),
        **dict.fromkeys((6, 15), "wedge"),
        5: "pyramid",
    },
    r"(?:CP[ES]G?|(?:CG?|DCC?|AC)AX|[A-Z]*C2D|S?F?M3D|R3D|D?S|STRI)(\d)": {
        **dict.fromkeys((3, 6), "triangle"),
        **dict.fromkeys((4, 8, 9), "quad"),
    },
    r"(?:T[23]D|[A-Z]*C1D|R2D|RB[23]D|RAX|FP[23]D)(\d)": dict.fromkeys((2, 3), "line"),
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
# Elements that are no part of the domain.
_DISCRETE = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|JOINT")
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_NONE = np.empty(0, dtype=np.int64)


class _Numbering:
    """The nodes or the elements of all instances, and their sets, by position in one list."""

    def __init__(self, what: str, labels: dict[str, list[np.ndarray]]) -> None:
        self.what = what
        self.labels = {
            key.upper(): np.concatenate([_NONE, *parts]) for key, parts in labels.items()
        }
        self.indices = {key: Labels(own, what) for key, own in self.labels.items()}
        sizes = [len(own) for own in self.labels.values()]
        self.starts = dict(zip(self.labels, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.sets: dict[str, np.ndarray] = {}

    def find(self, instance: str, labels: np.ndarray) -> np.ndarray:
        """The positions of an instance's labels."""
        if instance.upper() not in self.labels:
            raise DamagedError(f"it refers to the instance {instance}, which it lacks")
        return self.starts[instance.upper()] + self.indices[instance.upper()].find(labels)

    def resolve(self, instance: str, word: str) -> np.ndarray:
        """The members of a set, or one label, which may have an instance's name before a dot."""
        if (key := _qualify(instance, word).upper()) in self.sets:
            return self.sets[key]
        owner, _, label = key.rpartition(".")
        if not label.isdigit():
            raise DamagedError(f"it refers to the {self.what} set {word}, which it lacks")
        return self.find(owner, np.array([int(label)]))

    def read_members(self, instance: str, card: Card) -> np.ndarray:
        """The members that a card lists."""
        instance = card.options.get("INSTANCE", instance)
        if "GENERATE" in card.options:
            own, members = self.labels[instance.upper()], []
            for line in filter(str.strip, card.data.split("\n")):
                first, last, step = np.append(_parse_labels(line, card), 1)[:3]
                members.append(own[(own >= first) & (own <= last) & ((own - first) % step == 0)])
            return self.find(instance, np.concatenate([_NONE, *members]))
        if not re.search(r"[^\d\s,]", card.data):
            return self.find(instance, _parse_labels(card.data, card))
        words = filter(None, (word.strip().strip('"') for word in re.split(r"[,\n]", card.data)))
        return np.concatenate([self.resolve(instance, word) for word in words])

    def add(self, name: str, members: np.ndarray) -> None:
        """Add to a set, whose name is in any case."""
        self.sets[name.upper()] = np.union1d(self.sets.get(name.upper(), _NONE), members)


def read(path: Path) -> MeshFile:
    """Read the mesh. Element sets, surfaces and node sets are its groups."""
    instances = read_instances(path)
    cards = [(name, card) for name, instance in instances.items() for card in instance.cards]
    if not any(card.keyword == "NODE" for _, card in cards):
        raise FormatError("it has no *NODE, so it is not an Abaqus mesh. Export it again as one.")
    points, tables, own_labels = [], [], {}
    labels: dict[str, dict[str, list[np.ndarray]]] = {
        key: {name: [] for name in instances} for key in ("NODE", "ELEMENT")
    }
    for i, (instance, card) in enumerate(cards):
        if card.keyword == "NODE":
            own_labels[i], coordinates = _read_nodes(card)
            points.append(instances[instance].place(coordinates))
        elif card.keyword == "ELEMENT":
            own_labels[i], table = _read_elements(card)
            tables.append((instance, table))
        else:
            continue
        labels[card.keyword][instance].append(own_labels[i])
    nodes, elements = _Numbering("node", labels["NODE"]), _Numbering("element", labels["ELEMENT"])
    blocks = [Block(table.shape, nodes.find(instance, table.nodes)) for instance, table in tables]
    ends = np.cumsum([len(own) for parts in labels["ELEMENT"].values() for own in parts])
    file = MeshFile(np.concatenate(points), blocks)

    # The format has no counts and no end mark.
    last = cards[-1][1]
    if last.keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and not last.data.endswith("\n"):
        file.warnings.append("its last line has no line end. Check that it is not cut short.")

    def select(members: np.ndarray) -> list[Block]:
        """These elements, block by block."""
        parts = np.split(members, np.searchsorted(members, ends))
        return [
            Block(block.shape, block.nodes[part - end + len(block.nodes)])
            for block, part, end in zip(blocks, parts, ends, strict=False)
            if len(part) and len(block.nodes)
        ]

    # By (keyword, key): the name for the user, and whether only *NODE or *ELEMENT gave it.
    listed: dict[tuple[str, str], tuple[str, bool]] = {}
    surfaces = []
    for i, (instance, card) in enumerate(cards):
        # The only instance needs no prefix.
        prefix = instance if len(instances) > 2 else ""
        if card.keyword == "SURFACE":
            name = _qualify(prefix, card.options["NAME"])
            try:
                for word, side in _read_faces(card):
                    for block in select(elements.resolve(instance, word)):
                        surfaces.append((name, *_take_side(block, side), False))
            except NotImplementedError as reason:
                surfaces = [part for part in surfaces if part[0] != name]
                file.warnings.append(f"surface {name!r} is left out, as {reason}.")
        for option, source, numbering in (("NSET", "NODE", nodes), ("ELSET", "ELEMENT", elements)):
            if card.keyword not in (option, source) or option not in card.options:
                continue
            if card.keyword == source:
                members = numbering.find(instance, own_labels[i])
            elif option == "NSET" and "ELSET" in card.options:
                members = _get_nodes(select(elements.resolve(instance, card.options["ELSET"])))
            else:
                members = numbering.read_members(instance, card)
            key = _qualify(instance, card.options[option]).upper()
            numbering.add(key, members)
            if "INTERNAL" not in card.options and card.keyword != "NODE":
                listed[option, key] = (_qualify(prefix, card.options[option]), i in own_labels)

    parts = []
    for (option, key), (name, is_fallback) in listed.items():
        # Abaqus/CAE writes a node set and an element set for each of its sets. For a boundary,
        # the elements are only those that touch it.
        chosen = select(elements.sets[key]) if ("ELSET", key) in listed else []
        is_boundary = ("NSET", key) in listed and (
            not chosen or not np.isin(_get_nodes(chosen), nodes.sets[key]).all()
        )
        if option == "NSET" and is_boundary:
            file.node_sets[name] = nodes.sets[key]
        elif option == "ELSET" and not is_boundary:
            parts += [(name, block.dim, block.vertices, is_fallback) for block in chosen]
    file.groups, file.names = number_groups(sorted(parts + surfaces, key=lambda part: part[3]))
    return file


def _qualify(instance: str, name: str) -> str:
    return f"{instance}.{name}" if instance else name


def _get_nodes(blocks: list[Block]) -> np.ndarray:
    return np.concatenate([_NONE, *(block.nodes.ravel() for block in blocks)])


def _parse_labels(text: str, card: Card) -> np.ndarray:
    where = f"*{card.keyword}"
    return as_integers(parse_numbers(text.replace(",", " "), where), where)


def _read_nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the coordinates."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise FormatError("its *NODE has SYSTEM, which is not applied. Write x, y and z.")
    # A field that is left empty is zero, as are the coordinates that a line leaves out.
    text = re.sub(r",[ \t]*(?=,)", ",0", card.data).replace(",", " ")
    values = parse_numbers(text, "*NODE")
    letters = np.frombuffer(text.encode(), np.uint8)
    is_blank = letters <= ord(" ")
    starts = np.flatnonzero(~is_blank & np.r_[True, is_blank[:-1]][: len(letters)])
    lines = np.searchsorted(np.flatnonzero(letters == ord("\n")), starts)
    _, first, rows = np.unique(lines, return_index=True, return_inverse=True)
    columns = np.arange(len(values)) - first[rows]
    if np.any(columns > 6):  # the label, the coordinates and a normal
        raise DamagedError("a line of *NODE has more than seven numbers")
    table = np.zeros((len(first), 7))
    table[rows, columns] = values
    return as_integers(table[:, 0], "*NODE"), table[:, 1:4]


def _read_elements(card: Card) -> tuple[np.ndarray, Block]:
    """The labels, and the block with its nodes' labels. That of discrete elements is empty."""
    kind = card.options["TYPE"].upper()
    if _DISCRETE.match(kind):
        labels = " ".join(re.findall(r"^\s*(\d+)", card.data, re.MULTILINE))
        return _parse_labels(labels, card), Block("vertex", _NONE.reshape(0, 1))
    shape, width = None, 0
    if beam := _BEAM.match(kind):
        shape, width = "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if match := re.match(pattern, kind):
            shape, width = shapes.get(int(match[1])), int(match[1])
    if shape is None:
        raise FormatError(describe_unsupported(kind))
    values = _parse_labels(card.data, card)
    if len(values) % (1 + width):
        raise DamagedError(f"its elements of type {kind} do not all have {width} nodes")
    rows = values.reshape(-1, 1 + width)
    block = Block(shape, rows[:, 1:])
    return rows[:, 0], Block(shape, block.nodes[:, _ORDERS.get(block.kind, slice(None))])


def _read_faces(card: Card) -> list[tuple[str, str]]:
    """The element or set, and the side, on each line of a surface."""
    if card.options.get("TYPE", "ELEMENT").upper() != "ELEMENT" or "COMBINE" in card.options:
        raise NotImplementedError("it is not a list of elements and their faces")
    rows = [[*line.split(","), ""] for line in card.data.split("\n") if line.strip()]
    return [(row[0].strip().strip('"'), row[1].strip().upper()) for row in rows]


def _take_side(block: Block, side: str) -> tuple[int, np.ndarray]:
    """The dimension and the vertices of one side of each element."""
    table = _SIDES.get(block.shape, [])
    if not re.fullmatch(r"[SE][1-6]", side) or int(side[1]) > len(table):
        raise NotImplementedError(f"it has the side {side!r} of a {block.shape}, and not S1, S2...")
    return block.dim - 1, block.nodes[:, list(table[int(side[1]) - 1])]
