"""Pressures at gauges."""

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, boundary, rebuilt, unit_mesh

import dolfinx_hybrid as dh


def solve(msh, pressure, f=0):
    bcs = [dh.PressureBC(pressure, boundary(msh))]
    return dh.HybridProblem(msh, dh.laws.darcy(1), f=f, bcs=bcs, rtol=1e-11).solve()


@pytest.mark.parametrize(("scale", "origin"), [(1e-7, 0), (10, 6e6)])
@pytest.mark.parametrize("cell", CELLS)
def test_a_linear_pressure_is_exact_anywhere_and_in_any_units(cell, scale, origin):
    msh = rebuilt(cell, 3, lambda x: origin + scale * x, shuffle=0)
    dim = msh.geometry.dim
    slope = np.arange(1.0, dim + 1)
    x = ufl.SpatialCoordinate(msh)
    solution = solve(msh, sum(slope[i] * (x[i] - origin) / scale for i in range(dim)))
    inside = np.random.default_rng(0).random((20, dim))
    points = np.vstack([inside, np.zeros(dim), np.ones(dim), np.full(dim, 1 / 3)])
    assert solution.pressure_at(origin + scale * points) == pytest.approx(points @ slope, abs=1e-8)
    with pytest.raises(ValueError, match="outside the mesh"):
        solution.pressure_at([origin + scale * np.full(dim, 1.00001)])


@pytest.mark.parametrize("cell", CELLS[:2])
def test_second_order(cell):
    points, errors = np.random.default_rng(1).random((200, 2)), []
    for n in (8, 16):
        msh = unit_mesh(cell, n)
        x, y = ufl.SpatialCoordinate(msh)
        values = solve(msh, ufl.exp(x) * ufl.sin(y)).pressure_at(points)
        errors.append(np.linalg.norm(values - np.exp(points[:, 0]) * np.sin(points[:, 1])))
    assert errors[1] < errors[0] / 3.4


def test_gauges_are_found_again_once_the_mesh_has_moved():
    msh = unit_mesh()
    bcs = [dh.PressureBC(ufl.SpatialCoordinate(msh)[0], boundary(msh))]
    problem = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=bcs, rtol=1e-11)
    for _ in range(2):
        assert problem.solve().pressure_at([(0.3, 0.4)]) == pytest.approx([0.3])
        msh.geometry.x[:] *= 2


def test_forms_of_points():
    msh = unit_mesh()
    solution = solve(msh, ufl.SpatialCoordinate(msh)[0])
    assert solution.pressure_at((0.3, 0.4)) == pytest.approx([0.3])
    assert solution.pressure_at([(0.3, 0.4, 0)]) == pytest.approx([0.3])
    assert solution.pressure_at([]).shape == (0,)
    for bad in ([0.3], [(0.3, np.nan)], [(0.3, 0.4, 1)], "well"):
        with pytest.raises(ValueError, match="2 finite coordinates"):
            solution.pressure_at(bad)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            solution.pressure_at([(0.1 * COMM.rank, 0.5)])
