"""Each option of the manual, by its effect."""

import signal

from petsc4py import PETSc

import numpy as np
import pytest
from common import channel, channel_law, ends, side, unit_mesh
from dolfinx import fem

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error:PETSc did not use")
OUTFLOW = pytest.approx(0.0901169187, rel=2e-8)


@pytest.fixture(scope="module")
def msh():
    PETSc.Log.begin()
    return unit_mesh("triangle", 64)


def calls(name):
    return PETSc.Log.Event(name).getPerfInfo()["count"]


def solved(msh, **options):
    """The solution, and each linear solve's tolerance and fall in the residual."""
    problem, solves = channel(msh, petsc_options=options), []

    def watch(ksp, iteration, norm):
        if iteration == 0:
            solves.append([ksp.rtol, norm, norm])
        solves[-1][2] = norm

    problem.solver.ksp.setMonitor(watch)
    solution = problem.solve()
    assert solution.outflow(side(msh, 0, 1)) == OUTFLOW
    assert len(solves) == solution.newton_iterations
    rtols, first, last = np.transpose(solves)
    return solution, rtols, last / first


def test_ksp_rtol_replaces_the_linear_tolerance(msh):
    assert solved(msh)[2].max() > 1e-4
    assert solved(msh, ksp_rtol=1e-11)[2].max() <= 1e-11
    assert 1e-3 < solved(msh, ksp_rtol=0.1)[2].min() <= 0.1


def test_eisenstat_and_walker_set_the_linear_tolerance(msh):
    _, rtols, falls = solved(msh, snes_ksp_ew=None, snes_ksp_ew_rtol0=0.4)
    assert rtols[0] == 0.4 and rtols[-1] < 0.01
    assert (falls <= rtols).all()


def test_a_matrix_free_operator_is_used(msh):
    before = calls("MatMult MF")
    problem = channel(msh, petsc_options={"snes_mf_operator": None})
    solution = problem.solve()
    assert solution.outflow(side(msh, 0, 1)) == OUTFLOW
    assert problem.solver.ksp.getOperators()[0].getType() == "mffd"
    assert calls("MatMult MF") - before >= problem.solver.getLinearSolveIterations() > 0


def test_snes_rtol_and_atol_stop_the_solve(msh):
    plain = solved(msh)[0]
    for options in ({"snes_rtol": 1e-2}, {"snes_atol": 1e-3}):
        problem = channel(msh, petsc_options=options)
        assert problem.solve().newton_iterations < plain.newton_iterations
    assert problem.solver.getFunctionNorm() < 1e-3


def test_a_lagged_jacobian_is_assembled_once(msh):
    drop = fem.Constant(msh, 1.0)
    options = {"snes_lag_jacobian": 100}
    problem = dh.HybridProblem(msh, channel_law(msh, 1), bcs=ends(msh, drop), petsc_options=options)
    before = calls("HybridAssemble")
    assert problem.solve().newton_iterations > 3
    assert calls("HybridAssemble") - before == 2  # with that of the first step


@pytest.mark.parametrize("name", ["gamg", "vertex"])
def test_a_lagged_preconditioner_is_built_once(msh, name):
    built = []
    for options in ({}, {"snes_lag_preconditioner": -2}, {"ksp_reuse_preconditioner": True}):
        problem, before = (
            channel(msh, preconditioner=name, petsc_options=options),
            calls("MatPtAPNumeric"),
        )
        assert problem.solve().outflow(side(msh, 0, 1)) == OUTFLOW
        built.append(calls("MatPtAPNumeric") - before)
    assert built[0] >= 2 * built[1] == 2 * built[2] > 0


def test_plain_gamg_is_kept_while_the_matrix_barely_changes(msh):
    drop = fem.Constant(msh, 1.0)
    problem = dh.HybridProblem(msh, channel_law(msh), bcs=ends(msh, drop), preconditioner="gamg")
    problem.solve()
    drop.value = 1.01
    problem.solve()
    drop.value, before = 1.02, calls("MatPtAPNumeric")
    assert problem.solve().newton_iterations > 1
    assert calls("MatPtAPNumeric") == before


