"""Forchheimer flow on your own mesh, from one named boundary to another.

The velocity u and the pressure p satisfy

    (alpha + beta |u|) u + grad p = 0,    div u = 0,

with p = drop on the inlet, p = 0 on the outlet, and all other boundaries closed. In SI units,
alpha is viscosity / permeability, and beta is density times the Forchheimer coefficient.

    mpirun -n 2 python demos/from_gmsh.py channel.msh --inlet left --outlet right
"""

import argparse
import logging
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData

import dolfinx_hybrid as dh


def find_boundary(data: MeshData, name: str | None, option: str) -> np.ndarray:
    """The facets of a physical group. Collective."""
    topology = data.mesh.topology
    tags = {key: tag for key, (dim, tag) in data.physical_groups.items() if dim == topology.dim - 1}
    if not tags:
        raise ValueError(
            "The mesh has no groups of facets. In Gmsh, name the inlet and the outlet with "
            f"Physical {'Curve' if topology.dim == 2 else 'Surface'}."
        )
    if name not in tags:
        fault = "is needed" if name is None else f"{name!r} is not a group of facets"
        raise ValueError(f"{option} {fault}. The mesh has: {', '.join(map(repr, tags))}.")
    facets = data.facet_tags.find(tags[name])
    owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
    inside = np.setdiff1d(owned, mesh.exterior_facet_indices(topology))
    if data.mesh.comm.allreduce(len(inside)):
        raise ValueError(f"{option} {name!r} has facets inside the domain. Name a boundary.")
    return facets


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("mesh", type=Path, help="a Gmsh, XDMF, VTK, Abaqus, Medit, Exodus or MED file")
    add("--inlet", metavar="NAME", help="physical group; leave it out to see the names")
    add("--outlet", metavar="NAME", help="physical group")
    add("--alpha", type=float, default=1.0, help="Darcy resistance (%(default)g)")
    add("--beta", type=float, default=100.0, help="Forchheimer resistance (%(default)g)")
    add("--drop", type=float, default=1.0, help="pressure drop (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if args.alpha <= 0 or args.beta < 0:
        parser.error("--alpha must be positive, and --beta not negative")
    return args


def main() -> None:
    """Solve, report, and write a ParaView file and, in 2D, a picture."""
    args, comm = parse_arguments(), MPI.COMM_WORLD
    logging.basicConfig(format="%(message)s", stream=sys.stdout)
    logging.getLogger("dolfinx_hybrid").setLevel(logging.INFO)

    try:
        data = dh.io.read_mesh(args.mesh, comm)
        inlet = find_boundary(data, args.inlet, "--inlet")
        outlet = find_boundary(data, args.outlet, "--outlet")
        if data.physical_groups[args.inlet] == data.physical_groups[args.outlet]:
            raise ValueError("--inlet and --outlet are the same facets. Name two boundaries.")
    except (OSError, ValueError, ModuleNotFoundError) as error:
        sys.exit(str(error) if comm.rank == 0 else 1)

    msh = data.mesh
    problem = dh.HybridProblem(
        msh,
        G=dh.laws.forchheimer(fem.Constant(msh, args.alpha), fem.Constant(msh, args.beta)),
        bcs=[dh.PressureBC(args.drop, inlet), dh.PressureBC(0.0, outlet)],
    )
    solution = problem.solve()

    inflow, outflow = -solution.outflow(inlet), solution.outflow(outlet)
    written = [args.output / f"{args.mesh.stem}.pvd"]
    dh.io.write_solution(written[0], solution)
    if msh.geometry.dim == 2:
        written.append(written[0].with_suffix(".png"))
        dh.io.plot_solution(written[1], solution, title=args.mesh.name)
    if comm.rank == 0:
        print(f"Newton steps: {solution.newton_iterations}")
        print(f"Inflow:       {inflow:.8g}")
        print(f"Outflow:      {outflow:.8g}")
        print("Wrote", " and ".join(map(str, written)))


if __name__ == "__main__":
    main()
