"""The sets and the surfaces of an Abaqus input file, as groups."""

import re

import numpy as np

from dolfinx_hybrid.io.formats.abaqus.cards import Card
from dolfinx_hybrid.io.formats.abaqus.model import EMPTY, Model, Numbering, list_nodes, qualify
from dolfinx_hybrid.io.formats.abaqus.tables import parse_labels, read_ranges
from dolfinx_hybrid.io.formats.cells import Block
from dolfinx_hybrid.io.formats.records import DamagedError, MeshFile, number_groups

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


class _Sets:
    """The sets of nodes, or of elements, by their qualified names in upper case."""

    def __init__(self, numbering: Numbering) -> None:
        self.numbering = numbering
        self.members: dict[str, np.ndarray] = {}

    def resolve(self, instance: str, word: str) -> np.ndarray:
        """The members of a set, or one label, which may have an instance's name before a dot."""
        if (key := qualify(instance, word).upper()) in self.members:
            return self.members[key]
        owner, _, label = key.rpartition(".")
        if not label.isdigit():
            raise DamagedError(f"it refers to the {self.numbering.what} set {word}, which it lacks")
        return self.numbering.find(owner, np.array([int(label)]))

    def read_members(self, instance: str, card: Card) -> np.ndarray:
        """The members that a card lists."""
        instance = card.options.get("INSTANCE", instance)
        if "GENERATE" in card.options:
            labels = [self.numbering.select_labels(instance, run) for run in read_ranges(card)]
            return self.numbering.find(instance, np.concatenate([EMPTY, *labels]))
        if not re.search(r"[^\d\s,]", card.data):
            return self.numbering.find(instance, parse_labels(card.data, card))
        words = filter(None, (word.strip().strip('"') for word in re.split(r"[,\n]", card.data)))
        return np.concatenate([self.resolve(instance, word) for word in words])

    def add(self, key: str, members: np.ndarray) -> None:
        """Add to a set."""
        self.members[key] = np.union1d(self.members.get(key, EMPTY), members)


def read_sets(model: Model) -> MeshFile:
    """The mesh with its groups."""
    file = MeshFile(model.points, model.blocks)
    nodes, elements = _Sets(model.nodes), _Sets(model.elements)
    ends = np.cumsum([len(own) for _, card, own in model.cards if card.keyword == "ELEMENT"])

    def select(members: np.ndarray) -> list[Block]:
        """These elements, block by block."""
        parts = np.split(members, np.searchsorted(members, ends))
        return [
            Block(block.shape, block.nodes[part - end + len(block.nodes)])
            for block, part, end in zip(model.blocks, parts, ends, strict=False)
            if len(part) and len(block.nodes)
        ]

    # By (keyword, key): the name for the user, and whether only *ELEMENT gave it.
    listed: dict[tuple[str, str], tuple[str, bool]] = {}
    surfaces = []
    for instance, card, labels in model.cards:
        # The only instance needs no prefix.
        prefix = instance if len(model.instances) > 2 else ""
        if card.keyword == "SURFACE":
            name = qualify(prefix, card.options["NAME"])
            try:
                for word, side in _read_faces(card):
                    for block in select(elements.resolve(instance, word)):
                        surfaces.append((name, *_take_side(block, side), False))
            except NotImplementedError as reason:
                surfaces = [part for part in surfaces if part[0] != name]
                file.warnings.append(f"surface {name!r} is left out, as {reason}.")
        for option, source, sets in (("NSET", "NODE", nodes), ("ELSET", "ELEMENT", elements)):
            if card.keyword not in (option, source) or option not in card.options:
                continue
            if card.keyword == source:
                members = sets.numbering.find(instance, labels)
            elif option == "NSET" and "ELSET" in card.options:
                members = list_nodes(select(elements.resolve(instance, card.options["ELSET"])))
            else:
                members = sets.read_members(instance, card)
            key = qualify(instance, card.options[option]).upper()
            sets.add(key, members)
            if "INTERNAL" not in card.options and card.keyword != "NODE":
                listed[option, key] = (
                    qualify(prefix, card.options[option]),
                    card.keyword == source,
                )

    parts = []
    for (option, key), (name, is_fallback) in listed.items():
        # Abaqus/CAE writes a node set and an element set for each of its sets. For a boundary,
        # the elements are only those that touch it.
        chosen = select(elements.members[key]) if ("ELSET", key) in listed else []
        is_boundary = ("NSET", key) in listed and (
            not chosen or not np.isin(list_nodes(chosen), nodes.members[key]).all()
        )
        if option == "NSET" and is_boundary:
            file.node_sets[name] = nodes.members[key]
        elif option == "ELSET" and not is_boundary:
            parts += [(name, block.dim, block.vertices, is_fallback) for block in chosen]
    file.groups, file.names = number_groups(sorted(parts + surfaces, key=lambda part: part[3]))
    return file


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
