"""VTK's legacy .vtk, as text or binary: unstructured and structured grids, and polygons."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from dolfinx_hybrid.io.formats.pieces import join_pieces
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError, MeshFile, check_count
from dolfinx_hybrid.io.formats.streams import Stream, parse_numbers, split_records
from dolfinx_hybrid.io.formats.vtk_grids import build_grid
from dolfinx_hybrid.io.text import decode, to_utf8, warn_of_open_line

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items() if code[0] == "i"}
_TYPES |= {
    f"vtktype{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_TYPES |= {"signed_char": "i1", "vtkidtype": "i4", "vtktypefloat32": "f4", "vtktypefloat64": "f8"}
# The cell types of the lists in POLYDATA, in the order of its cell data.
_POLYDATA = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
# Attributes that cannot be tags, and their numbers of components.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1}
_WIDTHS |= {"PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD_AT_LINE_START = re.compile(rb"\n[ \t]*(?!(?:nan|inf)\s)[A-Za-z_]", re.IGNORECASE)


class _Reader:
    """Lines of keywords, and the arrays between them."""

    def __init__(self, data: bytes, position: int, is_binary: bool) -> None:
        self.data, self.position, self.is_binary = data, position, is_binary
        self.has_line_ends = False  # after binary arrays, which not every writer puts
        self.shifted_arrays: list[str] = []

    def take_words(self) -> list[str]:
        """The next line that is not blank, past any METADATA."""
        line = _LINE.match(self.data, self.position)
        assert line is not None
        self.position = line.end()
        if line[1].strip().upper() == b"METADATA":
            blank = re.compile(rb"\n[ \t\r]*\n|\Z").search(self.data, self.position - 1)
            self.position = blank.end() if blank else len(self.data)
            return self.take_words()
        return decode(line[1]).split()

    def comes_next(self, word: bytes) -> bool:
        """Whether the next line starts with this keyword."""
        return self.data[self.position : self.position + 80].lstrip().upper().startswith(word)

    def take(self, count: int, kind: str, where: str) -> np.ndarray:
        """The next array, whose type is given by VTK's name."""
        if kind.lower() not in _TYPES:
            raise FormatError(f"{where} is of type {kind}. Leave it out, or save as .vtu.")
        dtype = np.dtype(_TYPES[kind.lower()])
        if self.is_binary:
            stream = Stream(self.data, where, self.position, ">")
            values, self.position = stream.take(count, dtype), stream.position
            self._check_line_end(values, where)
            return values
        # The name of the next array in a FIELD may start with a digit, so count the words.
        word = _WORD_AT_LINE_START.search(self.data, self.position - 1)
        text = self.data[self.position : word.start() + 1 if word else None]
        words = text.split(None, count) if count >= 0 else []
        rest = words[count] if len(words) > count >= 0 else b""
        self.position += len(text) - len(rest)
        numbers = parse_numbers(text[: len(text) - len(rest)], where)
        values = Stream(numbers, where).take(count, dtype)
        return values.astype(dtype) if dtype.kind == "f" else values

    def take_cells(self, words: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of all cells, and where each cell's end."""
        where, count, size = words[0], int(words[1]), int(words[2])
        if self.comes_next(b"OFFSETS"):
            ends = self.take(count, self.take_words()[1], "OFFSETS")[1:]
            return self.take(size, self.take_words()[1], "CONNECTIVITY"), ends
        values = self.take(size, "int", where)
        runs = list(split_records(values, where, lambda head: (1 + head[0], [0])))
        widths = np.concatenate([values[:0], *(rows[:, 0] for rows in runs)])
        check_count("cells", len(widths), count)
        nodes = np.concatenate([values[:0], *(rows[:, 1:].ravel() for rows in runs)])
        return nodes, widths.cumsum()

    def _check_line_end(self, values: np.ndarray, where: str) -> None:
        """Note a binary array that is off by one byte. Any more would spoil the next keyword."""
        last, following = self.data[self.position - 1], self.data[self.position : self.position + 1]
        # Gmsh ends its file right after an array, whose last value may be the line end's code.
        is_short = last == ord("\n") and bool(following or np.any(values[-1:] != last))
        if following == b"\n":
            self.has_line_ends = True
        elif len(values) and (is_short or following in (b"\t", b"\v", b"\f", b"\r")):
            self.shifted_arrays.append(where)


def read(path: Path) -> MeshFile:
    """Read the grid and its cell data."""
    data = to_utf8(path.read_bytes()).lstrip()
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    header = re.match(rb"# *vtk.*\n(?:.*\n)\s*(ASCII|BINARY)\s*\n", data, re.IGNORECASE)
    if header is None:
        raise DamagedError("it does not start with '# vtk DataFile', a title, and ASCII or BINARY")
    reader = _Reader(data, header.end(), header[1].upper() == b"BINARY")
    grid: dict[str, np.ndarray] = {}
    cells: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    arrays: dict[str, dict[str, np.ndarray]] = {"FIELD": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    section, count = "FIELD", 0
    while words := reader.take_words():
        key = words[0].upper()
        if key == "POINTS":
            grid[key] = reader.take(3 * int(words[1]), words[2], key).reshape(-1, 3)
        elif key == "CELLS" or key in _POLYDATA:
            cells[key] = reader.take_cells(words)
        elif key == "CELL_TYPES" or key[1:] == "_COORDINATES":
            grid[key] = reader.take(int(words[1]), [*words, "int"][2], key)
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            grid[key.replace("ASPECT_RATIO", "SPACING")] = parse_numbers(" ".join(words[1:]), key)
        elif key in ("POINT_DATA", "CELL_DATA"):
            section, count = key, int(words[1])
        elif key != "DATASET":
            arrays[section] |= _read_attribute(reader, words, count)

    if "DIMENSIONS" in grid:
        parts = _expand_structured(grid)
    elif "POINTS" not in grid or not cells or ("CELLS" in cells and "CELL_TYPES" not in grid):
        raise DamagedError("it lacks its POINTS, CELLS or CELL_TYPES")
    elif "CELLS" in cells:
        parts = (grid["POINTS"], *cells["CELLS"], grid["CELL_TYPES"])
    else:
        keys = [key for key in _POLYDATA if key in cells]
        parts = (
            grid["POINTS"],
            np.concatenate([cells[key][0] for key in keys]),
            np.concatenate([np.diff(cells[key][1], prepend=0) for key in keys]).cumsum(),
            np.concatenate([np.full(len(cells[key][1]), _POLYDATA[key]) for key in keys]),
        )
    file = build_grid(*parts, arrays["CELL_DATA"])
    for name, pair in arrays["FIELD"].items():
        if pair.dtype.kind == "i" and len(pair) == 2:
            file.names[name] = (int(pair[1]), int(pair[0]))
    if reader.has_line_ends:
        file.warnings += [
            f"{where} seems to be off by a byte, which garbles it. Copy or export it again."
            for where in reader.shifted_arrays
        ]
    if not reader.is_binary and not data[-1:].isspace():
        warn_of_open_line(path)
    return join_pieces([file])


def _read_attribute(reader: _Reader, words: list[str], count: int) -> dict[str, np.ndarray]:
    """The arrays of one component that follow this line. Others are skipped."""
    key, scalars = words[0].upper(), {}
    color = "unsigned_char" if reader.is_binary else "float"
    if key == "SCALARS":
        width = int(words[3]) if len(words) > 3 else 1
        if reader.comes_next(b"LOOKUP_TABLE"):
            reader.take_words()
        values = reader.take(count * width, words[2], f"the array {words[1]!r}")
        scalars = {unquote(words[1]): values} if width == 1 else {}
    elif key == "FIELD":
        for _ in range(int(words[2])):
            if len(line := reader.take_words()) != 4:
                raise DamagedError("a FIELD holds other arrays than it declares")
            values = reader.take(int(line[1]) * int(line[2]), line[3], f"the array {line[0]!r}")
            scalars |= {unquote(line[0]): values} if int(line[1]) == 1 else {}
    elif key in _WIDTHS:
        reader.take(count * _WIDTHS[key], words[2], key)
    elif key == "TEXTURE_COORDINATES":
        reader.take(count * int(words[2]), words[3], key)
    elif key == "COLOR_SCALARS":
        reader.take(count * int(words[2]), color, key)
    elif key == "LOOKUP_TABLE":
        reader.take(4 * int(words[2]), color, key)
    else:
        raise DamagedError(f"{words[0][:40]!r} stands where its counts put a keyword")
    return scalars


def _expand_structured(
    grid: dict[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A structured grid as an unstructured one. In both, x runs fastest."""
    counts = [int(count) for count in grid["DIMENSIONS"]]
    points = grid.get("POINTS")
    if points is None:
        origin, spacing = grid.get("ORIGIN", np.zeros(3)), grid.get("SPACING", np.ones(3))
        axes = [
            grid.get(f"{name}_COORDINATES", origin[i] + spacing[i] * np.arange(counts[i]))
            for i, name in enumerate("XYZ")
        ]
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    check_count("points", len(points), math.prod(counts))
    index = np.arange(len(points)).reshape(counts[::-1]).squeeze()
    corners = np.lib.stride_tricks.sliding_window_view(index, (2,) * index.ndim)
    nodes = corners.reshape(-1, 2**index.ndim)
    line_pixel_or_voxel = (1, 3, 8, 11)[index.ndim]
    ends = nodes.shape[1] * np.arange(1, len(nodes) + 1)
    return points, nodes.ravel(), ends, np.full(len(nodes), line_pixel_or_voxel)
