"""Recover an aquifer's permeability from pumping tests: hydraulic tomography.

Water obeys  viscosity u / k + grad p = 0,  div u = 0  in a square layer whose edge keeps its
pressure. Each of five wells is pumped in turn, and gauges read the steady drawdown, with noise.
The fit is the m = ln(k / k0) that minimises

    J = sum ((p(gauge) - measured) / noise)^2 / 2 + weight int (|grad m|^2 + m^2 / length^2) dx / 2.

The integral prefers smooth fields, as the gauges alone do not determine m. PETSc's TAO minimises J
by L-BFGS, and `problem.gradient` gives dJ/dm at every vertex for one linear solve a test. The
measurements come from a mesh that is twice as fine, so that the fit cannot match them exactly.

    mpirun -n 2 python demos/fit_permeability.py
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

SIDE, THICKNESS, LENGTH = 1000.0, 20.0, 300.0  # m
VISCOSITY, K0, RATE = 1e-3, 1e-11, 0.02  # Pa s, m^2, m^3/s
WEIGHT = 3.0
WELLS = [(243, 257), (761, 238), (507, 489), (262, 753), (744, 768)]
GAUGES = np.dstack(np.meshgrid(*[np.linspace(0.09, 0.91, 8) * SIDE] * 2)).reshape(-1, 2)


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cells", type=int, default=32, help="along a side, for the fit (%(default)s)")
    add("--noise", type=float, default=100.0, help="of a gauge, in Pa (%(default)g)")
    add("--iterations", type=int, default=50, help="of L-BFGS, at most (%(default)s)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if min(args.noise, args.iterations) <= 0 or args.cells < 4:
        parser.error("--noise and --iterations must be positive, and --cells at least 4")
    return args


def true_field(x: np.ndarray) -> np.ndarray:
    """The m to be found: a winding channel of gravel, and a lens of silt."""
    x, y = x[:2] / SIDE
    channel = np.exp(-(((y - 0.62 - 0.16 * np.sin(6 * x)) / 0.11) ** 2))
    lens = np.exp(-(((x - 0.4) / 0.2) ** 2) - ((y - 0.27) / 0.13) ** 2)
    return 1.8 * channel - 1.8 * lens


def create_tests(cells: int) -> tuple[fem.Function, list[dh.HybridProblem]]:
    """The field m, and a problem for each well. The pressure is that above the edge's."""
    box, shape = [(0, 0), (SIDE, SIDE)], (cells, cells)
    msh = mesh.create_rectangle(MPI.COMM_WORLD, box, shape, mesh.CellType.quadrilateral)
    m = fem.Function(fem.functionspace(msh, ("P", 1)), name="m")
    edge = dh.PressureBC(0, mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < np.inf))
    G = dh.laws.darcy(K0 * ufl.exp(m) / VISCOSITY)
    wells = [dh.Well(point, radius=0.1, rate=RATE) for point in WELLS]
    return m, [dh.HybridProblem(msh, G, thickness=THICKNESS, bcs=[edge, well]) for well in wells]


def integral(form: fem.Form) -> float:
    """Over all ranks."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))


def main() -> None:
    """Make the measurements, fit them, and draw the truth beside the fit."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    truth, tests = create_tests(2 * args.cells)
    truth.interpolate(true_field)
    measured = np.array([test.solve().pressure_at(GAUGES) for test in tests])
    measured += np.random.default_rng(1).normal(0, args.noise, measured.shape)

    m, tests = create_tests(args.cells)
    roughness = WEIGHT / 2 * (ufl.dot(ufl.grad(m), ufl.grad(m)) + (m / LENGTH) ** 2) * ufl.dx
    compiled, misfits = fem.form(roughness), []

    def misfit(readings: np.ndarray, solution: dh.Solution) -> Any:
        return np.sum(((solution.pressure_at(GAUGES) - readings) / args.noise) ** 2) / 2

    def objective(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        x.copy(m.x.petsc_vec)
        m.x.scatter_forward()
        gradient.zeroEntries()
        misfits.append(0.0)
        for test, readings in zip(tests, measured, strict=True):
            terms = [partial(misfit, readings), *([roughness] if test is tests[0] else [])]
            misfits[-1] += misfit(readings, test.solve())
            (derivative,) = test.gradient(terms, [m])
            gradient.array[:] += derivative.x.array[: gradient.local_size]
        return misfits[-1] + integral(compiled)

    tao, fit = PETSc.TAO().create(comm), m.x.petsc_vec.copy()
    tao.setType("bqnls")
    tao.setObjectiveGradient(objective, fit.duplicate())
    tao.setMaximumIterations(args.iterations)
    tao.setTolerances(gatol=0, grtol=0, gttol=1e-4)
    tao.solve(fit)
    objective(tao, fit, fit.duplicate())

    truth = fem.Function(m.function_space)
    truth.interpolate(true_field)
    error, size = (integral(fem.form(e**2 * ufl.dx)) ** 0.5 for e in (m - truth, truth))
    fields = {"True k (m²)": K0 * ufl.exp(truth), "Fitted k (m²)": K0 * ufl.exp(m)}
    path = args.output / "fit_permeability.png"
    labels = "Pressure in the third test (Pa)", "Flow (m²/s)"
    figure = dh.io.plot_solution(
        path, tests[2].solve(), fields=fields, log_scale=fields, labels=labels
    )
    if figure is None:
        return
    for axes in figure.axes:
        for image in (c for c in axes.collections if c.colorbar):
            if image.colorbar.long_axis.get_label_text() in fields:
                image.set_clim(K0 / 7, K0 * 7)
                axes.plot(*GAUGES.T, "w.", *np.transpose(WELLS), "r^", markersize=4)
    figure.savefig(path, bbox_inches="tight")
    first, last = np.sqrt(2 * np.take(misfits, [0, -1]) / measured.size)
    print(f"Unknowns:                 {fit.size}")
    print(f"Evaluations:              {len(misfits)}")
    print(f"Misfit at first:          {first:.2f} times the noise")
    print(f"Misfit at last:           {last:.2f} times the noise")
    print(f"Relative error of ln k:   {error / size:.3f}")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
