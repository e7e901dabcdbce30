"""Radial Forchheimer flow to a straight bore, and meshes for it."""

import itertools

import numpy as np
import ufl
from common import COMM, boundary, from_arrays, where
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import dolfinx_hybrid as dh


def box(cell, sides, counts):
    """With its middle at the origin."""
    create = mesh.create_rectangle if len(sides) == 2 else mesh.create_box
    return create(COMM, [-np.array(sides) / 2, np.array(sides) / 2], counts, mesh.CellType[cell])


def delaunay(sides, counts, seed=0, jitter=0.45):
    """Of a lattice whose points move at random by this share of its spacing. It has slivers."""
    x = np.array(list(itertools.product(*(range(n + 1) for n in counts))), dtype=float)
    x += np.random.default_rng(seed).uniform(-jitter, jitter, x.shape) * ((x > 0) & (x < counts))
    cells = Delaunay(x).simplices
    cells = cells[np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-9]
    return from_arrays(
        ["triangle", "tetrahedron"][len(sides) - 2], cells, (x / counts - 0.5) * sides
    )


def drawdown_error(msh, path, radius, outer, inertia=0.3, walls=None):
    """That of a well's pressure, as a share of the drop to the radius `outer`.

    `inertia` is the share of that drop that is quadratic. The boundary has the exact pressure,
    apart from `walls`, an axis to which the bore is parallel.
    """
    path, dim = np.array(path, dtype=float, ndmin=2), msh.geometry.dim
    x = ufl.SpatialCoordinate(msh) - fem.Constant(msh, path[0])
    if dim == 3:
        tangent = fem.Constant(msh, (path[-1] - path[0]) / np.linalg.norm(path[-1] - path[0]))
        x -= ufl.dot(x, tangent) * tangent
    # The speed is 1 / r, and the drop is 1.
    alpha = fem.Constant(msh, (1 - inertia) / np.log(outer / radius))
    beta, bore = fem.Constant(msh, inertia / (1 / radius - 1 / outer)), fem.Constant(msh, radius)
    r, rate = ufl.sqrt(ufl.dot(x, x)), fem.Constant(msh, 0.0)
    exact = alpha * ufl.ln(r / bore) + beta * (1 / bore - 1 / r)
    well = dh.Well(path, radius, rate=rate)
    facets = boundary(msh)
    if walls is not None:
        top = msh.comm.allreduce(msh.geometry.x[:, walls].max(initial=0), op=max)
        facets = np.setdiff1d(facets, where(msh, lambda x: np.isclose(x[walls], top)))
        facets = np.setdiff1d(facets, where(msh, lambda x: np.isclose(x[walls], -top)))
    G = dh.laws.forchheimer(alpha, beta)
    problem = dh.HybridProblem(msh, G, bcs=[well, dh.PressureBC(exact, facets)])
    rate.value = 2 * np.pi * (1 if dim == 2 else np.linalg.norm(path[-1] - path[0]))
    return problem.solve().well_pressure(well)


def drawdown_in_a_square(side, point, radius):
    """For the rate 2 pi and a permeability of one, by a Fourier series in x.

    The square has its middle at the origin. Its two sides across x are at zero, and the others are
    closed. The slow part of the series, which is that of a strip, is summed in closed form.
    """
    x, y = np.add(point, side / 2) / side
    n = np.arange(1, 1000)
    below, above, both = (np.exp(-2 * np.pi * n * gap) for gap in (y, 1 - y, 1))
    from_walls = 2 / n * np.sin(np.pi * n * x) ** 2 * ((1 + below) * (1 + above) / (1 - both) - 1)
    return np.log(2 * side * np.sin(np.pi * x) / (np.pi * radius)) + from_walls.sum()
