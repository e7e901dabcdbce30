"""Forchheimer flow of a dense gas through a layer of heterogeneous rock.

The velocity u and the pressure p satisfy

    (viscosity / k + c density / sqrt(k) |u|) u + grad p = 0,    div u = 0

in a layer of 2200 ft by 1200 ft, with a pressure drop from left to right and closed sides.
The permeability k is a generated log-normal field, or a layer of model 2 of the Tenth SPE
Comparative Solution Project, whose long side is then laid along x. With c = 0 this is Darcy flow.

    mpirun -n 2 python demos/heterogeneous_flow.py
    mpirun -n 2 python demos/heterogeneous_flow.py --permeability spe_perm.dat --layer 36
"""

import argparse
import logging
import sys
from pathlib import Path
from zipfile import BadZipFile

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

import dolfinx_hybrid as dh

FOOT, MILLIDARCY = 0.3048, 9.869233e-16  # in m and m^2
LENGTH, WIDTH = 2200 * FOOT, 1200 * FOOT
VISCOSITY, DENSITY = 2e-5, 200.0  # in Pa s and kg/m^3, both taken as constant
SPE10_SHAPE = (85, 220, 60)  # layer, long side, short side


def generate_permeability(cells: int, seed: int) -> np.ndarray:
    """A log-normal field in mD, indexed [x, y], with streaks along the flow."""
    noise = np.random.default_rng(seed).standard_normal((cells, max(2, cells * 6 // 11)))
    coarse = gaussian_filter(noise, (cells / 28, cells / 70))
    fine = gaussian_filter(noise[::-1], (cells / 100, cells / 250))
    field = coarse / coarse.std() + 0.5 * fine / fine.std()
    return 500 * np.exp(1.5 * (field - field.mean()) / field.std())


def read_spe10(path: Path, layer: int, comm: MPI.Comm) -> np.ndarray:
    """One layer of kx in mD, indexed [long side, short side]."""
    if path.suffix != ".npz":
        return dh.io.read_numbers(path, comm, (3, *SPE10_SHAPE))[0, layer - 1]
    with np.load(path) as arrays:
        kx = arrays.get("kx")
    if np.shape(kx) != SPE10_SHAPE:
        raise ValueError(f"{path} must hold an array 'kx' of shape {SPE10_SHAPE}.")
    return kx[layer - 1]


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--permeability", type=Path, metavar="FILE", help="SPE10's spe_perm.dat, or an .npz of kx")
    add("--layer", type=int, metavar="N", help="layer of that file, from 1 to 85")
    add("--cells", type=int, default=264, help="columns of the generated field (%(default)s)")
    add("--seed", type=int, default=3, help="of the generated field (%(default)s)")
    add("--drop", type=float, default=5e6, help="pressure drop in Pa (%(default)g)")
    add("--inertia", type=float, default=35.0, help="the coefficient c (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if (args.permeability is None) != (args.layer is None):
        parser.error("--permeability and --layer go together")
    if args.layer is not None and not 1 <= args.layer <= SPE10_SHAPE[0]:
        parser.error("--layer must be from 1 to 85")
    if args.cells < 2 or args.drop <= 0 or args.inertia < 0:
        parser.error("--cells must be at least 2, --drop positive, and --inertia not negative")
    return args


def main() -> None:
    """Solve, report, and write a picture and a ParaView file."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    logging.basicConfig(format="%(message)s", stream=sys.stdout)
    logging.getLogger("dolfinx_hybrid").setLevel(logging.INFO)

    try:
        if args.permeability:
            grid = read_spe10(args.permeability, args.layer, comm)
        else:
            grid = generate_permeability(args.cells, args.seed)
        if not np.all(grid > 0):
            raise ValueError("The permeability must be positive everywhere in the layer.")
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        sys.exit(f"Cannot use {args.permeability}: {error}" if comm.rank == 0 else 1)

    # Two triangles for each box of the grid.
    msh = mesh.create_rectangle(comm, [(0, 0), (LENGTH, WIDTH)], grid.shape)
    inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], LENGTH))
    k = dh.io.grid_to_cells(msh, grid * MILLIDARCY, axes="xy")

    # A Constant, so that another value needs no new kernel.
    c = fem.Constant(msh, args.inertia)
    problem = dh.HybridProblem(
        msh,
        G=lambda u, p: (VISCOSITY / k + c * DENSITY * ufl.sqrt(ufl.dot(u, u) / k)) * u,
        bcs=[dh.PressureBC(args.drop, inlet), dh.PressureBC(0.0, outlet)],
    )
    solution = problem.solve()

    inflow, outflow = -solution.outflow(inlet), solution.outflow(outlet)
    defect = solution.mass_defect()
    apparent = outflow * VISCOSITY * LENGTH / (args.drop * WIDTH) / MILLIDARCY
    stem = args.output / "heterogeneous_flow"
    fields = {"permeability_mD": k / MILLIDARCY}
    dh.io.write_solution(f"{stem}.pvd", solution, fields=fields)
    dh.io.plot_solution(
        f"{stem}.png",
        solution,
        fields={"Permeability (mD)": k / MILLIDARCY},
        log_scale=["Permeability (mD)"],
        labels=("Pressure (Pa)", "Speed (m/s)"),
    )
    if comm.rank == 0:
        print(f"Cells:                  {2 * grid.size}")
        print(f"Newton steps:           {solution.newton_iterations}")
        print(f"Outflow:                {outflow:.8g} m^2/s")
        print(f"Apparent permeability:  {apparent:.8g} mD")
        print(f"Inflow less outflow:    {(inflow - outflow) / outflow:.1e} of the outflow")
        print(f"Largest cell imbalance: {defect / outflow:.1e} of the outflow")
        print(f"Wrote {stem}.png, and {stem}.pvd for ParaView")


if __name__ == "__main__":
    main()
