"""Checks on meshes that were read from files."""

import logging

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

COMM = MPI.COMM_WORLD


def survey(mesh, dim, entities=None):
    """The number of these entities, and their least and greatest x."""
    if entities is None:
        entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    entities = entities[entities < mesh.topology.index_map(dim).size_local]
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities)][..., 0]
    return (
        COMM.allreduce(len(entities)),
        COMM.allreduce(x.min(initial=np.inf), MPI.MIN),
        COMM.allreduce(x.max(initial=-np.inf), MPI.MAX),
    )


def volume(mesh):
    form = fem.form(1 * ufl.dx(mesh, degree=4))
    return COMM.allreduce(fem.assemble_scalar(form))


def assert_side(data, name, x):
    """The group is all the boundary facets at this x, ghosts included, and no others."""
    dim, tag = data.physical_groups[name]
    assert dim == data.mesh.topology.dim - 1
    expected = dolfinx.mesh.locate_entities(data.mesh, dim, lambda p: np.isclose(p[0], x))
    assert COMM.allreduce(len(expected)) > 0
    assert COMM.allreduce(np.array_equal(data.facet_tags.find(tag), expected), MPI.LAND)


def write_once(path, write):
    COMM.barrier()
    if COMM.rank == 0:
        write(path)
    COMM.barrier()
    return path


def warnings(caplog):
    return COMM.bcast("\n".join(r.message for r in caplog.records if r.levelno >= logging.WARNING))


def write_text(path, text):
    return write_once(path, lambda path: path.write_text(text))


def count_boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return COMM.allreduce(len(dolfinx.mesh.exterior_facet_indices(mesh.topology)))


def assert_affine(mesh):
    """Each node is where the cell's corners say that it is."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    is_hexahedron = mesh.topology.cell_name() == "hexahedron"
    corners = [1, 2, 4] if is_hexahedron else list(range(1, mesh.topology.dim + 1))
    expected = nodes[:, :1] + element.points @ (nodes[:, corners] - nodes[:, :1])
    assert COMM.allreduce(np.allclose(nodes, expected, rtol=0, atol=1e-10), MPI.LAND)
