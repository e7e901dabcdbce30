"""Mesh files of any supported format, as distributed DOLFINx meshes with tags."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags, meshtags, meshtags_from_entities

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io import dolfinx_xdmf
from dolfinx_hybrid.io.contents import Content, read_content
from dolfinx_hybrid.io.formats import choose_reader, name_in_errors, xdmf
from dolfinx_hybrid.io.groups import STRAY_GROUP
from dolfinx_hybrid.mesh.arrays import create_mesh

logger = logging.getLogger("dolfinx_hybrid")

_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(
    path: str | Path,
    comm: MPI.Comm,
    *,
    facet_path: str | Path | Sequence[str | Path] | None = None,
    tag_array: str | Sequence[str] | None = None,
    gdim: int | None = None,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Read a mesh with its tags and their names. Collective.

    XDMF that DOLFINx wrote is read in parallel. All else is read on rank 0, and then distributed.

    Args:
        path: A Gmsh, XDMF, VTK, Abaqus, Medit, Exodus, MED or legacy FEniCS XML file of
            triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order.
        comm: The ranks that share the mesh.
        facet_path: A further file, or several, with facets of the same mesh. One that has no
            tags is a single group, named after the file.
        tag_array: In VTK and XDMF, the name of the cell array that holds the tags. Give several
            if the files, or the dimensions in DOLFINx's XDMF, differ in it.
        gdim: The number of coordinates. By default 2 if z is the same everywhere, else 3.
        ghost_mode: Whether each rank also holds its neighbours' adjacent cells.

    Returns:
        What `dolfinx.io.gmsh.read_from_msh` returns. The facets of the group "inlet" are
        ``data.facet_tags.find(data.physical_groups["inlet"].tag)``. A group with no name goes
        by its number, such as "3". Tags that the file does not have are None.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, or its cells are of several or unsupported types.
    """
    path = Path(path)
    if isinstance(facet_path, str | os.PathLike):
        facet_path = [facet_path]
    facet_paths = [Path(name) for name in facet_path or () if name]
    tag_arrays = [tag_array] if isinstance(tag_array, str) else list(tag_array or ())
    layout = content = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            for file in (path, *facet_paths):
                if not file.exists():
                    raise FileNotFoundError(f"There is no mesh file {file.absolute()}.")
            if choose_reader(path) is xdmf and not facet_paths:
                with name_in_errors(path):
                    layout = dolfinx_xdmf.read_layout(path, tag_arrays)
            if layout is None:
                content = read_content(path, facet_paths, tag_arrays)

    if layout := comm.bcast(layout):
        mesh, tags = dolfinx_xdmf.read(path, comm, layout, gdim, ghost_mode)
        names: dict[PhysicalGroup, list[str]] = {}
    else:
        part = comm.bcast(content.without_arrays() if content else None)
        part = content or part
        mesh = create_mesh(comm, part.cell_type, part.cells, part.points, gdim, ghost_mode)
        dims = sorted({group.dim for group in part.groups})
        tags = {dim: _distribute_groups(mesh, dim, part, path) for dim in dims}
        names = part.names

    groups = {}
    for dim, tag in tags.items():
        tag.name = _TAG_NAMES[mesh.topology.dim - dim]
        for value in np.unique(np.concatenate(comm.allgather(np.unique(tag.values)))).tolist():
            group = PhysicalGroup(dim, value)
            # Numbers repeat between dimensions; the plain one goes to the facets.
            number = str(value) if dim == mesh.topology.dim - 1 else f"{value} ({dim}D)"
            groups.update(dict.fromkeys(names.get(group, [number]), group))
    if comm.rank == 0:
        count = mesh.topology.index_map(mesh.topology.dim).size_global
        kind = mesh.topology.cell_name()
        logger.info("Read %s: %d %s cells in %dD", path.name, count, kind, mesh.geometry.dim)
    by_name = {name: tags.get(mesh.topology.dim - i) for i, name in enumerate(_TAG_NAMES)}
    return MeshData(mesh, physical_groups=groups, **by_name)


def _distribute_groups(mesh: Mesh, dim: int, content: Content, path: Path) -> MeshTags:
    """Tag the entities of one dimension, with each group either whole or left out."""
    groups = {group: nodes for group, nodes in content.groups.items() if group.dim == dim}
    sizes = [len(nodes) for nodes in groups.values()]
    numbers = np.array([group.tag for group in groups], dtype=np.int32)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    # DOLFINx takes all the nodes of an entity, and looks at only its vertices, which come first.
    vertices = np.concatenate(list(groups.values()))
    width = len(mesh.geometry.cmaps[0].create_dof_layout().entity_closure_dofs(dim, 0))
    nodes = np.pad(vertices, [(0, 0), (0, width - vertices.shape[1])])
    entities, values = distribute_entity_data(mesh, dim, nodes, np.repeat(numbers, sizes))
    tags = meshtags_from_entities(mesh, dim, adjacencylist(entities), values)

    owned = tags.values[tags.indices < mesh.topology.index_map(dim).size_local]
    owned.sort()
    found = mesh.comm.allreduce(owned.searchsorted(numbers, "right") - owned.searchsorted(numbers))
    is_whole = found == mesh.comm.bcast(sizes)
    for group, whole in zip(groups, is_whole, strict=True):
        if not whole and mesh.comm.rank == 0:
            logger.warning(STRAY_GROUP, path.name, content.names.describe(group))
    keep = np.isin(tags.values, numbers[is_whole])
    return meshtags(mesh, dim, tags.indices[keep], tags.values[keep])
