"""The cycle for large systems, here on small ones, and the changes of mind of "auto"."""

import platform

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, cellwise, channel, ends, side, unit_mesh
from dolfinx import fem

import dolfinx_hybrid as dh
from dolfinx_hybrid.solvers.preconditioners import auto, cycle, direct_cost


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(cycle, "FEWEST_UNKNOWNS", 0)
    monkeypatch.setattr(cycle, "FEWEST_ROWS", 20)
    monkeypatch.setattr(auto, "FEWEST_UNKNOWNS", 0)


def cycle_of(problem):
    assert problem.solver.ksp.pc.getType() == "python"
    return problem.solver.ksp.pc.getPythonContext()


def noise(msh, size):
    return cellwise(msh, lambda x: np.exp(size * np.sin(1e4 * x[0] * x[1] + 1e3 * x[2])))


def outflow(problem):
    return problem.solve().outflow(side(problem.mesh, 0, 1))


def test_a_large_system_takes_the_cycle_unless_petscs_is_tuned(tmp_path):
    msh = unit_mesh("triangle", 104)
    ours = channel(msh, petsc_options={"ksp_view": f"ascii:{tmp_path / 'view'}"})
    tuned = channel(msh, preconditioner="vertex", petsc_options={"mg_levels_ksp_max_it": 2})
    assert outflow(ours) == pytest.approx(outflow(tuned), rel=2e-8)
    assert tuned.solver.ksp.pc.getMGSmoother(1).max_it == 2
    assert cycle_of(ours).real is np.float32 and cycle_of(ours).gamg.getMGLevels() > 1
    assert COMM.rank or "type: gamg" in (tmp_path / "view").read_text()


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("rough", [0, 4])
@pytest.mark.parametrize("cell", CELLS)
def test_it_is_symmetric_and_converges_fast(small_is_large, cell, rough):
    msh = unit_mesh(cell, 40 if cell in CELLS[:2] else 9)
    problem, direct = (
        dh.HybridProblem(msh, dh.laws.darcy(noise(msh, rough)), bcs=ends(msh), preconditioner=name)
        for name in ("auto", "direct")
    )
    assert problem.solve().linear_iterations < (45 if rough else 25)
    assert outflow(problem) == pytest.approx(outflow(direct), rel=1e-7)
    assert len(cycle_of(problem).sizes) > 2
    ksp, rng = problem.solver.ksp, np.random.default_rng(COMM.rank)
    u, v, of_u, of_v = (ksp.getOperators()[0].createVecRight() for _ in range(4))
    u.array[:], v.array[:] = rng.normal(size=(2, u.local_size))
    ksp.pc.apply(u, of_u)
    ksp.pc.applyTranspose(v, of_v)
    assert abs(v.dot(of_u) - u.dot(of_v)) < 1e-5 * np.sqrt(u.dot(of_u) * v.dot(of_v))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_units_do_not_matter(small_is_large, cell):
    msh, counts = unit_mesh(cell, 32), []
    for k, drop in [(1, 1), (1e-60, 1e-20), (1e50, 1e30)]:
        solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=ends(msh, drop)).solve()
        assert solution.outflow(side(msh, 0, 1)) == pytest.approx(k * drop, rel=1e-7, abs=0)
        counts.append(solution.linear_iterations)
    assert max(counts) <= min(counts) + 3


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_floating_conductor_gets_double_precision(small_is_large, cell):
    msh = unit_mesh(cell, 32)
    k = cellwise(msh, lambda x: np.where(abs(x[0] - 0.5) < 0.25, 1e12, 1))
    problem = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=ends(msh))
    solution = problem.solve()  # round-off in the products with the matrix costs several steps
    assert solution.linear_iterations < 15 * solution.newton_iterations
    assert outflow(problem) == pytest.approx(2, rel=1e-7)
    assert cycle_of(problem).real is np.float64


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("limit", [None, 0.9])
def test_an_unsymmetric_jacobian_with_a_well(small_is_large, cell, limit):
    """With G = u / p, the square of p falls by twice the rate."""
    msh = unit_mesh(cell, 32)
    well = dh.RateBC(0.25, side(msh, 0, 1), limit=limit)
    problem = dh.HybridProblem(
        msh, lambda u, p: u / p, bcs=[dh.PressureBC(1, side(msh, 0, 0)), well]
    )
    solution = problem.solve(initial_pressure=1)
    assert solution.well_pressure(well) == pytest.approx(limit or 0.5**0.5, rel=1e-3)
    assert solution.outflow(well) == pytest.approx(0.095 if limit else 0.25, rel=1e-3)
    assert solution.linear_iterations < 15 * solution.newton_iterations
    assert cycle_of(problem).real is np.float32


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_some_ranks_may_have_no_cells(small_is_large, cell):
    msh = unit_mesh(cell, 1)
    problem = dh.HybridProblem(msh, dh.laws.darcy(2), f=1, bcs=ends(msh))
    assert outflow(problem) == pytest.approx(2.5, rel=1e-7)
    assert cycle_of(problem).sizes


