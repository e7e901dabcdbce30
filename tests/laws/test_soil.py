"""Van Genuchten's laws against the textbook formulas in 250 digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import ufl
from common import cellwise, largest, unit_mesh
from dolfinx import fem

import dolfinx_hybrid as dh
from dolfinx_hybrid.kernels.graph import Graph, evaluate
from dolfinx_hybrid.kernels.lowering import Lowering

HEADS = -np.array([1e-30, 1e-12, 1e-6, 1e-3, 0.05, 0.3, 0.5, 0.7, 3, 150, 1e5])


def textbook(p, n, alpha=2):
    """Water content and mobility, and their slopes."""

    def laws(p, n=Decimal(n)):
        m, w = 1 - 1 / n, (-alpha * p) ** n
        saturation = (1 + w) ** -m
        content = Decimal("0.05") + Decimal("0.35") * saturation
        return np.array([content, saturation.sqrt() * (1 - (w / (1 + w)) ** m) ** 2])

    with localcontext(prec=250):
        p = Decimal(p)
        h, values = p / 10**25, laws(p)
        return np.array([*values, *((laws(p + h) - values) / h)], dtype=float)


def values_and_slopes(soil, heads):
    constant, graph = fem.Constant(unit_mesh(n=2), 0.0), Graph()
    p = ufl.variable(constant)
    laws = [soil.water_content(p), soil.mobility(p)]
    roots = Lowering(graph)(ufl.as_vector([*laws, *(ufl.diff(law, p) for law in laws)]))
    return np.array(evaluate(roots, {graph.leaf("data", (constant, ())): np.array(heads)}))


@pytest.mark.parametrize("n", [1.1, 1.56, 2, 6])
def test_values_and_slopes_keep_their_digits(n):
    soil = dh.laws.van_genuchten(0.05, 0.4, 2, n, smoothing=0)
    expected = np.transpose([textbook(p, n) for p in HEADS])
    assert np.allclose(values_and_slopes(soil, HEADS), expected, rtol=1e-12, atol=0)
    on_arrays = [soil.water_content(HEADS), soil.mobility(HEADS)]
    assert np.allclose(on_arrays, expected[:2], rtol=1e-12, atol=0)
    saturated = values_and_slopes(soil, [-1e-320, 0, 5, 1e300])
    assert np.allclose(saturated.T, [0.4, 1, 0, 0], rtol=1e-15, atol=0)
    assert np.isfinite(values_and_slopes(soil, -np.logspace(-300, 300, 601))).all()


def test_smoothing_bounds_the_slope_and_touches_only_its_band():
    soil, exact = (dh.laws.van_genuchten(0.1, 0.4, 1, 1.1, smoothing=s) for s in (1e-4, 0))
    heads = np.linspace(-2e-4, 1e-5, 2101)
    _, mobility, _, slope = values_and_slopes(soil, heads)
    assert np.array_equal(soil.mobility(heads[:1000]), exact.mobility(heads[:1000]))
    assert (slope >= 0).all() and slope.max() < 1.5e4 and mobility[-1] == 1
    assert np.allclose(np.gradient(mobility, heads)[1:], slope[1:], atol=20)
    assert isinstance(soil.mobility(-1), float)


def test_a_soil_for_each_cell_in_the_kernel():
    msh = unit_mesh()
    n = cellwise(msh, lambda x: np.where(x[0] < 0.5, 1.1, 2))
    head = cellwise(msh, lambda x: -(10 ** (6 * x[1] - 4)))
    soil = dh.laws.van_genuchten(0.05, fem.Constant(msh, 0.4), 2, n)
    expected = [textbook(p, k)[:2] for p, k in zip(head.x.array, n.x.array, strict=True)]
    stored = fem.Function(n.function_space)
    stored.x.array[:] = [content + np.log(mobility) for content, mobility in expected]
    storage = lambda p: soil.water_content(p) + ufl.ln(soil.mobility(p))  # noqa: E731
    problem = dh.HybridProblem(msh, dh.laws.darcy(1e-20), storage, stored)
    assert largest(problem.solve(initial_pressure=-1).p.x.array / head.x.array - 1) < 1e-9
    with pytest.raises(TypeError, match="cannot take an array"):
        soil.mobility(HEADS)
    n.x.array[:] = 0.9
    with pytest.raises((ValueError, dh.ConvergenceError), match="NaN"):
        problem.solve()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.4, 0.05, 2, 1.5), "theta_s > theta_r"),
        ((-0.1, 0.4, 2, 1.5), "theta_r >= 0"),
        ((0.05, 0.4, -2, 1.5), "alpha > 0"),
        ((0.05, 0.4, 2, 1), "n > 1"),
        ((0.05, 0.4, np.nan, 2), "alpha > 0"),
        ((0.05, 0.4, 2, 2, -5), "l > -2 / m"),
        ((0.05, 0.4, [1, 2], 2), "alpha must have shape"),
    ],
)
def test_bad_soils_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dh.laws.van_genuchten(*arguments)
