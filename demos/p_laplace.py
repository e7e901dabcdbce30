"""A doubly nonlinear power-law problem, against its exact radial solution.

With the laws G(u) = |u|^(s - 2) u and R(p) = c |p|^(m - 1) p, and 1 / q + 1 / s = 1, the pressure
solves the q-Laplace equation with absorption

    c |p|^(m - 1) p - div(|grad p|^(q - 2) grad p) = 0.

In the plane, p = r^k with k = q / (q - 1 - m) solves it for 0 < m < q - 1. The flux is
u = -(k r^(k - 1))^(q - 1) e_r, and putting that in gives c = k^(q - 1) (k m + 2). We prescribe this
p on the boundary of the square (-1, 1)^2. There is no source, so both laws shape the solution.
At the origin u and p vanish, and there the slopes of G and R are zero or infinite.

    mpirun -n 2 python demos/p_laplace.py --q 4 --m 1.5
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hybrid as dh


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--q", type=float, default=3.0, help="exponent of the q-Laplacian (%(default)g)")
    add("--m", type=float, default=0.5, help="exponent of the absorption (%(default)g)")
    add("--cells", type=int, default=64, help="squares a side (%(default)s)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if not 0 < args.m < args.q - 1 or args.cells < 1:
        parser.error("the exact solution needs 0 < m < q - 1, and --cells must be positive")
    return args


def main() -> None:
    """Solve, and compare with the exact solution."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    q, m = args.q, args.m
    k = q / (q - 1 - m)
    c = k ** (q - 1) * (k * m + 2)

    msh = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (args.cells, args.cells))
    boundary = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    x = ufl.SpatialCoordinate(msh)
    r = ufl.sqrt(ufl.dot(x, x))
    exact_p, exact_u = r**k, -(k ** (q - 1)) * r ** (k * m) * x

    solution = dh.HybridProblem(
        msh,
        G=dh.laws.power_law(q / (q - 1)),
        R=lambda p: c * ufl.sign(p) * abs(p) ** m,
        bcs=[dh.PressureBC(exact_p, boundary)],
    ).solve()
    psi = solution.reconstruct_pressure()

    def norm(value: ufl.core.expr.Expr) -> float:
        form = fem.form(ufl.inner(value, value) * ufl.dx(degree=6))
        return np.sqrt(comm.allreduce(fem.assemble_scalar(form)))

    pairs = {"u": (solution.u, exact_u), "p": (solution.p, exact_p), "psi": (psi, exact_p)}
    errors = {name: norm(ours - exact) / norm(exact) for name, (ours, exact) in pairs.items()}
    inflow = -solution.outflow(boundary)
    stem = args.output / "p_laplace"
    dh.io.write_solution(f"{stem}.pvd", solution, fields={"exact_pressure": exact_p})
    dh.io.plot_solution(f"{stem}.png", solution, title=f"q = {q:g}, m = {m:g}")
    if comm.rank == 0:
        print(f"Exact solution p = r^{k:.4g}; errors are relative, in L2")
        print(f"Newton steps: {solution.newton_iterations}")
        print(f"Inflow:       {inflow:.6f}")
        for name, error in errors.items():
            print(f"{f'Error of {name}:':14}{error:.4e}")
        print(f"Wrote {stem}.png, and {stem}.pvd for ParaView")


if __name__ == "__main__":
    main()
