"""Gmsh's .msh, in formats 2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_hybrid.io.formats.cells import Block, describe_unsupported
from dolfinx_hybrid.io.formats.records import (
    DamagedError,
    FormatError,
    Labels,
    MeshFile,
    check_count,
    split_by_tag,
)
from dolfinx_hybrid.io.formats.streams import Stream, as_integers, parse_numbers, split_records
from dolfinx_hybrid.io.text import decode, to_utf8

# fmt: off
_TYPES = {
    1: ("line", 2), 2: ("triangle", 3), 3: ("quad", 4), 4: ("tetra", 4), 5: ("hexahedron", 8),
    6: ("wedge", 6), 7: ("pyramid", 5), 8: ("line", 3), 9: ("triangle", 6), 10: ("quad", 9),
    11: ("tetra", 10), 12: ("hexahedron", 27), 13: ("wedge", 18), 14: ("pyramid", 14),
    15: ("vertex", 1), 16: ("quad", 8), 17: ("hexahedron", 20), 18: ("wedge", 15),
    19: ("pyramid", 13), 21: ("triangle", 10), 26: ("line", 4), 29: ("tetra", 20),
    36: ("quad", 16), 92: ("hexahedron", 64),
}
# fmt: on
_HEADER = re.compile(rb"\$MeshFormat\s+(\d+)(?:\.(\d+))?[ \t]+([01])[ \t]+(\d+)[ \t]*\r?\n?")
_SECTION = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n)")
_PHYSICAL_DATA = re.compile(rb'\s*1\s+"gmsh:physical"\s+1\s+\S+\s+3\s+\d+\s+1\s+(\d+)\r?\n')
_NAME = re.compile(r"""\s*(\d)\s+(-?\d+)\s+(?:"(.*)"|'(.*)'|(\S+))\s*""")

# Elements: their type, their nodes' labels, and any number of arrays of physical tags.
type _Elements = tuple[int, np.ndarray, list[np.ndarray]]


def read(path: Path) -> MeshFile:
    """Read the nodes, the elements and the physical groups."""
    data = to_utf8(path.read_bytes())
    header = _HEADER.search(data)
    if header is None:
        if len(data) < 20 and b"$MeshFormat".startswith(data.strip()[:11]):
            raise DamagedError("it is cut short")
        raise FormatError(
            "it has no $MeshFormat section, so it is not in Gmsh's format 2 or 4. If it is from "
            "Fluent or an old Gmsh, export it again in another format."
        )
    if header[1] not in (b"2", b"4"):
        raise FormatError(f"it is in format {int(header[1])}. Set Mesh.MshFileVersion = 4.1.")
    sections = _split_sections(data, header.start())
    is_binary, size = header[3] == b"1", f"u{int(header[4])}"
    order = ">" if data[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"

    def open_stream(name: str, body: bytes) -> Stream:
        numbers = body.removesuffix(b"\n") if is_binary else parse_numbers(body, f"${name}")
        return Stream(numbers, f"${name}", 0, order)

    nodes: list[tuple[np.ndarray, np.ndarray]] = []
    elements: list[_Elements] = []
    if header[1] == b"2":
        for body in sections["Nodes"]:
            count, body = _split_count(body)
            stream = open_stream("Nodes", body)
            labels, points = stream.take_table(count, ("i4", 1), ("f8", 3))
            nodes.append((labels.ravel(), points))
            _check_end(stream)
        for body in sections["Elements"]:
            count, body = _split_count(body)
            elements += _read_elements_2(open_stream("Elements", body), count)
    else:
        # Gmsh writes 4.0 as "4", and other programs write 4.1 so.
        words = re.split(rb"[\r\n]", sections["Nodes"][0][:200].lstrip())[0].split()
        is_40 = header[2] == b"0" if is_binary else len(words) == 2
        physicals: dict[tuple[int, int], list[int]] = {}
        for body in sections["Entities"]:
            physicals |= _read_entities(open_stream("Entities", body), size, is_40)
        for body in sections["Nodes"]:
            nodes += _read_nodes_4(open_stream("Nodes", body), size, is_40)
        for body in sections["Elements"]:
            elements += _read_elements_4(open_stream("Elements", body), size, is_40, physicals)

    file = _collect(nodes, elements)
    for body in sections["ElementData"]:  # where meshio puts the groups, if it writes no entities
        if not file.groups and (head := _PHYSICAL_DATA.match(body)):
            stream = open_stream("ElementData", body[head.end() :])
            _, tags = stream.take_table(int(head[1]), ("i4", 1), ("f8", 1))
            ends = np.cumsum([len(block.nodes) for block in file.blocks])
            check_count("physical tags", len(tags), ends[-1])
            file.arrays["gmsh:physical"] = np.split(as_integers(tags[:, 0], "tags"), ends[:-1])
    for body in sections["PhysicalNames"]:
        file.names |= _read_names(body)
    if any(body.strip(b"0\0 \r\n") for body in sections["Periodic"]):
        file.warnings.append(
            "the $Periodic section is ignored. Its boundaries are not joined, so they are closed "
            "unless you give them a condition."
        )
    return file


def _split_sections(data: bytes, position: int) -> defaultdict[str, list[bytes]]:
    sections = defaultdict(list)
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise DamagedError(f"it is cut short, as ${name} has no $End{name}")
        sections[name].append(data[start.end() : end])
        position = end + len("$End" + name)
    if "PartitionedEntities" in sections:
        raise FormatError(
            "it was saved with partitions, which DOLFINx makes for itself. Export it again "
            "without -part, or with Mesh.NbPartitions = 0."
        )
    if "ParametricNodes" in sections:
        raise FormatError(
            "it has parametric nodes in format 2. Set Mesh.SaveParametric = 0, or "
            "Mesh.MshFileVersion = 4.1."
        )
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise DamagedError(f"it has no ${name}, so it is cut short or was saved unmeshed")
    return sections


def _split_count(body: bytes) -> tuple[int, bytes]:
    """The count on a section's first line, which is text in a binary file too, and the rest."""
    line = re.match(rb"\s*(\d+)[ \t]*(?:\r\n|\r|\n)", body)
    if line is None:
        raise DamagedError(f"a section starts with {decode(body[:20])!r}, and not with its count")
    return int(line[1]), body[line.end() :]


