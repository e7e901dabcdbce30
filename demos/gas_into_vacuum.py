"""A cloud of gas spreading into empty rock, against Barenblatt's exact solution.

Without Forchheimer's term the pressure obeys the porous medium equation

    dP/dt = c Laplace(P^2),    c = k / (2 viscosity porosity),

and in the plane one solution is a paraboloid with a sharp edge at the radius a(t):

    P = P0 (t0 / t)^(1/2) max(0, 1 - |x|^2 / a^2),    a = a0 (t / t0)^(1/4),

with t0 = a0^2 / (16 c P0). Beyond the edge is vacuum, where the equation degenerates. The demo
solves in a quarter of the plane, from t0 until the radius has doubled.

    mpirun -n 2 python demos/gas_into_vacuum.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

GAS = dh.gas.IdealGas(molar_mass=0.016, viscosity=1.1e-5, temperature=293.0)
ROCK = dh.gas.Rock(permeability=1e-13, porosity=0.2)
P0, A0, SIDE = 10e5, 4.0, 10.0  # Pa, m, m
T0 = A0**2 * 2 * GAS.viscosity * ROCK.porosity / (16 * ROCK.permeability * P0)
TIMES = [T0, 2 * T0, 5 * T0, 16 * T0]


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cells", type=int, default=32, help="squares along each side (%(default)s)")
    add("--tolerance", type=float, default=1e-3, help="error of a time step (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if min(args.cells, args.tolerance) <= 0:
        parser.error("all numbers must be positive")
    return args


def paraboloid(r2: np.ndarray | ufl.core.expr.Expr, t: float | fem.Constant) -> np.ndarray:
    """Barenblatt's pressure at the squared radius r2, where that is positive."""
    shrink = (T0 / t) ** 0.5
    return P0 * shrink * (1 - shrink * r2 / A0**2)


def profile(flow: dh.gas.GasFlow, width: float) -> np.ndarray:
    """The radius and pressure of the cells along the diagonal, on every rank."""
    owned = flow.pressure.x.index_map.size_local
    x, y, _ = flow.pressure.function_space.tabulate_dof_coordinates()[:owned].T
    points = np.column_stack([np.hypot(x, y), flow.pressure.x.array[:owned]])
    return np.concatenate(flow.mesh.comm.allgather(points[np.abs(x - y) < 1.5 * width]))


def draw(path: Path, profiles: list[np.ndarray]) -> None:
    """Plot the computed pressures over the exact ones."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, r = figure.subplots(), np.linspace(0, SIDE, 500)
    for time, points in zip(TIMES, profiles, strict=True):
        axes.plot(points[:, 0], points[:, 1] / 1e5, "o", markersize=3, label=f"t = {time:.0f} s")
    for time in TIMES:
        label = "Barenblatt" if time == T0 else None
        axes.plot(r, np.maximum(paraboloid(r**2, time), 0) / 1e5, "k", linewidth=0.7, label=label)
    axes.set(xlabel="Radius (m)", ylabel="Pressure (bar)", xlim=(0, SIDE))
    axes.set_title("Gas spreading into vacuum")
    axes.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    """Let the gas spread, and compare."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    msh = mesh.create_rectangle(comm, [(0, 0), (SIDE, SIDE)], (args.cells, args.cells))
    x, t = ufl.SpatialCoordinate(msh), fem.Constant(msh, T0)
    exact = ufl.max_value(paraboloid(ufl.dot(x, x), t), 0)
    flow = dh.gas.GasFlow(msh, GAS, ROCK, initial_pressure=exact, time=t)

    stem, steps, profiles = args.output / "gas_into_vacuum", [], []
    with dh.io.TimeSeries(f"{stem}.pvd", flow, fields={"exact": exact}) as series:
        for time in TIMES:
            steps += flow.run(time, tolerance=args.tolerance)
            series.write()
            profiles.append(profile(flow, SIDE / args.cells))

    error, size = (
        comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=4))))
        for integrand in (abs(flow.pressure - exact), exact)
    )
    if comm.rank == 0:
        draw(Path(f"{stem}.png"), profiles)
        print(f"Time steps:        {len(steps)}")
        print(f"Relative L1 error: {error / size:.4f}")
        print(f"Mass:              {flow.mass():.6f} kg/m")
        print(f"Mass defect:       {flow.ledger.defect:.1e} kg/m")
        print(f"Wrote {stem}.png, and {stem}.pvd for ParaView")


if __name__ == "__main__":
    main()