def test_petscs_line_search_and_methods_take_over(msh):
    full = solved(msh, snes_linesearch_type="basic")[0].newton_iterations
    damped = solved(msh, snes_linesearch_type="basic", snes_linesearch_damping=0.7)[0]
    assert damped.newton_iterations > full + 5
    problem = channel(msh, petsc_options={"snes_type": "newtontr"})
    assert problem.solve().outflow(side(msh, 0, 1)) == OUTFLOW
    assert problem.solver.getType() == "newtontr" and problem.solver.its > 0


def test_ksp_type_and_pc_type_do_the_work(msh):
    plain = solved(msh)[0].linear_iterations
    assert solved(msh, pc_type="jacobi")[0].linear_iterations > 10 * plain
    before = calls("KSPGMRESOrthog") + calls("KSPOrthogonalization")
    solved(msh, ksp_type="gmres")
    assert calls("KSPGMRESOrthog") + calls("KSPOrthogonalization") > before


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre")
def test_hypre_does_the_work_and_takes_its_options(msh):
    before = calls("PCSetUp_GAMG+")
    one, four = (
        solved(msh, pc_type="hypre", pc_hypre_boomeramg_max_iter=cycles)[0].linear_iterations
        for cycles in (1, 4)
    )
    assert calls("PCSetUp_GAMG+") == before
    assert four < one < solved(msh, pc_type="jacobi")[0].linear_iterations / 10
    solved(msh, pc_type="gamg")
    assert calls("PCSetUp_GAMG+") > before


def test_more_smoothing_takes_fewer_iterations(msh):
    one, four = (solved(msh, mg_levels_ksp_max_it=n)[0].linear_iterations for n in (1, 4))
    assert four < one


@pytest.mark.parametrize(
    "name",
    ["ksp_diagonal_scale", "snes_mf", "snes_fd", "snes_fd_color"],
)
def test_options_that_cannot_work_are_refused_by_name(msh, name):
    with pytest.raises(ValueError, match=f'"{name}" cannot work'):
        channel(msh, petsc_options={name: None})
    channel(msh, petsc_options={name: False})


@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}, {"pc_type": "jacobi"}], ids=str)
def test_many_interrupts_leave_the_problem_usable(options):
    msh, presses = unit_mesh("triangle", 32), list(range(5))
    problem = dh.HybridProblem(
        msh, dh.laws.forchheimer(1, 1), bcs=ends(msh, 2), petsc_options=options
    )

    def press(ksp, iteration, norm):
        if presses and iteration == 1:
            presses.pop()
            signal.default_int_handler(signal.SIGINT, None)

    problem.solver.ksp.setMonitor(press)
    while presses:
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1)


@pytest.mark.parametrize("name", ["gamg", "vertex"])
def test_a_krylov_method_that_needs_the_transpose(msh, name):
    problem = channel(msh, preconditioner=name, petsc_options={"ksp_type": "bicg"})
    assert problem.solve().outflow(side(msh, 0, 1)) == OUTFLOW


def test_an_error_inside_multigrid_is_told_plainly_and_the_problem_lives_on(msh):
    """PETSc's SOR has no transpose. Freeing the cycle that failed would end the process."""
    options = {"ksp_type": "bicg", "mg_levels_pc_type": "sor"}
    problem = channel(msh, preconditioner="gamg", petsc_options=options)
    with pytest.raises(dh.ConvergenceError, match=r"PETSc stopped the solve: [^\n]*SOR") as caught:
        problem.solve()
    assert "() at " not in str(caught.value) and caught.value.__cause__ is None
    problem.solver.ksp.setType("gmres")
    assert problem.solve().outflow(side(msh, 0, 1)) == OUTFLOW
