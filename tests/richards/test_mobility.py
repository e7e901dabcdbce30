"""`mobility` in steady problems, against closed forms."""

import numpy as np
import pytest
import ufl
from common import cellwise, integral, largest, norm, rebuilt, side, speed, unit_mesh, warp
from dolfinx import fem
from scipy.integrate import solve_ivp

import dolfinx_hybrid as dh


def gardner(msh, alpha, bcs, **options):
    up, alpha = ufl.unit_vector(msh.topology.dim - 1, msh.topology.dim), fem.Constant(msh, alpha)
    return dh.HybridProblem(
        msh, lambda u, p: u + up, mobility=lambda p: ufl.exp(alpha * p), bcs=bcs, **options
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_rain_on_a_water_table_converges_at_second_order(cell):
    errors = []
    for n in (8, 16):
        msh = unit_mesh(cell, n)
        bcs = [dh.PressureBC(0, side(msh, 1, 0)), dh.FluxBC(-0.1, side(msh, 1, 1))]
        solution, z = gardner(msh, 4.0, bcs).solve(), ufl.SpatialCoordinate(msh)[1]
        exact = ufl.ln(0.1 + 0.9 * ufl.exp(-4 * z)) / 4
        errors.append(norm(msh, solution.reconstruct_pressure() - exact))
    assert errors[1] < min(errors[0] / 3.3, 2e-3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_a_fluid_at_rest_stays_so(cell):
    msh = rebuilt(cell, 3, warp, shuffle=1)
    axis = msh.topology.dim - 1
    solution = gardner(msh, 20.0, [dh.PressureBC(0.0, side(msh, axis, 0))]).solve()
    assert largest(solution.u.x.array) < 1e-13
    assert abs(integral(msh, solution.p) + 0.5) < 1e-2


def test_each_cell_balances_its_mass():
    msh = rebuilt("triangle", 5, warp)
    f = cellwise(msh, lambda x: np.sin(5 * x[0]) + 0.5)
    solution = gardner(msh, 4.0, [dh.PressureBC(0.0, side(msh, 1, 0))], f=f).solve()
    assert norm(msh, ufl.div(solution.u) - f) < 1e-12
    assert solution.outflow(side(msh, 1, 0)) == pytest.approx(integral(msh, f), rel=1e-7)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"degree": 2}, ValueError, "mobility needs degree=1"),
        ({"elimination": "flux"}, ValueError, 'mobility does not work with elimination="flux"'),
        ({"mobility": 0.5}, TypeError, "mobility must be None or a callable"),
        ({"mobility": lambda p: ufl.as_vector([p, p])}, ValueError, r"mobility\(p\)"),
        ({"mobility": lambda p: p}, dh.ConvergenceError, "The mobility is negative"),
    ],
)
def test_refusals(options, error, message):
    msh = unit_mesh(n=2)
    options = {"mobility": ufl.exp, "bcs": [dh.PressureBC(-1, side(msh, 0, 0))]} | options
    with pytest.raises(error, match=message):
        dh.HybridProblem(msh, lambda u, p: u, f=1.0, **options).solve()


@pytest.mark.serial
def test_forchheimer_flow_to_an_axisymmetric_well():
    """With u = -q / r, `mobility dp/dr = q / r + q^2 / (mobility r^2)` is an ODE in r."""
    msh = rebuilt("quadrilateral", 12, lambda x: [1 + x[0], x[1]])
    well, q = dh.RateBC(2 * np.pi * 0.4, side(msh, 0, 1)), 0.4
    solution = dh.HybridProblem(
        msh,
        lambda u, p: (1 + speed(u)) * u,
        mobility=ufl.exp,
        thickness=2 * np.pi * ufl.SpatialCoordinate(msh)[0],
        bcs=[well, dh.PressureBC(0, side(msh, 0, 2))],
    ).solve()

    def gradient(r, p):
        v = q / (r * np.exp(p))
        return v + v * v

    expected = solve_ivp(gradient, (2, 1), [0.0], rtol=1e-9).y[0, -1]
    assert solution.well_pressure(well) == pytest.approx(expected, rel=3e-3)
