"""A gas well test: drawdown at a fixed rate, then build-up with the well shut in.

A well of radius rw drains a closed circular layer of thickness h. The gas obeys

    -grad P = (viscosity / k) v + forchheimer density |v| v,
    porosity d(density)/dt + div(density v) = 0,    density = gamma P.

For the mass rate m, q = m / (2 pi h) and D = k P0 / (viscosity porosity), well-test theory gives

    P0^2 - Pw^2 = viscosity q / (gamma k) (ln(4 D t / rw^2) - 0.5772)
                  + 2 forchheimer q^2 / (gamma rw)

until the edge is felt. So Pw^2 against ln t is a line whose slope gives k. The second term, the
rate-dependent skin, shifts that line, and is gone as soon as the well is shut.

The demo reads both coefficients from these lines. It then fits them to a few noisy readings of
the Forchheimer test alone, by L-BFGS on the gradient of a model of one thin wedge.

    mpirun -n 2 python demos/gas_well_test.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from scipy.constants import R, bar, hour
from scipy.optimize import OptimizeResult, minimize

import dolfinx_hybrid as dh

GAS = dh.gas.IdealGas(molar_mass=0.016, viscosity=2e-5, temperature=360.0)
PERMEABILITY, POROSITY, P0 = 2e-14, 0.15, 200 * bar
BORE, EDGE, THICKNESS = 0.1, 1000.0, 10.0  # m
SHUT_IN, END = 24 * hour, 48 * hour
WEDGE = 0.01  # of a turn, on which the fit runs
NOISE, GUESS = 0.02 * bar, (5e-14, 3e9)  # of the gauge; of permeability and Forchheimer's term


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--rate", type=float, default=2.0, help="of the well, in kg/s (%(default)g)")
    add("--forchheimer", type=float, default=1e10, help="coefficient, in 1/m (%(default)g)")
    add("--rings", type=int, default=48, help="cells from the well to the edge (%(default)s)")
    add("--sectors", type=int, default=32, help="cells around the well (%(default)s)")
    add("--tolerance", type=float, default=2e-3, help="error of a time step (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if min(args.rate, args.forchheimer, args.rings, args.tolerance) <= 0 or args.sectors < 3:
        parser.error("all numbers must be positive, and --sectors at least 3")
    return args


def create_layer(comm: MPI.Comm, rings: int, sectors: int) -> mesh.Mesh:
    """A disc with a hole, whose cells grow in proportion to the radius."""
    turns = np.exp(2j * np.pi * np.arange(sectors) / sectors)
    z = np.outer(np.geomspace(BORE, EDGE, rings + 1), turns).ravel()
    here = np.arange(len(z)).reshape(-1, sectors)
    ahead = np.roll(here, -1, axis=1)
    cells = np.stack([here[:-1], here[1:], ahead[:-1], ahead[1:]], axis=-1).reshape(-1, 4)
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", "quadrilateral", 1, shape=(2,))
    return mesh.create_mesh(comm, cells[mine], element, np.column_stack([z.real, z.imag])[mine])


def simulate(msh: mesh.Mesh, forchheimer: float, args: argparse.Namespace, name: str) -> np.ndarray:
    """The time and the well's pressure after each step."""
    bore = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) < 1.001 * BORE)
    rate = fem.Constant(msh, args.rate / THICKNESS)  # a 2D mesh is one metre thick
    well = dh.RateBC(rate, bore)
    rock = dh.gas.Rock(PERMEABILITY, POROSITY, forchheimer)
    flow = dh.gas.GasFlow(msh, GAS, rock, initial_pressure=P0, bcs=[well])
    record, frames = [], np.arange(0, END + 1, 4 * hour)

    with dh.io.TimeSeries(args.output / f"gas_well_test_{name}.pvd", flow) as series:

        def observe(step: dh.gas.Step) -> None:
            record.append((step.time, flow.well_pressure(well)))
            if step.time in frames:
                series.write()

        series.write()
        flow.run(SHUT_IN, times=frames, on_step=observe, tolerance=args.tolerance)
        rate.value = 0.0
        flow.run(END, times=frames, on_step=observe, tolerance=args.tolerance)

    if msh.comm.rank == 0:
        produced, defect = THICKNESS * flow.ledger.outflows[0], THICKNESS * flow.ledger.defect
        print(
            f"Produced with {name}: {produced:.3f} kg in {len(record)} steps, defect {defect:.0e}"
        )
    return np.transpose(record)


