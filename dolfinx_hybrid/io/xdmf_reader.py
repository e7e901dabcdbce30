"""XDMF meshes that DOLFINx wrote, read back in parallel."""

import logging
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh, MeshTags, cell_dim

from dolfinx_hybrid.io.cells import create_mesh

logger = logging.getLogger("dolfinx_hybrid")

SUFFIXES = (".xdmf", ".xmf")
_DOMAIN = "/Xdmf/Domain"


class Layout(NamedTuple):
    """The names that DOLFINx must be told to find things in a file."""

    mesh: str
    tags: list[tuple[str, str]]  # grid and attribute
    is_binary: bool


def read_layout(path: Path) -> Layout | None:
    """Find the mesh and its tags, or None if this is a file for meshio."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(
            f"{path} is cut short or is not XDMF ({error}). Copy or export it again."
        ) from error
    items = root.iterfind(".//DataItem[@Format='HDF']")
    data_files = {path.parent / (item.text or "").strip().rpartition(":")[0] for item in items}
    for data in sorted(data_files):
        if not data.is_file():
            raise FileNotFoundError(f"{path} keeps its data in {data}: copy that file too.")

    grids = root.findall("Domain/Grid[Topology]")
    if not grids:
        raise ValueError(f"{path} has no grid with a topology. Export the mesh by itself.")
    main, *others = grids
    # meshio, which writes DataType, compresses its data, and not every DOLFINx can unpack that.
    is_foreign = main.find("*/DataItem[@DataType]") is not None or "Name" not in main.attrib
    if not others and (is_foreign or main.find("Attribute") is not None):
        return None
    # DOLFINx opens the HDF5 file of the same name, whichever one the XML refers to.
    if data_files - {path.with_suffix(".h5")}:
        return None
    tags = []
    for grid in others:
        if (attribute := grid.find("Attribute[@Center='Cell']")) is not None:
            tags.append((grid.attrib["Name"], attribute.attrib["Name"]))
    return Layout(main.attrib["Name"], tags, bool(data_files))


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
            mesh = create_mesh(comm, cell_type.name, cells, points, gdim, ghost_mode)
            return mesh, _read_tags(file, mesh, layout, path)
    except RuntimeError as error:
        raise ValueError(
            f"Cannot read {path} ({error}). If it or its HDF5 file is cut short, copy or "
            "export it again."
        ) from error


def _read_tags(file: XDMFFile, mesh: Mesh, layout: Layout, path: Path) -> dict[int, MeshTags]:
    tags = {}
    for grid, attribute in layout.tags:
        dim = cell_dim(file.read_cell_type(grid, _DOMAIN)[0])
        if dim not in tags:
            mesh.topology.create_connectivity(dim, mesh.topology.dim)
            tags[dim] = file.read_meshtags(mesh, grid, attribute)
        elif mesh.comm.rank == 0:
            logger.warning(
                "%s: the tags %r are left out, as others of dimension %d come first. "
                "Read them with XDMFFile.read_meshtags.",
                path.name,
                grid,
                dim,
            )
    return tags
