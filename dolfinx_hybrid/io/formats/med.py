"""Salome's and Code_Aster's .med, which is HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.io.formats.cells import Block, describe_unsupported
from dolfinx_hybrid.io.formats.records import (
    DamagedError,
    FormatError,
    MeshFile,
    check_count,
    number_groups,
    split_by_tag,
)
from dolfinx_hybrid.io.text import decode

# fmt: off
_TYPES = {
    "PO1": ("vertex", 1), "SE2": ("line", 2), "SE3": ("line", 3), "TR3": ("triangle", 3),
    "TR6": ("triangle", 6), "TR7": ("triangle", 7), "QU4": ("quad", 4), "QU8": ("quad", 8),
    "QU9": ("quad", 9), "TE4": ("tetra", 4), "T10": ("tetra", 10), "HE8": ("hexahedron", 8),
    "H20": ("hexahedron", 20), "H27": ("hexahedron", 27), "PY5": ("pyramid", 5),
    "P13": ("pyramid", 13), "PE6": ("wedge", 6), "P15": ("wedge", 15),
}
# fmt: on
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read(path: Path) -> MeshFile:
    """Read the mesh and its groups. An element's family lists the groups that it is in."""
    h5py = require("h5py", "mesh", f"Reading {path.name}")
    try:
        root = h5py.File(path, "r")
    except OSError as error:
        raise DamagedError(f"it does not open as HDF5 ({error})") from error
    with root:
        meshes = list(root.get("ENS_MAA", []))
        if len(meshes) != 1:
            raise FormatError(f"it holds {len(meshes)} meshes {meshes}. Export one by itself.")
        top = root["ENS_MAA"][meshes[0]]
        mesh = top if "NOE" in top else top[min(top)]  # the first step
        if "MAI" not in mesh or top.attrs.get("TYP", 0):
            raise FormatError("it has no unstructured elements. Compute the mesh, and export it.")
        families = top["FAS"] if "FAS" in top else root.get(f"FAS/{meshes[0]}", {})
        file = MeshFile(_read_table(mesh["NOE/COO"], int(top.attrs["ESP"]), "coordinates"), [])

        parts, names = [], _read_families(families.get("ELEME", {}))
        for kind, elements in mesh["MAI"].items():
            if kind not in _TYPES:
                raise FormatError(describe_unsupported(kind))
            shape, width = _TYPES[kind]
            nodes = _read_table(elements["NOD"], width, "nodes of cells").astype(np.int64) - 1
            file.blocks.append(
                block := Block(shape, nodes[:, _HEXAHEDRON_27] if width == 27 else nodes)
            )
            if "FAM" in elements:
                for family in split_by_tag(block.dim, block.vertices, elements["FAM"][()]):
                    # A family without groups, as converters write, goes by its number.
                    own = names.get(family.tag, [f"family {family.tag}"] if family.tag else [])
                    parts += [(name, block.dim, family.vertices, False) for name in own]
        file.groups, file.names = number_groups(sorted(parts, key=lambda part: part[0]))

        if "FAM" in mesh["NOE"]:
            numbers, names = mesh["NOE/FAM"][()], _read_families(families.get("NOEUD", {}))
            for name in sorted({name for own in names.values() for name in own}):
                members = [number for number, own in names.items() if name in own]
                file.node_sets[name] = np.flatnonzero(np.isin(numbers, members))
    return file


def _read_table(data: Any, width: int, what: str) -> np.ndarray:
    """MED stores a table column by column."""
    check_count(what, data.size, width * int(data.attrs["NBR"]))
    return data[()].reshape(width, -1).T


def _read_families(families: Any) -> dict[int, list[str]]:
    """The names of the groups in each family."""
    names = {}
    for family in families.values():
        data = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        fields = [data[start : start + 80] for start in range(0, len(data), 80)]
        names[int(family.attrs["NUM"])] = [decode(f.partition(b"\0")[0]).strip() for f in fields]
    return names
