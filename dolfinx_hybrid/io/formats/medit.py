"""Medit's .mesh and its binary form .meshb, as Mmg, FreeFEM and TetGen write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_hybrid.io.formats.cells import Block
from dolfinx_hybrid.io.formats.records import FormatError, MeshFile, split_by_tag
from dolfinx_hybrid.io.formats.streams import Stream, parse_numbers
from dolfinx_hybrid.io.text import decode

# By keyword: its code in a binary file, the shape, and the number of nodes.
_ELEMENTS = {
    "edges": (5, "line", 2),
    "triangles": (6, "triangle", 3),
    "quadrilaterals": (7, "quad", 4),
    "tetrahedra": (8, "tetra", 4),
    "prisms": (9, "wedge", 6),
    "hexahedra": (10, "hexahedron", 8),
    "trianglesp2": (24, "triangle", 6),
    "edgesp2": (25, "line", 3),
    "quadrilateralsq2": (27, "quad", 9),
    "tetrahedrap2": (30, "tetra", 10),
    "hexahedraq2": (33, "hexahedron", 27),
    "pyramids": (49, "pyramid", 5),
}
_KEYWORDS = {3: "dimension", 4: "vertices", 54: "end"} | {v[0]: k for k, v in _ELEMENTS.items()}
_SPELLINGS = {"hexaedra": "hexahedra", "tetraedra": "tetrahedra", "pentahedra": "prisms"}

# A keyword, its numbers, and the stored types of its integers and its reals.
type _Section = tuple[str, Stream, str, str]


def read(path: Path) -> MeshFile:
    """Read the vertices and the elements, whose references are the tags."""
    data = path.read_bytes()
    is_binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    file, dim, has_end = MeshFile(np.empty((0, 3)), []), 3, False
    for keyword, stream, integer, real in _split_binary(data) if is_binary else _split_text(data):
        if has_end := keyword == "end":
            break
        if keyword == "dimension":
            (dim,) = stream.take_integers(1, "i4")
        elif keyword == "vertices":
            (count,) = stream.take_integers(1, integer)
            file.points, _ = stream.take_table(count, (real, dim), (integer, 1))
        else:
            _, shape, width = _ELEMENTS[keyword]
            (count,) = stream.take_integers(1, integer)
            nodes, references = stream.take_table(count, (integer, width), (integer, 1))
            file.blocks.append(block := Block(shape, nodes - 1))
            if references.any():
                file.groups += split_by_tag(block.dim, block.vertices, references.ravel())
        stream.check_end()
    if not has_end:  # FreeFEM and others leave it out
        file.warnings.append("it has no End. Check that it is not cut short.")
    return file


def _split_text(data: bytes) -> Iterator[_Section]:
    text = re.sub(r'#.*|"[^"\n]*"', "", decode(data))
    if "meshversionformatted" not in text[:10000].lower():
        raise FormatError(
            "it has no MeshVersionFormatted, so it is not in Medit's format. If it is from MFEM "
            "or Netgen, export it again as .vtk or .msh."
        )
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w*)", text)
    for word, body in zip(parts[::2], parts[1::2], strict=True):
        keyword = _SPELLINGS.get(word.lower(), word.lower())
        if keyword == "end":
            yield keyword, Stream(b"", word), "i8", "f8"
        elif keyword in _KEYWORDS.values():
            yield keyword, Stream(parse_numbers(body, word), word), "i8", "f8"
        elif re.fullmatch(r"(triangles|quadrilaterals|tetrahedra|hexahedra)[pq]\d.*", keyword):
            raise FormatError(f"it has {word}. Remesh at first or second order.")


def _split_binary(data: bytes) -> Iterator[_Section]:
    order = "<" if data[0] else ">"
    stream = Stream(data, "the file", 4, order)
    (version,) = stream.take_integers(1, "i4")
    integer, real = "i8" if version > 3 else "i4", "f8" if version > 1 else "f4"
    while (keyword := _KEYWORDS.get(stream.take_integers(1, "i4")[0], "")) != "end":
        (end,) = stream.take_integers(1, "i8" if version > 2 else "i4")
        body = stream.take_bytes(end - stream.position)
        if keyword:
            yield keyword, Stream(body, keyword.capitalize(), 0, order), integer, real
    yield keyword, Stream(b"", "End"), integer, real
