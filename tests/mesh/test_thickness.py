"""Axisymmetry and layers of varying thickness, against closed forms."""

import numpy as np
import pytest
import ufl
from common import COMM, cellwise, ends, integral, side, unit_mesh
from dolfinx import fem, mesh

import dolfinx_hybrid as dh


def around_the_axis(msh):
    return 2 * np.pi * ufl.SpatialCoordinate(msh)[0]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_uniform_flow_along_a_packed_bed(cell):
    msh = mesh.create_rectangle(COMM, [(0, 0), (0.05, 1)], (10, 4), mesh.CellType[cell])
    bed, area = dh.laws.forchheimer(2e3, 3e4, body_force=[0, -1e3]), np.pi * 0.05**2
    outlet = dh.PressureBC(1e5, side(msh, 1, 1))
    for inlet in [
        dh.PressureBC(1e5 + 33e3, side(msh, 1, 0)),
        dh.FluxBC(-1, side(msh, 1, 0)),
        dh.RateBC(-area, side(msh, 1, 0)),
        dh.RobinBC(lambda p: 1e-3 * (p - 134e3), side(msh, 1, 0)),
        dh.SeepageBC(1e6, side(msh, 1, 0), flux=-1),
    ]:
        problem = dh.HybridProblem(msh, bed, thickness=around_the_axis(msh), bcs=[inlet, outlet])
        solution = problem.solve()
        assert solution.outflow(outlet) == pytest.approx(area, rel=1e-7)
        assert solution.mean_pressure(inlet.facets) == pytest.approx(133e3, rel=1e-7)


def test_a_well_in_r_and_z_converges_to_the_radial_solution():
    errors = []
    for n in (20, 40):
        msh = mesh.create_rectangle(COMM, [(0, 0), (1, 5)], (n, 1), mesh.CellType.quadrilateral)
        well, far = dh.RateBC(10 * np.pi, side(msh, 0, 0)), dh.PressureBC(0, side(msh, 0, 1))
        msh.geometry.x[:, 0] = 0.1 * 1000 ** msh.geometry.x[:, 0]
        G = dh.laws.forchheimer(1, 0.3)
        solution = dh.HybridProblem(msh, G, thickness=around_the_axis(msh), bcs=[well, far]).solve()
        errors.append(abs(solution.well_pressure(well) / -(np.log(1000) + 0.3 * (10 - 0.01)) - 1))
    assert errors[1] < errors[0] / 3.8 < 0.005


def test_sources_and_storage_are_per_true_volume():
    errors = []
    for n in (16, 32):
        msh = unit_mesh("triangle", n)
        wall = dh.PressureBC(0, side(msh, 0, 1))
        options = {"f": 4.0, "thickness": around_the_axis(msh)}
        solution = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=[wall], **options).solve()
        assert solution.outflow(wall) == pytest.approx(4 * np.pi, rel=1e-8)
        means = [solution.mean_pressure(side(msh, axis, 0)) for axis in (0, 1)]
        errors.append(np.abs(np.subtract(means, [1, 0.5])))  # p = 1 - r^2
    assert (errors[1] < errors[0] / 3).all() and (errors[1] < 3e-3).all()
    sealed = dh.HybridProblem(msh, dh.laws.darcy(1), dh.laws.gas_storage(2), **options).solve()
    assert np.allclose(sealed.p.x.array, 4)


def test_a_floating_piece_has_mean_zero_over_its_true_volume():
    msh = unit_mesh("quadrilateral", 8)
    r, t = ufl.SpatialCoordinate(msh)[0], around_the_axis(msh)
    solution = dh.HybridProblem(msh, dh.laws.darcy(1), f=3 * r - 2, thickness=t).solve()
    assert integral(msh, t * solution.p) == pytest.approx(0, abs=1e-14)


def test_layers_in_series_follow_a_changing_thickness():
    msh = unit_mesh("triangle", 4)
    t, x = cellwise(msh, lambda x: np.where(x[0] < 0.5, 1.0, 4.0)), ufl.SpatialCoordinate(msh)
    scale = fem.Constant(msh, 1.0)
    for thickness in (scale * t, scale * ufl.conditional(x[0] < 0.5, 1, 4)):
        problem = dh.HybridProblem(msh, dh.laws.darcy(1), thickness=thickness, bcs=ends(msh))
        for scale.value in (1.0, 3.0):
            assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1.6 * scale.value)
        scale.value = -1.0
        with pytest.raises(ValueError, match="thickness must be finite and above zero"):
            problem.solve()


def test_a_3d_mesh_has_no_thickness():
    with pytest.raises(ValueError, match="thickness is for a mesh of 2D cells"):
        dh.HybridProblem(unit_mesh("tetrahedron", 2), dh.laws.darcy(1), thickness=2)
