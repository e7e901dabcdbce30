"""VTK's unstructured grid, as both its legacy and its XML files store it."""

import numpy as np

from dolfinx_hybrid.io.formats.cells import SHAPES, Block, describe_unsupported
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError, MeshFile, check_count

# The shape and the number of nodes, which Lagrange cells leave open.
# fmt: off
_TYPES = {
    1: ("vertex", 1), 3: ("line", 2), 5: ("triangle", 3), 8: ("quad", 4), 9: ("quad", 4),
    10: ("tetra", 4), 11: ("hexahedron", 8), 12: ("hexahedron", 8), 13: ("wedge", 6),
    14: ("pyramid", 5), 21: ("line", 3), 22: ("triangle", 6), 23: ("quad", 8), 24: ("tetra", 10),
    25: ("hexahedron", 20), 26: ("wedge", 15), 27: ("pyramid", 13), 28: ("quad", 9),
    29: ("hexahedron", 27), 32: ("wedge", 18), 34: ("triangle", 7), 35: ("line", 4),
    68: ("line", None), 69: ("triangle", None), 70: ("quad", None), 71: ("tetra", None),
    72: ("hexahedron", None), 73: ("wedge", None), 74: ("pyramid", None),
}
# fmt: on
_EMPTY, _POLYVERTEX, _POLYLINE, _POLYGON, _PIXEL, _VOXEL = 0, 2, 4, 7, 8, 11
_LAGRANGE_HEXAHEDRON = 72
_OTHERS = {6: "triangle strip", _POLYGON: "polygon", 41: "convex point set", 42: "polyhedron"}


def build_grid(
    points: np.ndarray,
    connectivity: np.ndarray,
    ends: np.ndarray,
    types: np.ndarray,
    arrays: dict[str, np.ndarray],
) -> MeshFile:
    """Sort an unstructured grid's cells, and its arrays of one value to a cell, into blocks."""
    check_count("cell types", len(types), len(ends))
    check_count("nodes of cells", len(connectivity), ends[-1] if len(ends) else 0)
    widths = np.diff(ends, prepend=0)
    if np.any(widths < 0) or np.any((connectivity < 0) | (connectivity >= len(points))):
        raise DamagedError("it has cells whose nodes are missing")
    for name, values in arrays.items():
        check_count(f"values of {name!r}", len(values), len(types))

    file = MeshFile(points, [], arrays={name: [] for name in arrays})
    if count := np.count_nonzero(widths[types == _EMPTY]):
        file.warnings.append(
            f"{count} cells are left out, as their type is 0 though they have nodes. Unless that "
            "is meant, copy or export it again."
        )
    for code in np.unique(types[types != _EMPTY]).tolist():
        for width in np.unique(widths[types == code]).tolist():
            cells = np.flatnonzero((types == code) & (widths == width))
            nodes = connectivity[ends[cells, None] - width + np.arange(width)]
            block = _make_block(code, nodes, points)
            file.blocks.append(block)
            for name, values in arrays.items():
                file.arrays[name].append(np.repeat(values[cells], len(block.nodes) // len(cells)))
    return file


def _make_block(code: int, nodes: np.ndarray, points: np.ndarray) -> Block:
    width = nodes.shape[1]
    if code == _POLYVERTEX:
        return Block("vertex", nodes.reshape(-1, 1))
    if code == _POLYLINE:
        return Block("line", np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2))
    if code == _POLYGON and width in (3, 4):
        return Block("triangle" if width == 3 else "quad", nodes)
    if code not in _TYPES:
        raise FormatError(describe_unsupported(_OTHERS.get(code, f"{code} in VTK's numbering")))
    shape, expected = _TYPES[code]
    if width != (expected or width) or width < SHAPES[shape][1]:
        raise DamagedError(f"it has a {shape} of {width} nodes")
    if code in (_PIXEL, _VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]]
    if code == _LAGRANGE_HEXAHEDRON and width == 27:
        # VTK 9 swapped the nodes of two edges, and not every writer says which order it has.
        middles = (points[nodes[:, [2, 3]]] + points[nodes[:, [6, 7]]]) / 2
        new, old = (np.sum((points[nodes[:, e]] - middles) ** 2) for e in ([18, 19], [19, 18]))
        if old < new:
            nodes[:, [18, 19]] = nodes[:, [19, 18]]
    return Block(shape, nodes)
