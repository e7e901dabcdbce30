"""Tabulated functions in NumPy, in the kernel, in data and in plain forms."""

import copy

import hypothesis.strategies as st
import numpy as np
import pytest
import ufl
from common import cellwise, ends, integral, largest, side, speed, unit_mesh
from dolfinx import fem
from properties import for_all
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from test_ufl import agrees_with_conforming

import dolfinx_hybrid as dh
from dolfinx_hybrid.kernels.graph import Graph, evaluate
from dolfinx_hybrid.kernels.lowering import Lowering
from dolfinx_hybrid.kernels.tabulated import Table

X = np.array([0.2, 0.5, 0.7, 1.3, 2.0])
Y = np.array([1.0, 1.4, 2.0, 2.5, 3.5])


def test_it_is_pchip_continued_linearly():
    table, pchip, inside = dh.laws.table(X, Y), PchipInterpolator(X, Y), np.linspace(0.2, 2, 50)
    assert np.allclose(table(inside), pchip(inside), rtol=1e-14)
    assert np.allclose(table.slope(inside), pchip(inside, 1), rtol=1e-13)
    assert table(-3) == pytest.approx(1 - 3.2 * pchip(0.2, 1))
    assert table(1e200) == pytest.approx(1e200 * pchip(2, 1))
    assert table([[0.5], [2]]).tolist() == [[1.4], [3.5]]
    assert isinstance(table(1), float) and np.isnan(table(np.nan))
    assert copy.deepcopy(table)(1.1) == table(1.1)


@for_all(30, seed=st.integers(0, 1000), size=st.integers(2, 20))
def test_rising_data_give_a_rising_function(seed, size):
    x, y = np.cumsum(10 ** np.random.default_rng(seed).uniform(-2, 2, (2, size)), axis=1)
    table = dh.laws.table(x, y)
    assert np.array_equal(table(x), y)
    assert (np.diff(table(np.linspace(x[0] - 50, x[-1] + 50, 5000))) > 0).all()
    assert np.allclose(table.slope(np.nextafter(x, -np.inf)), table.slope(x), rtol=1e-5)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 2, 1], [0, 1, 2], "not sorted: in row 2"),
        ([0, 1, 1, 2], [0, 1, 2, 3], "repeats x = 1.0 in row 2"),
        ([0, 1, 2], [0, np.nan, 2], "y = nan in row 1"),
        ([0, 1, np.inf], [0, 1, 2], "x = inf in row 2"),
        ([0, 1, 2], [0, 1], "one length"),
        ([0], [0], "at least 2"),
    ],
)
def test_bad_tables_are_refused(x, y, message):
    with pytest.raises(ValueError, match=message):
        dh.laws.table(x, y)


def test_a_refused_update_changes_nothing():
    table = dh.laws.table(X, Y)
    with pytest.raises(ValueError, match="5 rows and cannot take 4"):
        table.update(X[1:], Y[1:])
    with pytest.raises(ValueError, match="not sorted"):
        table.update(X[::-1], Y)
    assert table(0.5) == 1.4


def test_exact_slopes_and_derivatives_by_data():
    cube, c = Table(X, X**3, 3 * X**2), fem.Constant(unit_mesh(), 0.4)
    v = ufl.variable(c)
    first = ufl.diff(cube(2 * v), v)
    graph = Graph()
    roots = Lowering(graph)(ufl.as_vector([cube(2 * v), first, ufl.diff(first, v)]))
    values = evaluate(roots, {graph.leaf("data", (c, ())): 0.4})
    assert values == pytest.approx([8 * 0.4**3, 24 * 0.4**2, 48 * 0.4])


@pytest.mark.parametrize("lanes", [None, 1])
def test_on_the_speed_with_new_values(lanes):
    msh, table = unit_mesh(), dh.laws.table(X, Y)
    drop = fem.Constant(msh, 1.0)
    problem = dh.HybridProblem(
        msh,
        lambda u, p: (1 + table(speed(u))) * u,
        bcs=ends(msh, drop),
        jit_options={"lanes": lanes},
    )
    for x, y in [(X, Y), (np.linspace(0.1, 3, 5), 2 * Y)]:
        table.update(x, y)
        for drop.value in (0.1, 1.0, 4.0, 9.0, 100.0):
            expected = brentq(lambda s: (1 + table(s)) * s - drop.value, 0, 100, xtol=1e-14)
            assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(expected, rel=1e-7)


def test_on_p_and_on_data_as_in_a_plain_form():
    msh = unit_mesh()
    uneven, even = dh.laws.table(X + 0.6, Y), dh.laws.table(np.linspace(1.2, 1.7, 5), Y)
    shift, x = cellwise(msh, lambda x: 0.1 * x[0]), ufl.SpatialCoordinate(msh)
    agrees_with_conforming(
        msh, lambda u, p: uneven(p) * u, lambda p: even(p + shift), 2 * uneven(x[0] + 1), even(x[1])
    )


def test_an_unsymmetric_term_is_seen_where_the_table_starts_at_zero():
    msh, late = unit_mesh(), dh.laws.table([0, 1, 2], [0, 0, 1])
    agrees_with_conforming(msh, lambda u, p: u + late(p) * ufl.perp(u))


def test_a_rate_that_follows_the_time():
    msh, schedule = unit_mesh(), dh.laws.table(X, Y)
    time, outlet = fem.Constant(msh, 0.5), side(msh, 0, 1)
    bcs = [dh.PressureBC(0, side(msh, 0, 0)), dh.RateBC(schedule(time), outlet)]
    problem = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=bcs)
    assert problem.solve().outflow(outlet) == pytest.approx(1.4)
    time.value = 1.3
    schedule.update(X, -Y)
    assert problem.solve().outflow(outlet) == pytest.approx(-2.5)


def test_plain_forms_and_expressions_follow_an_update():
    msh, table = unit_mesh(), dh.laws.table(X, Y)
    field = cellwise(msh, lambda x: 3 * x[0])
    form = fem.form(table(field) * ufl.dx)
    expression = fem.Expression(table(field), field.function_space.element.interpolation_points)
    table.update(X, Y**2)
    result = fem.Function(field.function_space)
    result.interpolate(expression)
    assert largest(result.x.array - table(field.x.array)) < 1e-13
    assert msh.comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(integral(msh, result))
