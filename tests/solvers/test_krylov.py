"""CG on a slightly unsymmetric Jacobian, and the change to GMRES."""

import numpy as np
import pytest
import ufl
from common import ends, side, unit_mesh

import dolfinx_hybrid as dh
from dolfinx_hybrid.solvers import krylov
from dolfinx_hybrid.solvers.preconditioners import cycle


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(cycle, "FEWEST_UNKNOWNS", 0)
    monkeypatch.setattr(cycle, "FEWEST_ROWS", 20)


def solve_with_weight(weight, tolerance, cell="quadrilateral"):
    """`u + weight p + p' = 0`, from p = 1 to p = 0, has `u = weight / (exp(weight) - 1)`."""
    msh = unit_mesh(cell, 32)
    problem = dh.HybridProblem(msh, lambda u, p: u + ufl.as_vector([weight * p, 0]), bcs=ends(msh))
    solution = problem.solve()
    outflow = solution.outflow(side(msh, 0, 1))
    assert outflow == pytest.approx(weight / np.expm1(weight), rel=tolerance)
    return problem.solver.ksp.getType(), solution.linear_iterations


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_slight_weight_keeps_cg_and_a_large_one_does_not(cell):
    method, iterations = solve_with_weight(0.013, 1e-6, cell)
    assert method == "cg" and iterations < 35
    assert solve_with_weight(0.9, 1e-3, cell)[0] == "fgmres"


def test_cg_gives_way_where_it_was_kept_wrongly(monkeypatch):
    _, needed = solve_with_weight(-17.0, 1e-3)
    monkeypatch.setattr(krylov, "_SLIGHT_SKEW", np.inf)
    method, iterations = solve_with_weight(-17.0, 1e-3)
    assert method == "fgmres" and needed < iterations < needed + 40
