"""The gradient of `gradient.py form` by dolfinx-adjoint, on conforming RT0 x P0.

The solvers are those of `dolfinx_mixed.py`. Where DOLFINx is a binary wheel, install the peer with

    pip install --no-deps dolfinx-adjoint fenicsx-compat
    pip install pyadjoint-ad h5py
"""

import json
import time

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import channel
import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from mixed_options import MUMPS, NEWTON, SCHUR_GAMG

SOLVERS = {"mumps": MUMPS, "gamg": SCHUR_GAMG | {"pc_fieldsplit_detect_saddle_point": True}}


def measure(n: int, linear: str, prefix: str) -> dict:
    """Solve, and differentiate."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    start = time.perf_counter()
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    Q = fem.functionspace(msh, ("DG", 0))
    alpha, beta, w = map(dolfinx_adjoint.Function, (Q, Q, W))
    alpha.interpolate(lambda x: channel.alpha(x, 2))
    beta.interpolate(lambda x: channel.beta(x, 2, 100.0))

    (u, p), (v, q), x = ufl.split(w), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    speed, sign = ufl.sqrt(ufl.dot(u, u) + 1e-30), -1 if linear == "mumps" else 1
    F = (alpha + beta * speed) * ufl.dot(u, v) - p * ufl.div(v) + sign * ufl.div(u) * q
    F = F * ufl.dx(degree=2) + (1 - x[0]) * ufl.dot(v, ufl.FacetNormal(msh)) * ufl.ds
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    V, _ = W.sub(0).collapse()
    closed = fem.dirichletbc(
        fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0)
    )
    problem = dolfinx_adjoint.NonlinearProblem(
        F,
        w,
        bcs=[closed],
        petsc_options=SOLVERS[linear] | NEWTON,
        petsc_options_prefix=prefix,
        adjoint_petsc_options=SOLVERS[linear] | {"ksp_rtol": channel.RTOL},
    )
    # PETSc reads the options of the splits only at the first solve.
    for key, value in SOLVERS[linear].items():
        PETSc.Options(prefix)[key] = value
    problem.solve()
    forward = time.perf_counter() - start

    misfit = dolfinx_adjoint.assemble_scalar((p - 1 + x[0]) ** 2 * ufl.dx)
    for key, value in SOLVERS[linear].items():
        if key.startswith("fieldsplit"):
            PETSc.Options(prefix)[f"adjoint_{key}"] = value
    start = time.perf_counter()
    derivative = pyadjoint.compute_derivative(misfit, pyadjoint.Control(alpha))
    seconds = time.perf_counter() - start
    return {"forward": forward, "seconds": seconds, "along": derivative.x.array @ alpha.x.array}


if __name__ == "__main__":
    args = channel.arguments()
    measure(4, args.linear, "warm_")
    print(json.dumps(measure(args.n, args.linear, "mixed_")))