def test_wide_rows(small_is_large):
    msh = unit_mesh("tetrahedron", 4)
    problem = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=ends(msh), degree=2)
    assert problem.solve().linear_iterations < 40
    assert outflow(problem) == pytest.approx(1, rel=1e-7)
    assert cycle_of(problem).sizes


def test_without_vector_instructions(small_is_large):
    if "x86" not in platform.machine():
        pytest.skip("The flag is for x86.")
    problem = channel(unit_mesh("triangle", 64), jit_options={"flags": "-march=x86-64"})
    assert outflow(problem) == pytest.approx(0.0901169187, rel=2e-8)


def test_it_is_kept_while_the_matrix_barely_changes(small_is_large):
    msh = unit_mesh("quadrilateral", 32)
    k, counts = fem.Constant(msh, 1.0), []
    problem = dh.HybridProblem(msh, dh.laws.darcy(k), f=1, bcs=ends(msh))
    for k.value in (1, 1.05, 50):
        assert problem.solve().linear_iterations < 25
        counts.append(cycle_of(problem).gamg.getOperators()[1].norm())
    assert counts == pytest.approx(counts[0] * np.array([1, 1, 50]))


def test_longer_time_steps_get_a_new_interpolation(small_is_large):
    msh = unit_mesh("quadrilateral", 48)
    G, storage = dh.laws.darcy(1), fem.Constant(msh, 1.0)
    problem, fresh = (
        dh.HybridProblem(msh, G, lambda p: storage * p, f=f) for f in [noise(msh, 1)] * 2
    )
    for storage.value in (300.0, 3.0):
        kept = problem.solve(initial_pressure=0).linear_iterations
    assert kept <= fresh.solve(initial_pressure=0).linear_iterations + 1


def rotated_anisotropy(cell, **options):
    msh, along = unit_mesh(cell, 48), np.array([np.cos(0.5), np.sin(0.5)])
    resistance = ufl.as_matrix(np.eye(2) - (1 - 1e-6) * np.outer(along, along))
    return dh.HybridProblem(msh, lambda u, p: resistance * u, bcs=ends(msh), **options)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_auto_ends_runaway_iterations_by_a_direct_solve(cell):
    problem = rotated_anisotropy(cell)
    assert problem.solve().linear_iterations < 150
    assert problem.solver.ksp.pc.getType() == "cholesky"
    assert outflow(problem) == pytest.approx(
        outflow(rotated_anisotropy(cell, preconditioner="direct")), rel=1e-6
    )


def test_auto_keeps_iterating_if_the_factor_would_not_fit(monkeypatch, small_is_large):
    exact = outflow(rotated_anisotropy("quadrilateral", preconditioner="direct"))
    monkeypatch.setattr(direct_cost, "_memory", lambda: 1 << 20)
    problem = rotated_anisotropy("quadrilateral", rtol=1e-5)
    assert outflow(problem) == pytest.approx(exact, rel=1e-4)
    assert problem.solver.ksp.pc.getType() in ("python", "gamg")


@pytest.mark.small_default
def test_auto_solves_a_tiny_system_directly():
    problem = channel(unit_mesh("triangle", 8))
    solution = problem.solve()
    assert problem.solver.ksp.pc.getType() == "redundant"
    assert solution.linear_iterations <= 2 * solution.newton_iterations


def test_without_a_compiler_petscs_cycle_stands_in(small_is_large, monkeypatch):
    def fail(*_):
        raise RuntimeError("No C compiler")

    problem = channel(unit_mesh("triangle", 64))
    monkeypatch.setattr("dolfinx_hybrid.kernels.compiler.Compiler.library", fail)
    with pytest.warns(UserWarning, match="not in the cache"):
        assert outflow(problem) == pytest.approx(0.0901169187, rel=2e-8)


def test_a_method_that_is_chosen_for_an_unsymmetric_matrix_works_on_all_ranks():
    """GAMG would stop on one rank alone, unless it is given the matrix's symmetric part."""
    msh = unit_mesh("triangle", 114)
    blocks = np.random.default_rng(1).integers(0, 2, (12, 12))
    k = cellwise(msh, lambda x: 1e4 ** blocks[tuple((12 * x[:2]).astype(int))])
    skew = fem.Constant(msh, [[1.0, 1.0], [-1.0, 1.0]])
    found, expected = (
        dh.HybridProblem(msh, lambda u, p: skew * u / k, bcs=ends(msh), preconditioner=name)
        for name in ("auto", "direct")
    )
    assert outflow(found) == pytest.approx(outflow(expected), rel=1e-6)
