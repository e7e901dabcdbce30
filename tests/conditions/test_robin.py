"""RobinBC against closed forms, and against a conforming solve."""

import numpy as np
import pytest
import ufl
from common import CELLS, boundary, cellwise, integral, largest, rebuilt, side, unit_mesh, warp
from dolfinx import fem
from hypothesis import strategies
from properties import for_all
from scipy.optimize import brentq

import dolfinx_hybrid as dh

FLOW = dh.laws.forchheimer(2.0, 3.0)


def root(x):
    return ufl.sign(x) * ufl.sqrt(abs(x))


LAWS = {
    "linear": (lambda p: 4 * (p - 1), lambda q: 1 + q / 4),
    "orifice": (lambda p: 0.5 * root(p - 1), lambda q: 1 + 4 * q * abs(q)),
    "orifice as 0/0": (lambda p: p / ufl.sqrt(abs(p)), lambda q: q * abs(q)),
    "cubic": (lambda p: p**3, np.cbrt),
    "exponential": (lambda p: ufl.sinh(p / 50), lambda q: 50 * np.arcsinh(q)),
    "stiff": (lambda p: 1e12 * (p - 1), lambda q: 1 + q / 1e12),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("cell", CELLS[1:3])
def test_a_column_that_ends_in_a_law(cell, name):
    msh, (law, inverse) = rebuilt(cell, 3, shuffle=1), LAWS[name]
    inlet = fem.Constant(msh, 0.0)
    bcs = [dh.PressureBC(inlet, side(msh, 0, 0)), dh.RobinBC(law, side(msh, 0, 1))]
    problem = dh.HybridProblem(msh, FLOW, bcs=bcs, rtol=1e-10)
    for inlet.value in (10.0, -3.0, inverse(0.0), 1e4):
        q = brentq(lambda q: (2 + 3 * abs(q)) * q + inverse(q) - inlet.value, -1e3, 1e3, xtol=1e-14)
        solution = problem.solve()
        assert solution.outflow(bcs[1].facets) == pytest.approx(q, rel=1e-8, abs=1e-7)
        assert solution.newton_iterations <= 12


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 3)])
def test_a_quadratic_pressure_is_exact_at_a_higher_degree(cell, degree):
    """With the head in a bore, and around an axis."""
    msh = rebuilt(cell, 3, shuffle=3)
    r, z = ufl.SpatialCoordinate(msh)
    exact, (u, n) = (
        3 - z - r**2 * (degree - 2),
        (ufl.as_vector([2 * r * (degree - 2), 1]), ufl.FacetNormal(msh)),
    )
    walls = np.concatenate([side(msh, 0, 1), side(msh, 1, 1)])
    law = dh.RobinBC(lambda p: ufl.dot(u, n) + p**3 - exact**3, walls)
    well = dh.RateBC(-np.pi, side(msh, 1, 0), offset=-(r**2) * (degree - 2), limit=9)
    options = {"f": 4 * (degree - 2), "thickness": 2 * np.pi * r, "degree": degree}
    solution = dh.HybridProblem(
        msh, dh.laws.darcy(1), bcs=[law, well], rtol=1e-11, **options
    ).solve()
    assert solution.well_pressure(well) == pytest.approx(3, rel=1e-9)
    assert integral(msh, (solution.p - exact) ** 2) < 1e-18


def test_it_fixes_the_level_and_a_linear_law_takes_one_step():
    msh = unit_mesh("quadrilateral", 6)
    bed = dh.RobinBC(lambda p: 1e-3 * (p - 1e5), side(msh, 0, 1))
    solution = dh.HybridProblem(msh, dh.laws.darcy(1), f=2.0, bcs=[bed]).solve()
    assert solution.mean_pressure(bed.facets) == pytest.approx(1e5 + 2e3, rel=1e-10)
    assert solution.outflow(bed) == pytest.approx(2, rel=1e-8)
    assert solution.newton_iterations == 1


