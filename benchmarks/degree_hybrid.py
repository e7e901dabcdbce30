"""The problems of `degree_series.py` with dolfinx-hybrid."""

import argparse

from degree_series import run_series, start_clock
from degree_ufl import Problem, unit_mesh

import dolfinx_hybrid as dh


def solve(args: argparse.Namespace, n: int) -> dict:
    """With default options."""
    msh = unit_mesh(args.dim, n)
    stop_clock = start_clock(args)
    problem = Problem(args.problem, msh)
    bcs = [dh.PressureBC(problem.pressure, problem.open)]
    solution = dh.HybridProblem(
        msh, problem.G, degree=args.degree, bcs=bcs, preconditioner=args.linear
    ).solve()
    return {
        "seconds": stop_clock(),
        "steps": solution.newton_iterations,
        "iterations": solution.linear_iterations,
        "figure": problem.figure(solution.u),
    }


if __name__ == "__main__":
    run_series(solve, ("auto", "vertex", "gamg", "direct"))
