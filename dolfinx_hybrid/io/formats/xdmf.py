"""XDMF of any origin, read on one rank."""

import math
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.io.formats.cells import Block, describe_unsupported
from dolfinx_hybrid.io.formats.markup import find_child, find_companion, parse_xml
from dolfinx_hybrid.io.formats.pieces import join_pieces
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError, MeshFile, check_count
from dolfinx_hybrid.io.formats.streams import as_integers, parse_numbers, split_records

# By the code in a mixed topology: the names, the shape and the number of nodes.
_TYPES = {
    1: ("polyvertex", "vertex", 1),
    2: ("polyline", "line", 2),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quad", 4),
    6: ("tetrahedron", "tetra", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "wedge", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line", 3),
    35: ("quadrilateral_9 quad_9", "quad", 9),
    36: ("triangle_6 tri_6", "triangle", 6),
    37: ("quadrilateral_8 quad_8", "quad", 8),
    38: ("tetrahedron_10 tet_10", "tetra", 10),
    48: ("hexahedron_20 hex_20", "hexahedron", 20),
    50: ("hexahedron_27 hex_27", "hexahedron", 27),
}
_CODES = {name: code for code, (names, _, _) in _TYPES.items() for name in names.split()}
_NUMBER_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def read(path: Path) -> MeshFile:
    """Read the first grid, with its first step if it is a series, and the grids that tag it."""
    root = parse_xml(path.read_bytes())
    grids = [found for grid in root.iterfind("Domain/Grid") if (found := _find_pieces(grid))]
    if not grids:
        raise FormatError("it has no grid with a topology. Export the mesh by itself.")
    items = _Items(path, root)
    pieces = []
    for grid in grids[0]:
        points = _read_points(find_child(grid, "Geometry"), items)
        pieces.append(_read_grid(grid, points, items))
    tag_grids, warnings = [], []
    for grid, *_ in grids[1:]:
        if grid.find("Geometry/DataItem") is None and len(pieces) == 1:
            tag_grids.append(_read_grid(grid, pieces[0].points, items))
        else:
            name = grid.get("Name", "")
            warnings.append(f"the grid {name!r} is left out, as only the first mesh is read.")
    file = pieces[0] if tag_grids else join_pieces(pieces)
    return replace(file, tag_grids=tag_grids, warnings=warnings)


def _find_pieces(grid: Element) -> list[Element]:
    if grid.find("Topology") is not None:
        return [grid]
    children = grid.findall("Grid")
    if grid.get("CollectionType", "").lower() == "temporal":
        children = children[:1]
    return [piece for child in children for piece in _find_pieces(child)]


def _get_type(element: Element, default: str) -> str:
    return element.get("Type") or element.get(f"{element.tag}Type") or default


class _Items:
    """Reads the DataItems of one file."""

    def __init__(self, path: Path, root: Element) -> None:
        self.path, self.root = path, root

    def read(self, item: Element) -> np.ndarray:
        """The item's values, in the shape that it declares."""
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            query = text if reference == "XML" else reference
            return self.read(find_child(self.root, ".//" + query.removeprefix("/Xdmf/")))
        if (kind := item.get("ItemType", "Uniform")) == "HyperSlab":
            selection, source = (self.read(child) for child in item.iterfind("DataItem"))
            return source[_make_slices(selection)]
        if kind != "Uniform":
            raise FormatError(f"it has a DataItem of type {kind}. Save it as .vtu in ParaView.")

        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        number = item.get("DataType") or item.get("NumberType") or "Float"
        size = "1" if "Char" in number else item.get("Precision", "4")
        dtype = np.dtype(_NUMBER_KINDS[number] + size)
        storage = item.get("Format", "XML")
        if storage == "HDF":
            values = self._read_hdf5(text)
        elif storage == "Binary":
            dtype = dtype.newbyteorder(">" if item.get("Endian") == "Big" else "<")
            source_path = find_companion(self.path, text)
            values = np.fromfile(source_path, dtype, offset=int(item.get("Seek", 0)))
            values = values[: math.prod(shape)]
        else:
            values = parse_numbers(text, "a DataItem")
            values = values if dtype.kind == "f" else as_integers(values, "a DataItem")
        check_count("values in a DataItem", values.size, math.prod(shape))
        return values.reshape(shape)

    def _read_hdf5(self, text: str) -> np.ndarray:
        h5py = require("h5py", "mesh", f"Reading {self.path.name}")
        # The XDMF library appends a selection as "|start:stride:count:shape".
        location, _, selection = text.partition("|")
        name, _, key = location.rpartition(":")
        source = find_companion(self.path, name)
        try:
            with h5py.File(source, "r") as file:
                if key not in file:
                    raise DamagedError(f"{source.name} has no data set {key}")
                rows = [part.split() for part in selection.split(":")[:3]]
                return file[key][_make_slices(np.array(rows, dtype=np.int64))]
        except OSError as error:
            raise FormatError(
                f"{source.name} does not open ({error}). "
                "If it is cut short, copy or export it again."
            ) from error


def _make_slices(selection: np.ndarray) -> tuple[slice, ...]:
    """From rows of starts, strides and counts."""
    columns = selection.reshape(3, -1).T.astype(np.int64).tolist() if selection.size else []
    return tuple(slice(start, start + step * count, step) for start, step, count in columns)


def _read_points(geometry: Element, items: _Items) -> np.ndarray:
    kind = _get_type(geometry, "XYZ").upper()
    parts = [items.read(item) for item in geometry.iterfind("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([part.ravel() for part in parts])
    if kind not in ("XY", "XYZ"):
        raise FormatError(f"its grid is structured ({kind}). Save it as .vtu in ParaView.")
    (points,) = parts
    return (
        points if points.ndim == 2 and points.shape[1] in (2, 3) else points.reshape(-1, len(kind))
    )


def _read_blocks(topology: Element, items: _Items) -> list[Block]:
    kind = _get_type(topology, "")
    if kind.lower() not in (*_CODES, "mixed"):
        raise FormatError(describe_unsupported(kind))
    values = as_integers(items.read(find_child(topology, "DataItem")), "the Topology").ravel()
    offset = int(topology.get("BaseOffset", 0))
    if kind.lower() != "mixed":
        _, shape, width = _TYPES[_CODES[kind.lower()]]
        if len(values) % width:
            raise DamagedError(f"its {len(values):,} nodes of cells do not make whole {kind}s")
        return [Block(shape, values.reshape(-1, width) - offset)]

    def describe(head: list[int]) -> tuple[int, list[int]]:
        if head[0] not in _TYPES:
            raise FormatError(describe_unsupported(f"{head[0]} in XDMF's numbering"))
        if head[0] == 2 and head[1] != 2:
            raise FormatError(describe_unsupported(f"polyline with {head[1]} nodes"))
        # Points and lines carry their number of nodes.
        return (2 + _TYPES[head[0]][2], [0, 1]) if head[0] <= 2 else (1 + _TYPES[head[0]][2], [0])

    return [
        Block(_TYPES[rows[0, 0]][1], rows[:, -_TYPES[rows[0, 0]][2] :] - offset)
        for rows in split_records(values, "the Topology", describe)
    ]


def _read_grid(grid: Element, points: np.ndarray, items: _Items) -> MeshFile:
    topology = find_child(grid, "Topology")
    file = MeshFile(points, _read_blocks(topology, items))
    if any(np.any((block.nodes < 0) | (block.nodes >= len(points))) for block in file.blocks):
        raise DamagedError("it has cells whose nodes are missing")
    ends = np.cumsum([0, *(len(block.nodes) for block in file.blocks)])
    check_count("cells", ends[-1], topology.get("NumberOfElements", ends[-1]))
    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
        if _get_type(attribute, "Scalar").startswith(("Vector", "Tensor")):
            continue
        name, values = attribute.get("Name", ""), items.read(find_child(attribute, "DataItem"))
        if values.size == ends[-1] or values.size % max(ends[-1], 1):
            check_count(f"values of {name!r}", values.size, ends[-1])
            file.arrays[name] = np.split(values.ravel(), ends[1:-1])
    # Older meshio keeps Gmsh's names here.
    for information in grid.iterfind("Information"):
        if "<map" in (text := information.text or ""):
            for entry in parse_xml(text.strip().encode()):
                file.names[entry.attrib["key"]] = (int(entry.attrib["dim"]), int(entry.text or 0))
    return file
