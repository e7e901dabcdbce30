"""Methane produced from a heterogeneous reservoir by four wells, and a build-up after they shut.

With the density and the viscosity of the real gas, the velocity v and the pressure P satisfy

    -grad P + density g = viscosity K^-1 v + forchheimer density |v| v,
    porosity d(density)/dt + div(density v) = 0

in a closed box of 1200 ft by 2200 ft. Two wells are vertical, one is slanted, and one turns
horizontal. Each keeps its rate until its pressure has fallen to a limit. The permeability is a
generated log-normal field, or that of the top layers of model 2 of the Tenth SPE Comparative
Solution Project. It needs CoolProp and Matplotlib.

    mpirun -n 2 python demos/gas_reservoir.py
    mpirun -n 2 python demos/gas_reservoir.py --permeability spe_perm.dat
"""

import argparse
import sys
from pathlib import Path
from zipfile import BadZipFile

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.constants import bar, day, foot, g
from scipy.ndimage import gaussian_filter

import dolfinx_hybrid as dh

MILLIDARCY = 9.869233e-16  # m^2
WIDTH, LENGTH, LAYER = 1200 * foot, 2200 * foot, 2 * foot
SPE10_SHAPE = (85, 220, 60)  # layer, y, x
POROSITY, TEMPERATURE, P0, RADIUS = 0.2, 350.0, 200 * bar, 0.1
# In shares of the reservoir's width, length and depth, from its top.
PATHS = {
    "Centre": [(0.492, 0.498, 0), (0.492, 0.498, 1)],
    "South": [(0.21, 0.16, 0), (0.21, 0.16, 1)],
    "Slanted": [(0.72, 0.27, 0), (0.79, 0.33, 1)],
    "Horizontal": [(0.31, 0.81, 0), (0.34, 0.81, 0.55), (0.62, 0.84, 0.55)],
}


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--permeability", type=Path, metavar="FILE", help="SPE10's spe_perm.dat, or an .npz")
    add("--layers", type=int, default=8, help="of 2 ft each (%(default)s)")
    add("--cells", type=int, default=20, help="across the generated field (%(default)s)")
    add("--seed", type=int, default=3, help="of the generated field (%(default)s)")
    add("--rate", type=float, default=0.25, help="of each well, in kg/s (%(default)g)")
    add("--limit", type=float, default=120.0, help="least well pressure, in bar (%(default)g)")
    add("--forchheimer", type=float, default=1e9, help="coefficient, in 1/m (%(default)g)")
    add("--days", type=float, default=100.0, help="of production; a tenth more shut (%(default)g)")
    add("--tolerance", type=float, default=5e-3, help="error of a time step (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if min(args.rate, args.limit, args.days, args.tolerance) <= 0 or args.forchheimer < 0:
        parser.error("--rate, --limit, --days and --tolerance must be positive")
    if args.cells < 2 or not 1 <= args.layers <= SPE10_SHAPE[0]:
        parser.error(f"--cells must be at least 2, and --layers from 1 to {SPE10_SHAPE[0]}")
    return args


def permeability(args: argparse.Namespace, comm: MPI.Comm) -> np.ndarray:
    """[axis, layer from the top, y, x], in mD."""
    if args.permeability is None:
        shape = (args.layers, args.cells * 11 // 6, args.cells)
        noise = np.random.default_rng(args.seed).standard_normal(shape)
        field = gaussian_filter(noise, (0.7, args.cells / 10, args.cells / 14))
        return np.multiply.outer([1, 1, 0.1], 3 * np.exp(1.5 * field / field.std()))
    if args.permeability.suffix != ".npz":
        return dh.io.read_numbers(args.permeability, comm, (3, *SPE10_SHAPE))[:, : args.layers]
    with np.load(args.permeability) as arrays:
        parts = [arrays.get(name) for name in ("kx", "ky", "kz")]
    if any(np.shape(part) != SPE10_SHAPE for part in parts):
        raise ValueError(f"{args.permeability} must hold kx, ky and kz of shape {SPE10_SHAPE}.")
    return np.array(parts)[:, : args.layers]


def draw(path: Path, days: np.ndarray, rates: np.ndarray, pressures: np.ndarray) -> None:
    """Plot each well's rate and pressure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(days, rates, label=list(PATHS))
    right.plot(days, pressures)
    left.set(xlabel="Time (days)", ylabel="Rate (kg/s)")
    right.set(xlabel="Time (days)", ylabel="Well pressure (bar)")
    left.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    """Produce, shut in, and write the wells' history."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    try:
        grid = permeability(args, comm)
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        sys.exit(f"Cannot read the permeability: {error}" if comm.rank == 0 else 1)
    depth = args.layers * LAYER
    corners = [(0, 0, -depth), (WIDTH, LENGTH, 0)]
    msh = mesh.create_box(comm, corners, grid.shape[:0:-1], mesh.CellType.hexahedron)
    k = dh.io.grid_to_cells(msh, MILLIDARCY * np.moveaxis(grid[:, ::-1], 0, -1), axes="zyx")

    gas, rate = dh.gas.RealGas("Methane", TEMPERATURE), fem.Constant(msh, args.rate)
    scale = np.array([WIDTH, LENGTH, -depth])
    wells = [
        dh.Well(scale * path, RADIUS, rate=rate, pressure=args.limit * bar)
        for path in PATHS.values()
    ]
    flow = dh.gas.GasFlow(
        msh,
        gas,
        dh.gas.Rock(k, POROSITY, args.forchheimer),
        initial_pressure=P0 - float(gas.density(P0)) * g * ufl.SpatialCoordinate(msh)[2],
        gravity=(0, 0, -g),
        bcs=wells,
    )
    history, switches = [], {}
    frames = np.linspace(0, 1.1 * args.days * day, 12)

    with dh.io.TimeSeries(args.output / "gas_reservoir.pvd", flow) as series:

        def observe(step: dh.gas.Step) -> None:
            rates = [flow.outflow(well) for well in wells]
            history.append([step.time / day, *rates, *(flow.well_pressure(w) / bar for w in wells)])
            for index in step.switched:
                switches.setdefault(index, step.time / day)
            if step.time in frames:
                series.write()

        series.write()
        flow.run(frames[-2], times=frames, on_step=observe, tolerance=args.tolerance)
        rate.value = 0.0
        flow.run(frames[-1], on_step=observe, tolerance=args.tolerance)
    if comm.rank != 0:
        return

    table, ledger = np.array(history), flow.ledger
    columns = [f"{name} {unit}" for unit in ("rate (kg/s)", "pressure (bar)") for name in PATHS]
    header = ",".join(["Time (days)", *columns])
    np.savetxt(args.output / "gas_reservoir.csv", table, "%.9g", ",", header=header, comments="")
    draw(args.output / "gas_reservoir.png", table[:, 0], *np.split(table[:, 1:], 2, axis=1))
    for index, name in enumerate(PATHS):
        limit = (
            f"at its limit from day {switches[index]:.4g}" if index in switches else "on its rate"
        )
        print(f"{name + ':':13} {ledger.outflows[index]:.6g} kg, {limit}")
    print(f"Gas in place: {ledger.initial:.6g} kg at first")
    print(f"Produced:     {sum(ledger.outflows):.6g} kg in {len(table)} steps")
    print(f"Mass defect:  {ledger.defect:.1e} kg")
    print(f"Wrote gas_reservoir.csv, .png and .pvd in {args.output}")


if __name__ == "__main__":
    main()
