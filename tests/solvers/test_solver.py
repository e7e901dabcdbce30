"""PETSc's side: options, preconditioners, log events and the SNES."""

import logging
import sys

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, cellwise, channel, channel_law, ends, side, unit_mesh
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

OUTFLOW = pytest.approx(0.0901169187, rel=2e-8)


def outflow(problem):
    return problem.solve().outflow(side(problem.mesh, 0, 1))


def gamg_of(problem):
    pc = problem.solver.ksp.pc
    return pc.getMGCoarseSolve().pc if pc.getType() == "mg" else pc


@pytest.mark.filterwarnings("error")
def test_two_problems_keep_their_own_options():
    msh = unit_mesh("triangle", 64)
    inner = {"snes_max_it": 17, "ksp_type": "fgmres", "mg_levels_ksp_max_it": 3}
    tuned, plain = channel(msh, petsc_options=inner), channel(msh, preconditioner="gamg")
    assert outflow(tuned) == OUTFLOW
    assert outflow(plain) == OUTFLOW
    for problem, expected in [(tuned, (17, "fgmres", 3)), (plain, (100, "cg", 1))]:
        ksp = problem.solver.ksp
        assert (problem.solver.max_it, ksp.getType(), ksp.pc.getMGSmoother(1).max_it) == expected
    assert not PETSc.Options("hybrid_").getAll()


def test_the_command_line_wins(monkeypatch):
    words = "-hybrid_snes_max_it 23 -hybrid_ksp_type minres -hybrid_mg_levels_ksp_max_it 2"
    monkeypatch.setattr(sys, "argv", ["script.py", "--cells", "3", *words.split()])
    problem = channel(unit_mesh("triangle", 64), petsc_options={"snes_max_it": 5})
    assert outflow(problem) == OUTFLOW
    ksp = problem.solver.ksp
    assert (problem.solver.max_it, ksp.getType(), ksp.pc.getMGSmoother(1).max_it) == (
        23,
        "minres",
        2,
    )


def test_petscs_own_database_is_read_and_left_alone():
    database = PETSc.Options("mine_")
    database["mg_coarse_mg_levels_ksp_max_it"] = 2
    try:
        problem = channel(
            unit_mesh("triangle", 64), preconditioner="vertex", petsc_options_prefix="mine_"
        )
        assert outflow(problem) == OUTFLOW
        assert gamg_of(problem).getMGSmoother(1).max_it == 2
        assert list(database.getAll()) == ["mg_coarse_mg_levels_ksp_max_it"]
    finally:
        del database["mg_coarse_mg_levels_ksp_max_it"]


def test_a_misspelt_option_warns():
    with pytest.warns(UserWarning, match="ksp_rtoll") as caught:
        channel(unit_mesh(), petsc_options={"ksp_rtoll": 1e-3}).solve()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "bt"},
        {"snes_linesearch_type": "cp"},
        {"snes_ksp_ew": None},
        {"ksp_type": "gmres"},
        {"ksp_type": "bcgs"},
        {"pc_type": "gamg"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ],
    ids=str,
)
def test_other_petsc_solvers(options):
    assert outflow(channel(unit_mesh("triangle", 64), petsc_options=options)) == OUTFLOW


def test_rtol_sets_the_accuracy():
    msh = unit_mesh("triangle", 64)
    loose, tight = (channel(msh, rtol=rtol).solve() for rtol in (1e-3, 1e-14))
    assert loose.linear_iterations < tight.linear_iterations / 2
    assert loose.outflow(side(msh, 0, 1)) == pytest.approx(0.0901169187, rel=2e-3)
    assert tight.outflow(side(msh, 0, 1)) == pytest.approx(0.0901169187, abs=5e-11)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_auto_has_gamg_at_its_core(cell, rough):
    msh = unit_mesh(cell, 48 if cell in CELLS[:2] else 10)
    k = cellwise(msh, lambda x: np.exp(4 * rough * np.sin(1e4 * x[0] * x[1] + 1e3 * x[2])))
    problem = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=ends(msh))
    assert problem.solve().linear_iterations < (70 if rough else 25)
    assert gamg_of(problem).getType() == "gamg"
    is_plain = rough and msh.ufl_cell().is_simplex
    assert problem.solver.ksp.pc.getType() == ("gamg" if is_plain else "mg")


def test_auto_gives_up_a_slow_auxiliary_space():
    """Too few cells are rough for the first look to notice."""
    msh = unit_mesh("triangle", 96)
    noise = lambda x: np.exp(9 * np.sin(1e5 * x[0] * x[1]) * (abs(x[0] - 0.5) < 0.02))  # noqa: E731
    problem = dh.HybridProblem(msh, dh.laws.darcy(cellwise(msh, noise)), bcs=ends(msh))
    assert 60 < problem.solve().linear_iterations < 120
    assert problem.solver.ksp.pc.getType() == "gamg"


