"""What a functional and a control may be, and the mistakes that are caught."""

import math

import numpy as np
import pytest
import ufl
from common import COMM, channel_law, ends, side, unit_mesh
from dolfinx import fem
from gradient_checks import RTOL, bumps, check_problem, field

import dolfinx_hybrid as dh

POINTS = [(0.31, 0.42), (0.6, 0.5), (0.83, 0.17)]


@pytest.fixture
def case():
    msh = unit_mesh(n=3)
    k, drop = field(msh, ("DG", 0), bumps), fem.Constant(msh, 2.0)
    k.name = "k"
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(k, 1.0), bcs=ends(msh, drop), rtol=RTOL)
    return problem, k, drop


def first(solution):
    return solution.pressure_at(POINTS)[0]


def test_numpy_s_functions_act_on_readings(case):
    problem, k, drop = case
    weights = np.array([[2, 1, 0], [1, 3, 1], [0, 1, 4.0]])

    def functional(s):
        p = s.pressure_at(POINTS)
        r = 1 - p
        huber = np.where(abs(r) < 0.3, r**2 / 2, 0.3 * (np.abs(r) - 0.15))
        terms = [r @ weights @ r, np.linalg.norm(r), np.mean(np.log(p) / np.sqrt(p)), np.var(p)]
        terms += [huber.sum(), max(p), np.maximum(p, 1).prod(), 2 ** p[0], np.log1p(1 / p[1])]
        terms += [np.tanh(p[0]) * np.exp(-p[2]), np.log10(np.square(p)).sum(), np.diff(p)[0]]
        return sum(terms)

    check_problem(problem, lambda _: functional, [k, drop])


@pytest.mark.parametrize(
    ("functional", "error", "message"),
    [
        (lambda s: math.log(first(s)), TypeError, "not math's"),
        (lambda s: s.pressure_at(POINTS), TypeError, "sum an array"),
        (lambda s: 1.0, TypeError, "readings of the argument"),
        (lambda s: s.p, AttributeError, "use a UFL form"),
        (lambda s: (first(s) - first(s)) ** 0.5, ValueError, "no slope"),
        (3.0, TypeError, "must be a UFL form"),
    ],
)
def test_a_functional_without_a_derivative_is_refused(case, functional, error, message):
    problem, k, _ = case
    problem.solve()
    before = k.x.array.copy()
    with pytest.raises(error, match=message):
        problem.gradient(functional, [k])
    assert np.array_equal(k.x.array, before)


def test_a_function_that_reads_a_control_itself_is_refused(case):
    problem, _, drop = case
    problem.solve()
    with pytest.raises(ValueError, match="control's values"):
        problem.gradient(lambda s: first(s) + float(drop.value) ** 2, [drop])
    assert drop.value == 2


def test_a_stale_solution_is_refused(case):
    problem, k, drop = case
    with pytest.raises(ValueError, match="Call solve first"):
        problem.gradient(first, [k])
    problem.solve()
    if COMM.rank == 0:
        k.x.array[:1] *= 1 + 1e-12
    with pytest.raises(ValueError, match="stale: the Function 'k' has changed"):
        problem.gradient(first, [drop])
    problem.solve()
    drop.value = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    with pytest.raises(ValueError, match="stale: a Constant"):
        problem.gradient(first, [k])
    drop.value = 2
    assert problem.gradient(first, drop)[0] > 0
    problem.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="stale: the mesh"):
        problem.gradient(first, [k])


def test_a_copy_of_the_solution_and_an_unused_control_are_named(case):
    problem, k, _ = case
    solution, other = problem.solve(), k.copy()
    with pytest.raises(ValueError, match=r"does not use controls\[1\]"):
        problem.gradient(first, [k, other])
    with pytest.raises(TypeError, match=r"controls\[0\] must be"):
        problem.gradient(first, [2 * k])
    with pytest.warns(UserWarning, match="functional alone"):
        (areas,) = problem.gradient([first, other * ufl.dx], [other])
    assert areas.x.array == pytest.approx(1 / 18)
    with pytest.warns(UserWarning, match="none of this problem's"):
        (zero,) = problem.gradient(solution.p.copy() * ufl.dx, [k])
    assert not zero.x.array.any()
    flux, psi = solution.conforming_flux(), solution.reconstruct_pressure()
    for derived, name in (flux[0], "conforming flux"), (psi, "reconstructed pressure"):
        with pytest.warns(UserWarning, match=name):
            problem.gradient(derived * solution.p * ufl.dx, [k])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preconditioner": "gamg", "petsc_options": {"snes_ksp_ew": True}},
        {"preconditioner": "vertex", "petsc_options": {"ksp_rtol": 1e-2}},
    ],
    ids=str,
)
def test_the_default_tolerance_holds_across_a_contrast_and_for_any_solver(options):
    """The outflow is homogeneous of degree -1 in the resistance, and of degree 1 in the drop."""
    msh = unit_mesh(n=16)
    resistance = field(msh, ("DG", 0), lambda x: np.where(abs(x[0] - 0.5) < 0.1, 1e8, bumps(x)))
    drop, outlet = fem.Constant(msh, 3.0), side(msh, 0, 1)
    problem = dh.HybridProblem(msh, lambda u, p: resistance * u, bcs=ends(msh, drop), **options)
    outflow = problem.solve().outflow(outlet)
    by_cell, by_drop = problem.gradient(lambda s: s.outflow(outlet), [resistance, drop])
    owned = slice(by_cell.x.index_map.size_local)
    total = COMM.allreduce(by_cell.x.array[owned] @ resistance.x.array[owned])
    assert (total / outflow, 3 * by_drop / outflow) == pytest.approx((-1, 1), rel=1e-6)
    drop.value = 6
    assert problem.solve().outflow(outlet) == pytest.approx(2 * outflow, rel=1e-7)


def test_the_adjoint_of_a_skew_law_leaves_the_next_solve_as_it_was():
    msh = unit_mesh(n=12)
    turn, law = fem.Constant(msh, 20.0), channel_law(msh)
    problem = dh.HybridProblem(
        msh,
        lambda u, p: law(u, p) + turn * ufl.perp(u),
        bcs=ends(msh),
        rtol=RTOL,
        preconditioner="gamg",
    )
    check_problem(problem, lambda _: first, [turn])


def test_a_level_that_nothing_fixes_has_no_derivative():
    msh = unit_mesh(n=2)
    rate = fem.Constant(msh, 0.01)
    bcs = [dh.RateBC(rate, side(msh, 0, 0)), dh.RateBC(-rate, side(msh, 0, 1))]
    problem = dh.HybridProblem(msh, lambda u, p: u, lambda p: ufl.min_value(p, 0), bcs=bcs)
    problem.solve(initial_pressure=5.0)
    with pytest.raises(dh.IllPosedError, match="storage is flat"):
        problem.gradient(first, [rate])
