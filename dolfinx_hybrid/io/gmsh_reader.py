"""Gmsh files through meshio, guarded where meshio would lose groups or accept half a file."""

import codecs
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+) +([01]) +(\d+)")
_ENTITIES = re.compile(rb"^\$Entities *\r?\n(.*?^\$EndEntities)", re.DOTALL | re.MULTILINE)


def read(meshio: Any, path: Path) -> tuple[Any, list[list[np.ndarray]]]:
    """Read a meshio mesh, and for each of its blocks any number of arrays of group numbers."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    header = _FORMAT.search(data)
    if header is None:
        raise ValueError("it has no $MeshFormat section, as Gmsh's formats 2.2 and 4.1 do")
    # meshio only warns of this, and takes a node number that is cut short for a smaller one.
    if not re.search(rb"\$End\w+$", data[-1000:].rstrip()) or b"$EndElements" not in data:
        raise ValueError("it is cut short")
    if b"\n$PartitionedEntities" in data:
        raise ValueError("it was saved with partitions, which DOLFINx makes for itself")

    # In format 4.1, meshio keeps only the first group of each entity, and fails if some entities
    # have none. So let it read the table of entities apart from the rest.
    entities = _ENTITIES.search(data) if header[1] in (b"4", b"4.1") else None
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh.msh"
        if entities is None:
            copy.write_bytes(data)
            mesh = meshio.gmsh.read(copy)
            numbers = mesh.cell_data.get("gmsh:physical")
            return mesh, [[n] for n in numbers] if numbers else [[] for _ in mesh.cells]
        copy.write_bytes(entities[1])
        with copy.open("rb") as file:
            table, _ = meshio.gmsh._gmsh41._read_entities(file, header[2] == b"0", int(header[3]))
        copy.write_bytes(data[: entities.start()] + data[entities.end() :])
        mesh = meshio.gmsh.read(copy)

    # The sign of a group number is only an orientation.
    return mesh, [
        [np.full(len(block), abs(number)) for number in table[block.dim].get(entity[0], [])]
        if len(block)
        else []
        for block, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)
    ]