def test_the_level_is_found_from_where_the_law_is_flat():
    msh = unit_mesh("triangle", 4)
    weir = dh.RobinBC(lambda p: ufl.max_value(p - 50, 0) ** 1.5, side(msh, 0, 1))
    inflow = fem.Constant(msh, -8.0)
    problem = dh.HybridProblem(msh, FLOW, bcs=[dh.FluxBC(inflow, side(msh, 0, 0)), weir])
    assert problem.solve().mean_pressure(weir.facets) == pytest.approx(54, rel=1e-8)
    inflow.value = 1.0  # a weir lets nothing in
    with pytest.raises(dh.IllPosedError, match="at no pressure"):
        problem.solve()


def test_a_law_that_is_constant_leaves_the_level_free():
    msh = unit_mesh("triangle", 4)
    bcs = [dh.FluxBC(-1, side(msh, 0, 0)), dh.RobinBC(lambda p: 1, side(msh, 0, 1))]
    solution = dh.HybridProblem(msh, FLOW, bcs=bcs).solve()
    assert integral(msh, solution.p) == pytest.approx(0, abs=1e-12)
    assert solution.mean_pressure(bcs[0].facets) == pytest.approx(2.5)


@for_all(
    8,
    exponent=strategies.sampled_from([0.5, 1.0, 2.0]),
    log_size=strategies.floats(-4, 4),
    level=strategies.sampled_from([0.0, 1e3]),
)
def test_the_law_holds_on_each_facet_where_the_flow_reverses(exponent, log_size, level):
    msh = rebuilt("triangle", 8, warp)
    x, size = ufl.SpatialCoordinate(msh), fem.Constant(msh, 10.0**log_size)
    outside, power = (
        cellwise(msh, lambda x: level + np.sin(5 * x[0]) + x[1]),
        fem.Constant(msh, exponent),
    )
    walls = dh.RobinBC(
        lambda p: size * ufl.sign(p - outside) * abs(p - outside) ** power, boundary(msh)
    )
    problem = dh.HybridProblem(msh, FLOW, f=0.1 * size * x[0] / (1 + size), bcs=[walls], rtol=1e-10)
    solution = problem.solve()
    assert solution.newton_iterations <= 25
    mu, flux = solution.multiplier, ufl.dot(solution.u, ufl.FacetNormal(msh))
    squares = [
        fem.form(e**2 * ufl.ds(msh), entity_maps=[problem.spaces.entity_map])
        for e in (flux - walls.outflux(mu), flux)
    ]
    miss, total = (msh.comm.allreduce(fem.assemble_scalar(form)) for form in squares)
    assert miss < 1e-10 * total


def test_bad_laws_are_named():
    msh = unit_mesh()
    inlet, outlet = dh.PressureBC(-1, side(msh, 0, 0)), side(msh, 0, 1)
    with pytest.raises(TypeError, match=r"bcs\[1\] \(RobinBC\) must be a callable"):
        dh.HybridProblem(msh, FLOW, bcs=[inlet, dh.RobinBC(2.0, outlet)])
    for law, message in [(lambda p: 1 - p, "falls as p rises"), (ufl.sqrt, "NaN or infinite")]:
        with pytest.raises(
            dh.ConvergenceError, match=rf"RobinBC\) .*{message} at the facet at \(1, "
        ):
            dh.HybridProblem(msh, FLOW, bcs=[inlet, dh.RobinBC(law, outlet)]).solve()


def test_water_at_rest_behind_a_leaky_wall():
    msh = unit_mesh("triangle", 6)
    outside = 1e5 - 9810 * ufl.SpatialCoordinate(msh)[1]
    wall = dh.RobinBC(lambda p: 1e-9 * (p - outside), boundary(msh))
    water = dh.laws.darcy(1e-12, 1e-3, body_force=[0, -9810])
    solution = dh.HybridProblem(msh, water, bcs=[wall]).solve()
    assert largest(solution.u.x.array) < 1e-18
    assert solution.mean_pressure(side(msh, 1, 0)) == pytest.approx(1e5, rel=1e-12)
