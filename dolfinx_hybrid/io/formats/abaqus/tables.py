"""The data lines of an Abaqus input file: labels, nodes and elements."""

import re

import numpy as np

from dolfinx_hybrid.io.formats.abaqus.cards import Card
from dolfinx_hybrid.io.formats.cells import Block, describe_unsupported
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError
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
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}


def parse_labels(text: str, card: Card) -> np.ndarray:
    """The whole numbers in some of the card's lines."""
    where = f"*{card.keyword}"
    return as_integers(parse_numbers(text.replace(",", " "), where), where)


def read_nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the coordinates."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise FormatError("its *NODE has SYSTEM, which is not applied. Write x, y and z.")
    # A field that is left empty is zero, as are the coordinates that a line leaves out.
    values, columns = _parse_lines(re.sub(r",[ \t]*(?=,)", ",0", card.data), "*NODE")
    if np.any(columns > 6):  # the label, the coordinates and a normal
        raise DamagedError("a line of *NODE has more than seven numbers")
    table = np.zeros((np.count_nonzero(columns == 0), 7))
    table[np.cumsum(columns == 0) - 1, columns] = values
    return as_integers(table[:, 0], "*NODE"), table[:, 1:4]


def read_elements(card: Card) -> tuple[np.ndarray, Block]:
    """The labels, and the block with its nodes' labels. That of discrete elements is empty."""
    kind = card.options["TYPE"].upper()
    if _DISCRETE.match(kind):
        labels = " ".join(re.findall(r"^\s*(\d+)", card.data, re.MULTILINE))
        return parse_labels(labels, card), Block("vertex", np.empty((0, 1), dtype=np.int64))
    shape, width = None, 0
    if beam := _BEAM.match(kind):
        shape, width = "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if match := re.match(pattern, kind):
            shape, width = shapes.get(int(match[1])), int(match[1])
    if shape is None:
        raise FormatError(describe_unsupported(kind))
    values, columns = _parse_lines(card.data, "*ELEMENT")
    if len(values) % (1 + width) or columns[:: 1 + width].any():  # each starts a line
        raise DamagedError(f"its elements of type {kind} do not all have {width} nodes")
    rows = as_integers(values, "*ELEMENT").reshape(-1, 1 + width)
    block = Block(shape, rows[:, 1:])
    return rows[:, 0], Block(shape, block.nodes[:, _ORDERS.get(block.kind, slice(None))])


def read_ranges(card: Card) -> list[range]:
    """The labels on each line of a set with GENERATE."""
    ranges = []
    for line in filter(str.strip, card.data.split("\n")):
        first, last, step = [*parse_labels(line, card).tolist(), 1][:3]
        ranges.append(range(first, last + 1, step or 1))
    return ranges


def _parse_lines(text: str, where: str) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers, and the place of each in its line."""
    text = text.replace(",", " ")
    values = parse_numbers(text, where)
    letters = np.frombuffer(text.encode(), np.uint8)
    is_blank = letters <= ord(" ")
    starts = np.flatnonzero(~is_blank & np.r_[True, is_blank[:-1]][: len(letters)])
    lines = np.searchsorted(np.flatnonzero(letters == ord("\n")), starts)
    return values, np.arange(len(values)) - np.searchsorted(lines, lines)
