"""XDMF meshes that DOLFINx wrote, read back in parallel."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh, MeshTags, cell_dim

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io.formats.cells import describe_unsupported, refuse_flat_cells
from dolfinx_hybrid.io.formats.markup import find_companion, parse_xml
from dolfinx_hybrid.io.formats.records import FormatError
from dolfinx_hybrid.io.groups import LATER_TAGS
from dolfinx_hybrid.mesh.arrays import NODE_COUNTS, create_mesh

logger = logging.getLogger("dolfinx_hybrid")

_DOMAIN = "/Xdmf/Domain"


class Layout(NamedTuple):
    """The names that DOLFINx must be told to find things in a file."""

    mesh: str
    tags: list[tuple[str, str]]  # grid and attribute
    chosen: int  # how many of these, from the first, the user named
    is_binary: bool


def read_layout(path: Path, tag_arrays: Sequence[str]) -> Layout | None:
    """Find the mesh and its tags, with those named first, or None if DOLFINx did not write it."""
    root = parse_xml(path.read_bytes())
    grids = root.findall("Domain/Grid[Topology]")
    locations = [(item.text or "").strip() for item in root.iterfind(".//DataItem[@Format='HDF']")]
    if not grids or any("|" in location for location in locations):
        return None
    data_files = {find_companion(path, location.rpartition(":")[0]) for location in locations}
    main, *others = grids
    # meshio, which writes DataType, compresses its data, and not every DOLFINx can unpack that.
    is_foreign = main.find("*/DataItem[@DataType]") is not None or "Name" not in main.attrib
    if not others and (is_foreign or main.find("Attribute") is not None):
        return None
    kind = main.findall("Topology")[0].get("TopologyType", "Mixed")
    if kind == "Mixed" or "Name" not in main.attrib or main.find("*/*[@ItemType]") is not None:
        return None
    # DOLFINx opens the HDF5 file of the same name, whichever one the XML refers to.
    if data_files - {path.with_suffix(".h5")}:
        return None
    tags = [
        (grid.attrib["Name"], attribute.attrib["Name"])
        for grid in others
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
    ]
    offered = sorted({name for pair in tags for name in pair})
    if missing := [name for name in tag_arrays if name not in offered]:
        raise FormatError(f"it has no tags {missing[0]!r}. It has: {', '.join(offered) or 'none'}.")
    chosen = [pair for pair in tags if set(pair) & set(tag_arrays)]
    rest = [pair for pair in tags if pair not in chosen]
    return Layout(main.attrib["Name"], chosen + rest, len(chosen), bool(data_files))


def read(
    path: Path, comm: MPI.Comm, layout: Layout, gdim: int | None, ghost_mode: GhostMode
) -> tuple[Mesh, dict[int, MeshTags]]:
    """Read the mesh, and its tags by dimension. Collective."""
    encoding = XDMFFile.Encoding.HDF5 if layout.is_binary else XDMFFile.Encoding.ASCII
    try:
        with XDMFFile(comm, path, "r", encoding=encoding) as file:
            cell_type, _ = file.read_cell_type(layout.mesh, _DOMAIN)
            cells = file.read_topology_data(layout.mesh, _DOMAIN)
            points = file.read_geometry_data(layout.mesh, _DOMAIN)
            if cells.shape[1] not in NODE_COUNTS.get(cell_type.name, ()):
                kind = f"{cell_type.name} with {cells.shape[1]} nodes"
                raise ValueError(f"{path}: {describe_unsupported(kind)}")
            with on_all_ranks(comm):
                refuse_flat_cells(cell_type.name, cells, path)
            mesh = create_mesh(comm, cell_type.name, cells, points, gdim, ghost_mode)
            return mesh, _read_tags(file, mesh, layout, path)
    except RuntimeError as error:
        raise ValueError(
            f"Cannot read {path} ({error}). If it or its HDF5 file is cut short, copy or "
            "export it again."
        ) from error


def _read_tags(file: XDMFFile, mesh: Mesh, layout: Layout, path: Path) -> dict[int, MeshTags]:
    tags, chosen = {}, set()
    for i, (grid, attribute) in enumerate(layout.tags):
        dim = cell_dim(file.read_cell_type(grid, _DOMAIN)[0])
        if i < layout.chosen:
            chosen.add(dim)
        if dim not in tags:
            mesh.topology.create_connectivity(dim, mesh.topology.dim)
            tags[dim] = file.read_meshtags(mesh, grid, attribute)
        elif mesh.comm.rank == 0 and (i < layout.chosen or dim not in chosen):
            logger.warning(LATER_TAGS, path.name, grid, dim)
    return tags
