"""The problems of `degree_series.py` by conforming RT x DG in DOLFINx.

The linear solver is MUMPS, or GMRES on a Schur complement with GAMG. "lagged" keeps MUMPS's
factors for three Newton steps, as a preconditioner.
"""

import argparse

from mpi4py import MPI  # noqa: F401  (must be loaded before PETSc)
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from degree_series import run_series, start_clock
from degree_ufl import Problem, unit_mesh
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from mixed_options import GMRES, MUMPS, NEWTON, SCHUR_GAMG

LINEAR = {
    "mumps": MUMPS,
    "lagged": MUMPS | GMRES | {"snes_lag_preconditioner": 3},
    "gamg": SCHUR_GAMG | {"fieldsplit_0_pc_type": "sor"},
}


def solve(args: argparse.Namespace, n: int) -> dict:
    """By SNES, with forms that are compiled for this CPU."""
    msh, k = unit_mesh(args.dim, n), args.degree
    stop_clock = start_clock(args)
    problem, cell = Problem(args.problem, msh), msh.basix_cell()
    elements = basix.ufl.element("RT", cell, k), basix.ufl.element("DG", cell, k - 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element(list(elements)))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    sign = 1 if args.linear == "gamg" else -1  # a positive Schur complement, or symmetry
    inside = ufl.dot(problem.G(u, p, 1e-30), v) - p * ufl.div(v) + sign * ufl.div(u) * q
    outside = problem.pressure * ufl.dot(v, ufl.FacetNormal(msh))
    V, fluxes = W.sub(0).collapse()
    walls = fem.locate_dofs_topological((W.sub(0), V), args.dim - 1, problem.closed)
    for key, value in (NEWTON | LINEAR[args.linear]).items():
        PETSc.Options("mixed_")[key] = value
    newton = NonlinearProblem(
        inside * ufl.dx(degree=2 * k) + outside * ufl.ds(degree=2 * k),
        w,
        bcs=[fem.dirichletbc(fem.Function(V), walls, W.sub(0))],
        petsc_options_prefix="mixed_",
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    snes = newton.solver
    snes.setFromOptions()
    if args.linear == "gamg":
        rows = np.sort(np.ravel(fluxes)).astype(PETSc.IntType)
        first = PETSc.IS().createGeneral(rows, comm=msh.comm)
        snes.ksp.pc.setFieldSplitIS(("0", first), ("1", first.complement(0, len(w.x.array))))
    newton.solve()
    return {
        "seconds": stop_clock(),
        "steps": snes.getIterationNumber(),
        "iterations": snes.getLinearSolveIterations(),
        "figure": problem.figure(u),
    }


if __name__ == "__main__":
    run_series(solve, list(LINEAR))
