"""A fluid at rest stays so behind any boundary law, and reads right before the first step."""

import numpy as np
import pytest
import ufl
from common import COMM, largest, rebuilt, side
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

LAWS = {
    "leak": lambda excess: 1e-7 * excess,
    "valve": lambda excess: 1e-7 * ufl.max_value(excess, 0),
    "orifice": lambda excess: 1e-6 * ufl.sign(excess) * ufl.sqrt(abs(excess)),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_water_behind_a_wall_with_the_same_level_outside(cell, name):
    """The layers vary in thickness, so the wall's facets are trapezoids in 3D."""

    def layers(x):
        return [*100 * x[:-1], x[-1] * (20 + 10 * np.sin(4 * x[-2]))]

    msh = rebuilt(cell, 3, layers)
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    still, leakiness = 9810 * (30 - x[dim - 1]), 1 + x[dim - 1] / 5
    wall = dh.RobinBC(lambda p: leakiness * LAWS[name](p - still), side(msh, 0, 100))
    G = dh.laws.darcy(1e-11, 1e-3, body_force=[0] * (dim - 1) + [-9810])
    solution = dh.HybridProblem(msh, G, bcs=[dh.PressureBC(still, side(msh, 0, 0)), wall]).solve()
    assert largest(solution.u.x.array) < 1e-11  # one metre of head drives 1e-5 or more


def test_the_gradient_by_the_weight_behind_a_boundary_law():
    msh = rebuilt("triangle", 3)
    weight = fem.Constant(msh, [0.0, -2.0])
    weir = dh.RobinBC(lambda p: ufl.exp(p), side(msh, 0, 1))
    bcs = [dh.PressureBC(1.0, side(msh, 1, 0)), weir]
    problem = dh.HybridProblem(msh, dh.laws.darcy(1.0, body_force=weight), bcs=bcs, rtol=1e-12)
    problem.solve()
    (slope,) = problem.gradient(lambda solution: solution.outflow(weir), [weight])
    ends = []
    for weight.value[1] in (-2.0001, -1.9999):
        ends.append(problem.solve().outflow(weir))
    assert slope[1] == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-6)


def test_gauges_read_a_steady_start_before_the_first_step():
    msh = mesh.create_rectangle(COMM, [(0, 0), (1000, 100)], (20, 2), mesh.CellType.quadrilateral)
    x, gauges = ufl.SpatialCoordinate(msh)[0], np.array([(3, 30), (520, 70), (999, 1)])
    head, scale = fem.Constant(msh, 1.0), fem.Constant(msh, 5e-5)
    start, bcs = 1 + scale * x * (2000 - x), dh.PressureBC(head, side(msh, 0, 0))
    G, storage = dh.laws.darcy(10.0), dh.laws.storage(0.1)
    flow = dh.Transient(msh, G, storage, 1e-3, initial_pressure=start, bcs=bcs)
    parabola = gauges[:, 0] * (2000 - gauges[:, 0])
    assert flow.pressure_at(gauges) == pytest.approx(1 + 5e-5 * parabola, rel=1e-12)
    with flow.record([head, scale]) as recording:
        recording.add(lambda flow: flow.pressure_at([(0, 30), *gauges[1:]]).sum())
    assert recording.gradient() == pytest.approx([1, parabola[1:].sum()], rel=1e-10)
