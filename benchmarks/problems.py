"""The benchmarks' problems, as a user of dolfinx-hybrid writes them."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import channel
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import dolfinx_hybrid as dh

COMM = MPI.COMM_WORLD


def unit_mesh(dim: int, n: int, *cell: mesh.CellType) -> mesh.Mesh:
    """The unit square or cube."""
    if dim == 2:
        return mesh.create_unit_square(COMM, n, n, *cell)
    return mesh.create_unit_cube(COMM, n, n, n, *cell)


def side(msh: mesh.Mesh, axis: int, value: float) -> np.ndarray:
    """The boundary facets at which a coordinate has this value."""
    dim = msh.topology.dim - 1
    return mesh.locate_entities_boundary(msh, dim, lambda x: np.isclose(x[axis], value))


def channel_fields(msh: mesh.Mesh, scale: float) -> tuple[fem.Function, fem.Function]:
    """Alpha and beta."""
    space, dim = fem.functionspace(msh, ("DG", 0)), msh.topology.dim
    alpha, beta = fem.Function(space), fem.Function(space)
    alpha.interpolate(lambda x: channel.alpha(x, dim))
    beta.interpolate(lambda x: channel.beta(x, dim, scale))
    return alpha, beta


def channel_problem(
    msh: mesh.Mesh, beta: float = 100.0, **options: Any
) -> tuple[dh.HybridProblem, np.ndarray]:
    """The problem of `channel.py`, and its outlet."""
    G, outlet = dh.laws.forchheimer(*channel_fields(msh, beta)), side(msh, 0, 1)
    bcs = [dh.PressureBC(1.0, side(msh, 0, 0)), dh.PressureBC(0.0, outlet)]
    return dh.HybridProblem(msh, G, bcs=bcs, **options), outlet


def two_wells(msh: mesh.Mesh, beta: float) -> tuple[dh.HybridProblem, np.ndarray]:
    """A source and a sink in the channel's medium, and the one open side."""
    x, opening = ufl.SpatialCoordinate(msh), side(msh, 0, 0)
    source, sink = (
        100 * ufl.exp(-200 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))
        for a, b in ((0.2, 0.3), (0.7, 0.8))
    )
    G = dh.laws.forchheimer(*channel_fields(msh, beta))
    return dh.HybridProblem(msh, G, f=source - sink, bcs=[dh.PressureBC(0.0, opening)]), opening


def askew_problem(
    msh: mesh.Mesh, anisotropy: float, **options: Any
) -> tuple[dh.HybridProblem, np.ndarray]:
    """Darcy flow along x in a medium whose best direction is askew, and the outlet."""
    along = np.array([np.cos(0.5), np.sin(0.5), 0.4][: msh.topology.dim])
    across = np.eye(len(along)) - np.outer(along, along) / (along @ along)
    resistance = fem.Constant(msh, across + (np.eye(len(along)) - across) / anisotropy)
    outlet = side(msh, 0, 1)
    bcs = [dh.PressureBC(1.0, side(msh, 0, 0)), dh.PressureBC(0.0, outlet)]
    return dh.HybridProblem(msh, lambda u, p: resistance * u, bcs=bcs, **options), outlet


def sliver_mesh(cell: str, n: int) -> mesh.Mesh:
    """Delaunay's tetrahedra on a slightly shaken lattice in the unit cube. Many are nearly flat."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 3), axis=-1).reshape(-1, 3)
    x += np.random.default_rng(0).normal(0, 1e-3 / n, x.shape) * ((x > 0) & (x < 1))
    cells = Delaunay(x).simplices.astype(np.int64)
    cells = cells[np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-14]
    element = basix.ufl.element("P", cell, 1, shape=(3,))
    mine = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells[mine], ufl.Mesh(element), x[mine])


def spe10_file() -> Path:
    """Where the permeability of SPE10 should be."""
    return Path(os.environ.get("DOLFINX_HYBRID_DATA", ".")) / "spe10_model2_perm_mD.npz"


def spe10_mesh(cell: str, shape: tuple[int, int, int]) -> mesh.Mesh:
    """So many boxes of 20 x 10 x 2 ft."""
    corner = np.multiply(shape, (20, 10, 2))
    return mesh.create_box(COMM, [(0, 0, 0), corner], shape, mesh.CellType[cell])


def spe10_problem(
    msh: mesh.Mesh, shape: tuple[int, int, int], first_layer: int, beta: float, **options: Any
) -> tuple[dh.HybridProblem, np.ndarray]:
    """Flow along y, with the Forchheimer coefficient `beta / sqrt(kx)`, and the outlet."""
    field = np.load(spe10_file())
    part = np.s_[first_layer - 1 : first_layer - 1 + shape[2], : shape[1], : shape[0]]
    k = [dh.io.grid_to_cells(msh, field[name][part], axes="zyx") for name in ("kx", "ky", "kz")]

    def G(u: Any, p: Any) -> Any:
        darcy = ufl.as_vector([u[i] / k[i] for i in range(3)])
        return darcy + beta / ufl.sqrt(k[0]) * ufl.sqrt(ufl.dot(u, u)) * u

    outlet = side(msh, 1, 10 * shape[1])
    bcs = [dh.PressureBC(1.0, side(msh, 1, 0)), dh.PressureBC(0.0, outlet)]
    return dh.HybridProblem(msh, G, bcs=bcs, **options), outlet
