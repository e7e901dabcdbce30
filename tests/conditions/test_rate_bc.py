"""RateBC in HybridProblem."""

import numpy as np
import pytest
from common import CELLS, COMM, cellwise, largest, rebuilt, side, unit_mesh, warp
from dolfinx import fem, mesh

import dolfinx_hybrid as dh


def problem(msh, *bcs, **options):
    law = dh.laws.forchheimer(2.0, 3.0)
    bcs = [dh.PressureBC(10.0, side(msh, 0, 0)), *bcs]
    return dh.HybridProblem(msh, law, bcs=bcs, rtol=1e-11, **options)


@pytest.mark.parametrize("cell", CELLS)
def test_the_pressure_follows_a_changing_rate(cell):
    msh = rebuilt(cell, 3, shuffle=2)
    outlet, rate = side(msh, 0, 1), fem.Constant(msh, 0.0)
    column = problem(msh, dh.RateBC(2 * rate, outlet))
    for q in (0.5, -1.5, 0.0):
        rate.value = q / 2
        solution = column.solve()
        assert solution.outflow(outlet) == pytest.approx(q, abs=1e-10)
        assert solution.mean_pressure(outlet) == pytest.approx(10 - (2 + 3 * abs(q)) * q, rel=1e-10)


@pytest.mark.parametrize("elimination", ["flux", "coupled"])
def test_layers_share_the_rate_by_their_permeability(elimination):
    msh = unit_mesh("triangle", 6)
    k, outlet = cellwise(msh, lambda x: np.where(x[1] < 0.5, 1.0, 9.0)), side(msh, 0, 1)
    bcs = [dh.PressureBC(0.0, side(msh, 0, 0)), dh.RateBC(5.0, outlet)]
    options = {"elimination": elimination, "rtol": 1e-11}
    solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs, **options).solve()
    lower = outlet[mesh.compute_midpoints(msh, 1, outlet)[:, 1] < 0.5]
    assert solution.outflow(lower) == pytest.approx(0.5, rel=1e-9)
    assert solution.mean_pressure(lower) == pytest.approx(-1, rel=1e-9)


def test_a_well_on_several_ranks_equals_its_pressure_condition():
    msh = rebuilt("triangle", 8, warp)
    bore = np.concatenate([side(msh, 0, 1), side(msh, 1, 0), side(msh, 1, 1)])
    assert COMM.allreduce(int(len(bore) > 0)) >= min(COMM.size, 2)
    by_pressure = problem(msh, dh.PressureBC(4.0, bore)).solve()
    by_rate = problem(msh, dh.RateBC(by_pressure.outflow(bore), bore)).solve()
    assert by_rate.mean_pressure(bore) == pytest.approx(4, rel=1e-9)
    assert largest(by_rate.p.x.array - by_pressure.p.x.array) < 1e-8


def test_a_well_on_interior_facets_draws_from_both_sides():
    msh = unit_mesh("quadrilateral", 4)
    line = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    solution = problem(msh, dh.PressureBC(10.0, side(msh, 0, 1)), dh.RateBC(2.0, line)).solve()
    assert solution.outflow(line) == pytest.approx(2, rel=1e-10)
    assert solution.mean_pressure(line) == pytest.approx(10 - (2 + 3) / 2, rel=1e-10)


def test_two_wells_alone_must_balance():
    msh = unit_mesh("triangle", 4)
    left, right, rate = side(msh, 0, 0), side(msh, 0, 1), fem.Constant(msh, 3.0)
    wells = [dh.RateBC(-3.0, left), dh.RateBC(rate, right)]
    pair = dh.HybridProblem(msh, dh.laws.darcy(0.5), bcs=wells)
    solution = pair.solve()
    assert solution.mean_pressure(left) - solution.mean_pressure(right) == pytest.approx(6)
    rate.value = 2.0
    with pytest.raises(dh.IllPosedError, match="balance"):
        pair.solve()


def test_a_total_cannot_vary_in_space():
    msh = unit_mesh("triangle", 2)
    with pytest.raises(ValueError, match="varies in space"):
        problem(msh, dh.RateBC(cellwise(msh, lambda x: x[0]), side(msh, 0, 1)))