@pytest.mark.parametrize("name", ["vertex", "cell"])
def test_auxiliary_spaces_with_wells_do_not_slow_down_on_finer_meshes(name):
    counts = []
    for n in (24, 96):
        msh = unit_mesh("quadrilateral", n)
        bcs = [dh.RateBC(-1, side(msh, 0, 0)), dh.RateBC(1, side(msh, 0, 1))]
        k = cellwise(msh, lambda x: 1 + x[1])
        solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs, preconditioner=name).solve()
        assert solution.mean_pressure(bcs[0].facets) == pytest.approx(1 / 3, rel=1e-7)
        counts.append(solution.linear_iterations)
    assert counts[1] <= counts[0] + 6 <= 26


def test_spe10_corner_as_tetrahedra(data_path):
    field = np.load(data_path / "spe10_model2_perm_mD.npz")
    msh = mesh.create_box(COMM, [(0, 0, 0), (600, 600, 20)], (30, 60, 10))
    k = [
        dh.io.grid_to_cells(msh, field[name][35:45, :60, :30], axes="zyx")
        for name in ("kx", "ky", "kz")
    ]
    G = lambda u, p: ufl.as_vector([u[i] / k[i] for i in range(3)])  # noqa: E731
    bcs = [dh.PressureBC(1, side(msh, 1, 0)), dh.PressureBC(0, side(msh, 1, 600))]
    assert dh.HybridProblem(msh, G, bcs=bcs).solve().linear_iterations <= 80


def test_the_preconditioner_is_kept_while_the_matrix_barely_changes():
    PETSc.Log.begin()
    msh = unit_mesh("triangle", 48)
    drop = fem.Constant(msh, 1.0)
    problem = dh.HybridProblem(msh, channel_law(msh), bcs=ends(msh, drop))
    problem.solve()

    def counts_after(value):
        drop.value = value
        assert problem.solve().newton_iterations > 0
        names = ("MatPtAPNumeric", "MatPtAPSymbolic")
        return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])

    first = counts_after(1.001)
    assert (counts_after(1.002) == first).all()
    assert ((counts_after(3) > first) == [True, False]).all()


def test_phases_are_log_events():
    PETSc.Log.begin()
    events = [
        PETSc.Log.Event("Hybrid" + name) for name in ("Eliminate", "Assemble", "Solve", "Recover")
    ]
    before = np.array([event.getPerfInfo()["count"] for event in events])
    steps = channel(unit_mesh()).solve().newton_iterations
    after = np.array([event.getPerfInfo()["count"] for event in events])
    assert (after - before >= [steps, steps, steps, 1]).all()


def test_progress_is_logged_on_rank_zero(caplog):
    with caplog.at_level(logging.INFO, "dolfinx_hybrid"):
        steps = channel(unit_mesh()).solve().newton_iterations
    assert (f"Newton step {steps}: error" in caplog.text) == (COMM.rank == 0)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize(
    "G", [dh.laws.forchheimer(1, 1e4), dh.laws.power_law(1.3), dh.laws.power_law(5)]
)
def test_the_residual_does_not_remember_a_distant_point(G):
    msh = unit_mesh("triangle", 6)
    problem = dh.HybridProblem(msh, G, lambda p: p**3, bcs=ends(msh))
    problem.solve()
    snes = problem.solver
    here, far, before, after = (snes.getSolution().copy() for _ in range(4))
    here.array[:] += 0.1 * np.sin(np.arange(here.local_size))
    far.array[:] = 1e3 * np.cos(np.arange(far.local_size))
    snes.computeFunction(here, before)
    snes.computeJacobian(far, snes.getJacobian()[0])  # which makes it the cells' warm start
    snes.computeFunction(here, after)
    assert (after - before).norm() < 1e-12 * before.norm()


@pytest.mark.small_default
@pytest.mark.parametrize(("k", "drop"), [(1, 1), (1e-60, 1e-20), (1e50, 1e30)])
def test_a_small_system_is_solved_directly_in_any_units(k, drop):
    msh = unit_mesh("tetrahedron", 4)
    solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=ends(msh, drop)).solve()
    assert solution.linear_iterations == 1
    assert solution.outflow(side(msh, 0, 1)) == pytest.approx(k * drop, rel=1e-12, abs=0)


def test_a_failed_factorisation_does_not_spoil_the_next_solve():
    msh = mesh.create_unit_square(COMM, 6, 6)
    k, bcs = fem.Constant(msh, 1e-9), [dh.PressureBC(1 - x, side(msh, 0, x)) for x in (0, 1)]
    options = {"pc_type": "bjacobi", "sub_pc_type": "lu", "sub_pc_factor_zeropivot": 1e-6}
    problem = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs, petsc_options=options)
    with pytest.raises(dh.ConvergenceError, match="DIVERGED_PCSETUP_FAILED"):
        problem.solve()
    k.value = 2
    assert problem.solve().outflow(bcs[1]) == pytest.approx(2)