def fit(times: np.ndarray, measured: np.ndarray, args: argparse.Namespace) -> np.ndarray:
    """The permeability and Forchheimer's coefficient that best explain the well's pressures."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, args.rings, 1, mesh.CellType.quadrilateral)
    bore = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    x = msh.geometry.x
    z = BORE * (EDGE / BORE) ** x[:, 0] * np.exp(2j * np.pi * WEDGE * x[:, 1])
    x[:, 0], x[:, 1] = z.real, z.imag
    # The pressure squared is nearly linear in these factors, on 1 / k and on the second term.
    factors, rate = fem.Constant(msh, np.ones(2)), fem.Constant(msh, 0.0)
    rock = dh.gas.Rock(GUESS[0] / factors[0], POROSITY, GUESS[1] * factors[1])
    well = dh.RateBC(rate * WEDGE / THICKNESS, bore)
    flow = dh.gas.GasFlow(msh, GAS, rock, initial_pressure=P0, bcs=[well], rtol=1e-6)

    scale = np.sum((P0 - measured) ** 2)  # so that the first step of L-BFGS is modest

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        factors.value = x
        with flow.record([factors]) as recording:  # goes back to the start
            for time, P in zip(times, measured, strict=True):
                rate.value = args.rate if time <= SHUT_IN else 0.0
                flow.run(time, tolerance=5 * args.tolerance, progress=False)
                recording.add(lambda f, P=P: ((f.well_pressure(well) ** 2 - P**2) / (2 * P)) ** 2)
        return recording.value / scale, recording.gradient()[0] / scale

    def stop_at_the_noise(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun * scale < 2 * NOISE**2 * len(times):
            raise StopIteration

    bounds, options = [(0.1, 6), (0, 10)], {"maxfun": 20, "ftol": 1e-7}
    found = minimize(
        objective, [1, 1], jac=True, bounds=bounds, callback=stop_at_the_noise, options=options
    )
    print(f"Runs for the fit:                  {found.nfev}")
    print(f"Misfit of the fit:                 {np.sqrt(found.fun * scale / len(times)):.0f} Pa")
    if found.fun * scale > 100 * NOISE**2 * len(times):
        print("The fit has failed: its misfit is far above the noise. Start from a nearer GUESS.")
    return np.array([GUESS[0] / found.x[0], GUESS[1] * found.x[1]])


def draw(path: Path, curves: dict[str, np.ndarray]) -> None:
    """Plot the whole test, and the drawdown against the logarithm of time."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    whole, drawdown = figure.subplots(1, 2)
    for name, (t, pressure) in curves.items():
        whole.plot(np.append(0, t) / hour, np.append(P0, pressure) / bar, label=name)
        flowing = (t > 1) & (t <= SHUT_IN)
        drawdown.semilogx(t[flowing] / hour, (pressure[flowing] / bar) ** 2)
    whole.set(xlabel="Time (h)", ylabel="Well pressure (bar)", title="Drawdown and build-up")
    drawdown.set(xlabel="Time (h)", ylabel="Well pressure squared (bar²)", title="Drawdown")
    whole.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Test the well without and with Forchheimer's term, and interpret the two curves."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    msh = create_layer(comm, args.rings, args.sectors)
    laws = {"Darcy": 0.0, "Forchheimer": args.forchheimer}
    curves = {name: simulate(msh, value, args, name) for name, value in laws.items()}
    if comm.rank != 0:
        return

    gamma, q = GAS.molar_mass / (R * GAS.temperature), args.rate / (2 * np.pi * THICKNESS)
    darcy, inertial = (np.interp(SHUT_IN, *curve) for curve in curves.values())
    t, pressure = curves["Forchheimer"]
    late = (t > SHUT_IN / 100) & (t <= SHUT_IN)
    slope = -np.polyfit(np.log(t[late]), pressure[late] ** 2, 1)[0]
    skin = (darcy**2 - inertial**2) * gamma * BORE / (2 * q**2)
    draw(args.output / "gas_well_test.png", curves)
    print(f"Flowing pressure with Darcy:       {darcy / bar:.2f} bar")
    print(f"Flowing pressure with Forchheimer: {inertial / bar:.2f} bar")
    print(f"Permeability from the slope:       {GAS.viscosity * q / (gamma * slope):.3e} m^2")
    print(f"Forchheimer term from the shift:   {skin:.3e} 1/m")
    wanted = np.array([0.1, 2, 24, 24.1, 26]) * hour
    read = np.searchsorted(t, wanted)
    noise = np.random.default_rng(0).normal(0, NOISE, len(read))
    permeability, forchheimer = fit(t[read], pressure[read] + noise, args)
    print(f"Permeability by gradient:          {permeability:.3e} m^2")
    print(f"Forchheimer term by gradient:      {forchheimer:.3e} 1/m")
    print(f"Wrote gas_well_test.png, and gas_well_test_*.pvd for ParaView, in {args.output}")


if __name__ == "__main__":
    main()