def _check_end(stream: Stream) -> None:
    if not (isinstance(stream.data, bytes) and stream.data[stream.position :].isspace()):
        stream.check_end()


def _get_width(kind: int) -> int:
    if kind not in _TYPES:
        raise FormatError(describe_unsupported(f"{kind} in Gmsh's numbering"))
    return _TYPES[kind][1]


def _read_names(body: bytes) -> dict[str, tuple[int, int]]:
    count, body = _split_count(body)
    lines = [line for line in decode(body).split("\n") if line.strip()]
    check_count("physical names", len(lines), count)
    names = {}
    for line in lines:
        if not (match := _NAME.fullmatch(line)):
            raise DamagedError(f"{line!r} in $PhysicalNames is not a dimension, a tag and a name")
        if name := match[3] or match[4] or match[5]:
            names[name] = (int(match[1]), int(match[2]))
    return names


def _read_elements_2(stream: Stream, declared: int) -> list[_Elements]:
    is_binary = isinstance(stream.data, bytes)

    def describe(head: list[int]) -> tuple[int, list[int]]:
        if is_binary:  # type, number of elements, number of tags, and then the elements
            return 3 + head[1] * (1 + head[2] + _get_width(head[0])), [0, 1, 2]
        return 3 + head[2] + _get_width(head[1]), [1, 2]  # label, type, number of tags

    values = stream.take(len(stream.data) // (4 if is_binary else 1), "i4")
    _check_end(stream)
    elements = []
    for rows in split_records(values, "$Elements", describe):
        kind, tags = int(rows[0, 0 if is_binary else 1]), int(rows[0, 2])
        rows = rows[:, 3:]
        if is_binary:
            rows = rows.reshape(-1, 1 + tags + _get_width(kind))[:, 1:]
        elements.append((kind, rows[:, tags:], [rows[:, 0]] if tags else []))
    check_count("elements", sum(len(nodes) for _, nodes, _ in elements), declared)
    return elements


def _read_entities(stream: Stream, size: str, is_40: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity)."""
    physicals = {}
    for dim, count in enumerate(stream.take_integers(4, size)):
        for _ in range(count):
            (entity,) = stream.take_integers(1, "i4")
            stream.take(6 if dim or is_40 else 3, "f8")  # the bounding box
            physicals[dim, entity] = stream.take_integers(stream.take_integers(1, size)[0], "i4")
            if dim:
                stream.take(stream.take_integers(1, size)[0], "i4")  # the bounding entities
    _check_end(stream)
    return physicals


def _read_block_headers(
    stream: Stream, size: str, is_40: bool, what: str
) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, type and count. The caller takes the block's data."""
    blocks, declared, *_ = stream.take_integers(2 if is_40 else 4, size)
    total = 0
    for _ in range(blocks):
        first, second, kind = stream.take_integers(3, "i4")
        (count,) = stream.take_integers(1, size)
        total += count
        yield (second, first, kind, count) if is_40 else (first, second, kind, count)
    _check_end(stream)
    check_count(what, total, declared)


def _read_nodes_4(
    stream: Stream, size: str, is_40: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for dim, _, is_parametric, count in _read_block_headers(stream, size, is_40, "nodes"):
        width = 3 + dim if is_parametric else 3
        if is_40:
            labels, points = stream.take_table(count, ("i4", 1), ("f8", width))
        else:
            labels, (points,) = stream.take(count, size), stream.take_table(count, ("f8", width))
        yield labels.ravel(), points[:, :3]


def _read_elements_4(
    stream: Stream, size: str, is_40: bool, physicals: dict[tuple[int, int], list[int]]
) -> Iterator[_Elements]:
    for dim, entity, kind, count in _read_block_headers(stream, size, is_40, "elements"):
        (rows,) = stream.take_table(count, ("i4" if is_40 else size, 1 + _get_width(kind)))
        # The sign of a physical tag is only an orientation.
        tags = [np.full(count, abs(tag)) for tag in physicals.get((dim, entity), [])]
        yield kind, rows[:, 1:], tags


def _collect(nodes: list[tuple[np.ndarray, np.ndarray]], elements: list[_Elements]) -> MeshFile:
    if not nodes:
        raise FormatError("it has no nodes. Mesh the geometry first, with -2 or -3.")
    labels, points = (np.concatenate(parts) for parts in zip(*nodes, strict=True))
    # Some programs list a node once for each entity that it is on.
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    if np.array_equal(points[first][inverse], points):
        labels, points = labels[np.sort(first)], points[np.sort(first)]
    index = Labels(labels, "node")
    file = MeshFile(points, [])
    for kind, rows, arrays in elements:
        block = Block(_TYPES[kind][0], index.find(rows))
        if block.kind in ("tetra10", "hexahedron27"):
            cell = (CellType[block.cell_type], rows.shape[1])
            order = np.array(cell_perm_gmsh(*cell))[np.argsort(cell_perm_vtk(*cell))]
            block = Block(block.shape, block.nodes[:, order])
        file.blocks.append(block)
        for tags in arrays:
            file.groups += [g for g in split_by_tag(block.dim, block.vertices, tags) if g.tag]
    return file
