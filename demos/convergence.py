"""Orders of convergence for Forchheimer flow with storage, against a known solution.

On the unit square or cube,

    (1 + beta |u|) u + grad p = 0,    p + div u = f,    p given on the boundary.

We choose p = 2 x + sin(x + 2 y) cos(3 z) / 2 and get u = -G^-1(grad p) and f from it. In L2 the
flux and the cellwise constant pressure converge with order 1. The pressure psi, reconstructed from
cell and facet means at no cost of a solve, converges with order 2.

    mpirun -n 2 python demos/convergence.py --cell quadrilateral
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_hybrid as dh

NAMES = ("u", "p", "psi")


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, cells = parser.add_argument, ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
    add("--cell", choices=cells, default="triangle", help="cell type (%(default)s)")
    add("--levels", type=int, default=4, help="meshes, from 4 cells a side (%(default)s)")
    add("--beta", type=float, default=10.0, help="Forchheimer coefficient (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the plot (%(default)s)")
    args = parser.parse_args()
    if args.levels < 2 or not args.beta >= 0:
        parser.error("an order needs --levels of at least 2, and --beta must not be negative")
    return args


def compute_errors(cell: mesh.CellType, n: int, beta: float) -> list[float]:
    """The L2 errors of u, p and psi on a mesh of n cells a side."""
    comm, dim = MPI.COMM_WORLD, mesh.cell_dim(cell)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(comm, *[n] * dim, cell)
    x = ufl.SpatialCoordinate(msh)
    p = 2 * x[0] + ufl.sin(x[0] + 2 * x[1]) * (ufl.cos(3 * x[2]) if dim == 3 else 1) / 2
    u = -dh.laws.forchheimer_inverse(1.0, beta)(ufl.grad(p))

    boundary = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.full(x.shape[1], True))
    solution = dh.HybridProblem(
        msh,
        G=dh.laws.forchheimer(1.0, beta),
        R=dh.laws.storage(1.0),
        f=p + ufl.div(u),
        bcs=[dh.PressureBC(p, boundary)],
    ).solve()

    errors = solution.u - u, solution.p - p, solution.reconstruct_pressure() - p
    forms = [fem.form(ufl.inner(e, e) * ufl.dx(degree=6)) for e in errors]
    return [np.sqrt(comm.allreduce(fem.assemble_scalar(form))) for form in forms]


def plot(path: Path, sizes: np.ndarray, errors: np.ndarray, title: str) -> None:
    """Draw the errors, with lines of order 1 and 2 beside them."""
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, marker, values in zip(("$u$", "$p$", r"$\psi$"), "os^", errors.T, strict=True):
        axes.loglog(sizes, values, marker=marker, label=label)
    for order, style, end in ((1, "--", 1.5 * errors[-1, :2].max()), (2, ":", errors[-1, 2] / 1.5)):
        line = end * (sizes[-1] / sizes) ** order
        axes.loglog(sizes, line, style, color="grey", label=f"order {order}")
    axes.set_xticks(sizes, labels=map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Cells a side", ylabel="$L^2$ error", title=title)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def main() -> None:
    """Solve on each mesh, and report the errors and their orders."""
    args = parse_arguments()
    sizes = 4 * 2 ** np.arange(args.levels)
    errors = np.array([compute_errors(mesh.CellType[args.cell], int(n), args.beta) for n in sizes])
    orders = np.log2(errors[:-1] / errors[1:])
    if MPI.COMM_WORLD.rank != 0:
        return
    print("    n" + "".join(f"{'error of ' + name:>15}  order" for name in NAMES))
    for level, n in enumerate(sizes):
        rates = [f"{order:.2f}" for order in orders[level - 1]] if level else ["-"] * 3
        columns = (f"{e:15.3e}{rate:>7}" for e, rate in zip(errors[level], rates, strict=True))
        print(f"{n:5}" + "".join(columns))
    for name, order in zip(NAMES, orders[-1], strict=True):
        print(f"{f'Order of {name}:':14}{order:.3f}")
    path = args.output / "convergence.png"
    plot(path, sizes, errors, f"Forchheimer flow, {args.cell} cells")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
