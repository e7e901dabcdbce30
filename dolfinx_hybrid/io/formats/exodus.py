"""Exodus II, as Cubit and MOOSE write it: netCDF, in its classic form or as HDF5."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.io.formats.cells import SHAPES, Block, describe_unsupported
from dolfinx_hybrid.io.formats.records import (
    DamagedError,
    FormatError,
    Group,
    MeshFile,
    check_count,
)
from dolfinx_hybrid.io.text import decode

# By the first three letters of the element type.
# fmt: off
_SHAPES = {
    "SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line",
    "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron",
    "WED": "wedge", "PYR": "pyramid",
}
# fmt: on
_SIDES = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "hexahedron": [
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ],
}
_HEXAHEDRON_27 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]


def read(path: Path) -> MeshFile:
    """Read the element blocks, side sets and node sets, with their numbers and names."""
    with _open(path) as variables:
        if "coord" in variables:
            points = variables["coord"][:].T
        elif "coordx" in variables:
            columns = [
                variables[key][:] for key in ("coordx", "coordy", "coordz") if key in variables
            ]
            points = np.column_stack(columns)
        else:
            raise FormatError("it has no coordinates, so it is not an Exodus mesh.")
        file = MeshFile(points.astype(np.float64), [])
        kinds = []
        for index, tag, name in _list_sets(variables, "eb", "connect"):
            table = variables[f"connect{index}"]
            kind = table.attrs["elem_type"] if hasattr(table, "attrs") else table.elem_type
            kinds.append((decode(kind) if isinstance(kind, bytes) else kind).upper())
            file.blocks.append(block := _make_block(kinds[-1], table[:].astype(np.int64) - 1))
            file.groups.append(Group(block.dim, tag, block.vertices))
            file.names |= {name: (block.dim, tag)} if name else {}

        sets = {
            (tag, name): np.array([variables[f"{key}_ss{index}"][:] for key in ("elem", "side")])
            - 1
            for index, tag, name in _list_sets(variables, "ss", "elem_ss")
        }
        _add_side_sets(file, kinds, sets)
        for index, tag, name in _list_sets(variables, "ns", "node_ns"):
            nodes = variables[f"node_ns{index}"][:].astype(np.int64) - 1
            file.node_sets[name or f"node set {tag}"] = nodes
    return file


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """The file's variables by name."""
    with path.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic == b"CDF\5":
            raise FormatError("it is in netCDF's form CDF-5. Convert it with `nccopy -k nc4`.")
        try:
            if magic.startswith(b"CDF"):
                file = netcdf_file(stream, mmap=False)
            else:
                file = require("h5py", "mesh", f"Reading {path.name}").File(stream, "r")
        except (OSError, ValueError, IndexError, TypeError) as error:
            raise DamagedError(f"it is cut short or is not netCDF ({error})") from error
        with file:
            yield getattr(file, "variables", file)


def _list_sets(variables: Any, prefix: str, data: str) -> Iterator[tuple[int, int, str]]:
    """The position, the number and the name of each block or set that is not empty."""
    present = sorted(int(m[1]) for key in variables if (m := re.fullmatch(rf"{data}(\d+)", key)))
    if f"{prefix}_status" in variables:
        declared = int(np.count_nonzero(variables[f"{prefix}_status"][:] == 1))
        check_count(f"arrays {data}", len(present), max(declared, len(present)))
    for index in present:
        tag, name = index, b""
        if f"{prefix}_prop1" in variables:
            tag = int(variables[f"{prefix}_prop1"][index - 1])
        if f"{prefix}_names" in variables:
            name = variables[f"{prefix}_names"][index - 1].tobytes().partition(b"\0")[0]
        yield index, tag, decode(name).strip()


def _make_block(kind: str, nodes: np.ndarray) -> Block:
    shape, width = _SHAPES.get(kind[:3]), nodes.shape[1]
    if kind.startswith("SHE") and width in (2, 3, 6):
        shape = "line" if width == 2 else "triangle"
    if shape is None or width < SHAPES[shape][1]:
        raise FormatError(describe_unsupported(kind))
    return Block(shape, nodes[:, _HEXAHEDRON_27] if width == 27 else nodes)


def _add_side_sets(
    file: MeshFile, kinds: list[str], sets: dict[tuple[int, str], np.ndarray]
) -> None:
    """Turn pairs of an element and its side, both counted from 0, into groups of facets."""
    ends = np.cumsum([len(block.nodes) for block in file.blocks])
    taken = {(group.dim, group.tag) for group in file.groups}
    every = np.hstack([np.empty((2, 0), dtype=np.int64), *sets.values()])
    if np.any((every < 0) | (every[0] >= ends[-1:])):
        raise DamagedError("a side set refers to elements that it lacks")
    for block, kind, end in zip(file.blocks, kinds, ends, strict=True):
        if block.shape not in _SIDES:
            continue
        start, table = end - len(block.nodes), np.array(_SIDES[block.shape])
        used = every[1, (every[0] >= start) & (every[0] < end)]
        # A shell's first two sides are its faces. By the standard a triangle with three coordinates
        # is a shell, but libMesh numbers its edges from the first side.
        is_shell = "SHELL" in kind
        if block.shape == "triangle" and file.points.shape[1] == 3:
            is_shell |= bool(np.any(every[1] > 2) or np.all(every[1] == 2))
        if np.any(used >= len(table) + 2 * is_shell):
            raise DamagedError(f"a side set refers to side {used.max() + 1} of a {kind}")
        for (tag, name), (elements, sides) in sets.items():
            own = (elements >= start) & (elements < end)
            elements, sides = elements[own] - start, sides[own] - 2 * is_shell
            if np.any(sides < 0):
                file.warnings.append(
                    f"side set {name or tag} is left out where it is on a shell's faces."
                )
            if np.any(sides >= 0):
                # A block of lower dimension may have the same number.
                while (block.dim - 1, tag) in taken:
                    name, tag = name or f"side set {tag}", tag + 1 + max(n for n, _ in sets)
                facets = block.nodes[elements[sides >= 0, None], table[sides[sides >= 0]]]
                file.groups.append(Group(block.dim - 1, tag, facets))
                file.names |= {name: (block.dim - 1, tag)} if name else {}
