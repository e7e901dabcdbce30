"""Meshes, norms and the channel problem, for all tests."""

from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

import dolfinx_hybrid as dh

COMM = MPI.COMM_WORLD
MESHES = Path(__file__).parent / "meshes"
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def scotch(ghost_mode=mesh.GhostMode.shared_facet):
    """A partitioner for meshes with few cells, and for tests that make many meshes.

    ParMETIS, which DOLFINx prefers, fails if no cell of a rank has a neighbour. It also keeps one
    communicator for each mesh.
    """
    return mesh.create_cell_partitioner(graph.partitioner_scotch(), ghost_mode, 2)


def unit_mesh(cell="triangle", n=4, comm=COMM, ghost_mode=mesh.GhostMode.shared_facet, **options):
    kind = mesh.CellType[cell]
    options["ghost_mode"] = ghost_mode
    if n == 1:
        options.setdefault("partitioner", scotch(ghost_mode))
    if mesh.cell_dim(kind) == 2:
        return mesh.create_unit_square(comm, n, n, kind, **options)
    return mesh.create_unit_cube(comm, n, n, n, kind, **options)


def from_arrays(cell, cells, x, degree=1):
    """A mesh from arrays that are the same on all ranks."""
    x = np.asarray(x, dtype=float)
    element = basix.ufl.element("P", cell, degree, shape=(x.shape[1],))
    keep = slice(None if COMM.rank == 0 else 0)
    partitioner = scotch(mesh.GhostMode.none) if len(cells) <= COMM.size else None
    cells = np.asarray(cells, dtype=np.int64)
    return mesh.create_mesh(COMM, cells[keep], element, x[keep], partitioner)


def rebuilt(cell, n, move=lambda x: x, degree=1, shuffle=None):
    """The unit mesh, moved; with a seed, its cells, nodes and each cell's corners are shuffled."""
    serial = unit_mesh(cell, n, MPI.COMM_SELF)
    dim = serial.topology.dim
    corners = serial.geometry.x[serial.geometry.dofmaps[0], :dim]
    if shuffle is not None:
        rng = np.random.default_rng(shuffle)
        corners = np.array([c[symmetry(cell, rng)] for c in rng.permutation(corners)])
    linear, full = (basix.ufl.element("P", cell, k).basix_element for k in (1, degree))
    nodes = linear.tabulate(0, full.points)[0, :, :, 0] @ corners
    keys, cells = np.unique(np.rint(nodes.reshape(-1, dim) * 2 * n), axis=0, return_inverse=True)
    order = np.arange(len(keys)) if shuffle is None else rng.permutation(len(keys))
    x = np.array(move(keys[np.argsort(order)].T / (2 * n))).T
    return from_arrays(cell, order[cells].reshape(len(corners), -1), x.copy(), degree)


def symmetry(cell, rng):
    """A random renumbering of a cell's corners that leaves it a valid cell."""
    corners = basix.geometry(basix.CellType[cell]).astype(int)
    dim = corners.shape[1]
    if len(corners) == dim + 1:
        return rng.permutation(dim + 1)
    return (corners[:, rng.permutation(dim)] ^ rng.integers(2, size=dim)) @ 2 ** np.arange(dim)


def warp(x, size=0.04):
    """Moves inner points, and keeps each side of the unit square or cube in its plane."""
    return x + size * np.sin(np.pi * x) * np.cos(7 * np.roll(x, 1, axis=0) + 3 * x)


def where(msh, marker):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, marker)


def side(msh, axis, value):
    return where(msh, lambda x: np.isclose(x[axis], value, rtol=1e-9, atol=1e-12))


def boundary(msh):
    return where(msh, lambda x: np.full(x.shape[1], True))


def ends(msh, left=1.0, right=0.0):
    """Pressure conditions at x = 0 and x = 1."""
    return [dh.PressureBC(left, side(msh, 0, 0)), dh.PressureBC(right, side(msh, 0, 1))]


def cellwise(msh, values):
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    function.interpolate(values)
    return function


def integral(msh, expression, degree=4):
    form = fem.form(expression * ufl.dx(msh, degree=degree))
    return msh.comm.allreduce(fem.assemble_scalar(form))


def norm(msh, expression, degree=4):
    return np.sqrt(integral(msh, ufl.inner(expression, expression), degree))


def largest(values, comm=COMM):
    return comm.allreduce(np.max(np.abs(values), initial=0.0), op=MPI.MAX)


def speed(u):
    return ufl.sqrt(ufl.dot(u, u))


def channel_law(msh, beta=100.0):
    """Forchheimer's law with a Darcy resistance of contrast 1000."""

    def alpha(x):
        exponent = np.sin(6 * np.pi * x[0]) * np.cos(4 * np.pi * x[1])
        exponent += 0.5 * np.sin(14 * np.pi * (x[0] + x[1]))
        return 10 ** (exponent * np.cos(2 * np.pi * x[2]))

    a, b = cellwise(msh, alpha), cellwise(msh, lambda x: beta * np.sqrt(alpha(x)))
    return lambda u, p: (a + b * speed(u)) * u


def channel(msh, beta=100.0, **options):
    return dh.HybridProblem(msh, channel_law(msh, beta), bcs=ends(msh), **options)
