"""Whatever UFL a law is written in."""

import basix.ufl
import hypothesis.strategies as st
import numpy as np
import pytest
import ufl
from common import CELLS, ends, norm, rebuilt, side, speed, unit_mesh, warp
from conforming import solve_conforming
from dolfinx import fem
from properties import for_all

import dolfinx_hybrid as dh


def agrees_with_conforming(msh, G, R=None, f=0.0, flux=0.1):
    pressure = ufl.SpatialCoordinate(msh)[1] + 1, side(msh, 0, 0)
    flux = flux, side(msh, 0, 1)
    bcs = [dh.PressureBC(*pressure), dh.FluxBC(*flux)]
    solution = dh.HybridProblem(msh, G, R, f, bcs=bcs, rtol=1e-11).solve()
    # A closed corner may have no flow at all, where UFL's derivative of the speed is 0 / 0.
    trickle = fem.Constant(msh, np.full(msh.geometry.dim, 1e-50))
    u, p = solve_conforming(msh, lambda u, p: G(u + trickle, p), R, f, pressure, flux)
    assert norm(msh, solution.u - u) < 1e-9 * norm(msh, u)
    assert norm(msh, solution.p - p) < 1e-9 * norm(msh, p)


def function(msh, element, values):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(values)
    return result


def test_functions_of_any_space():
    msh = rebuilt("triangle", 4, warp, shuffle=0)
    quadratic = function(msh, ("P", 2), lambda x: 1 + x[0] * x[1])
    vector = function(msh, ("DG", 0, (2,)), lambda x: x[:2])
    flux = function(msh, ("RT", 2), lambda x: x[1::-1] ** 2)
    tensor = function(msh, ("DG", 0, (2, 2)), lambda x: [2 + x[0], x[1], -x[0], 2 + x[1]])
    symmetric = fem.Function(
        fem.functionspace(msh, basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True))
    )
    symmetric.x.array[:] = np.resize([1.0, 0.3, 2.0], len(symmetric.x.array))
    at_points = function(
        msh, basix.ufl.quadrature_element("triangle", degree=2), lambda x: 1 + x[0]
    )
    pair = basix.ufl.mixed_element([basix.ufl.element("DG", "triangle", 0)] * 2)
    mixed = fem.Function(fem.functionspace(msh, pair))
    mixed.sub(1).interpolate(lambda x: x[1])

    def G(u, p):
        linear = (tensor + symmetric) * u + (mixed[1] + mixed.sub(1) + ufl.CellDiameter(msh)) * u
        return linear + quadratic * at_points * speed(u) * u + vector + flux + ufl.grad(quadratic)

    agrees_with_conforming(msh, G, lambda p: at_points * p, at_points + quadratic, quadratic)


def test_every_math_function():
    msh = unit_mesh("triangle", 3)

    def G(u, p):
        s = ufl.dot(u, u) / (1 + ufl.dot(u, u))
        names = ["sin", "tan", "sinh", "cosh", "tanh", "asin", "atan", "erf", "exp"]
        rising = sum(getattr(ufl, name)(s) for name in names) + ufl.ln(1 + s) + 2**s
        rising += 3 - ufl.cos(s) - ufl.acos(s) + ufl.atan2(s, 2 + s) + (1 + s) ** 1.3
        x = ufl.SpatialCoordinate(msh)
        where = ufl.Or(ufl.And(ufl.gt(x[0], 0.4), ufl.Not(ufl.le(s, -1))), ufl.eq(x[1], 7))
        return (rising + ufl.conditional(where, 1, 0) + ufl.bessel_J(0, x[0])) * u

    agrees_with_conforming(msh, G)


def test_coefficients_that_drop_out():
    msh = unit_mesh()
    unused, force = fem.Constant(msh, 3.0), fem.Constant(msh, [1.0, 0.0])
    zeroed = function(msh, ("P", 1), lambda x: x[0])
    G = lambda u, p: (1 + 0 * zeroed * unused + 0.0 * p) * u + speed(u) * u - force  # noqa: E731
    problem = dh.HybridProblem(msh, G, lambda p: 0 * p, bcs=ends(msh))
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1)
    force.value = [5.0, 0.0]
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(2)


@pytest.mark.parametrize("number", [int, float, np.float32, np.float64, np.int64, np.array])
def test_python_and_numpy_numbers(number):
    msh = unit_mesh()
    for G in (dh.laws.forchheimer(number(2), number(1)), lambda u, p: (speed(u) + number(2)) * u):
        problem = dh.HybridProblem(msh, G, f=number(0), bcs=ends(msh, number(3), number(0)))
        assert problem.solve(number(1)).outflow(side(msh, 0, 1)) == pytest.approx(1)


def test_one_law_on_two_meshes():
    meshes = [unit_mesh(cell) for cell in CELLS]
    G = dh.laws.forchheimer(fem.Constant(meshes[0], 1.0), 1)
    problems = [dh.HybridProblem(msh, G, bcs=ends(msh, 2)) for msh in meshes]
    for problem in problems:
        assert problem.solve().outflow(side(problem.mesh, 0, 1)) == pytest.approx(1)


@pytest.mark.long
@for_all(
    12,
    cell=st.sampled_from(CELLS),
    seed=st.integers(0, 1000),
    distortion=st.floats(0, 0.06),
    exponent=st.floats(0.3, 2),
    sizes=st.lists(st.floats(0, 3), min_size=6, max_size=6),
)
def test_random_monotone_problems(cell, seed, distortion, exponent, sizes):
    msh = rebuilt(cell, 3, lambda x: warp(x, distortion), shuffle=seed)
    rng, dim = np.random.default_rng(seed), msh.topology.dim
    skewness, beta, linear, cubic, source, flux = (fem.Constant(msh, size) for size in sizes)
    root, other = rng.normal(size=(2, dim, dim))
    tensor = fem.Constant(msh, root @ root.T + 0.1 * np.eye(dim))
    skew, force = fem.Constant(msh, other - other.T), fem.Constant(msh, rng.normal(size=dim))
    power = fem.Constant(msh, exponent)
    alpha = function(msh, ("DG", 0), lambda x: np.exp(2 * np.sin(seed * x[0] + 9 * x[1])))

    def G(u, p):
        return (alpha * tensor + skewness * skew) * u + beta * speed(u) ** power * u + force

    x = ufl.SpatialCoordinate(msh)
    R = lambda p: linear * p + cubic * p**3  # noqa: E731
    agrees_with_conforming(msh, G, R, source * x[0], flux * (x[1] - 0.3))
