"""A tracer carried by Forchheimer flow: this package's flux in an ordinary DOLFINx solve.

First the steady flow past a lens of tight rock, from left to right:

    (1 / k + 10 / sqrt(k) |u|) u + grad p = 0,    div u = 0.

Then the concentration c of a tracer that enters with c = 1, in rock of porosity phi:

    phi dc/dt + div(c u) = 0,

by upwind DG0 and implicit Euler. Since u balances mass in every cell, the scheme loses no tracer
and keeps c between 0 and 1. Time is counted in pore volumes injected.

    mpirun -n 2 python demos/transport.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hybrid as dh

POROSITY, LENGTH = 0.2, 2.0


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cells", type=int, default=48, help="squares across the flow (%(default)s)")
    add("--steps", type=int, default=60, help="time steps (%(default)s)")
    add("--volumes", type=float, default=0.6, help="pore volumes to inject (%(default)g)")
    add("--lens", type=float, default=0.01, help="permeability of the lens (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if min(args.cells, args.steps, args.volumes, args.lens) <= 0:
        parser.error("all numbers must be positive")
    return args


def main() -> None:
    """Solve for the flow, carry the tracer, and report its balance."""
    args, comm = parse_arguments(), MPI.COMM_WORLD

    # The flow, by dolfinx-hybrid.
    msh = mesh.create_rectangle(comm, [(0, 0), (LENGTH, 1)], (2 * args.cells, args.cells))
    inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], LENGTH))
    Q = fem.functionspace(msh, ("DG", 0))
    k = fem.Function(Q)
    k.interpolate(lambda x: np.where(np.hypot(x[0] - 0.7, x[1] - 0.45) < 0.25, args.lens, 1.0))
    flow = dh.HybridProblem(
        msh,
        G=dh.laws.forchheimer(1 / k, 10 / ufl.sqrt(k)),
        bcs=[dh.PressureBC(1.0, inlet), dh.PressureBC(0.0, outlet)],
    ).solve()
    u = flow.conforming_flux()  # an ordinary Function in RT, with one flux for each facet
    pore_volume = POROSITY * LENGTH
    dt = fem.Constant(msh, args.volumes * pore_volume / flow.outflow(outlet) / args.steps)

    # The transport, by DOLFINx alone.
    c, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    concentration = fem.Function(Q)
    normal_flux = ufl.dot(u, ufl.FacetNormal(msh))
    leaving, entering = ufl.max_value(normal_flux, 0), ufl.max_value(-normal_flux, 0)
    transport = LinearProblem(
        POROSITY * c * v / dt * ufl.dx
        + ufl.jump(leaving * c) * ufl.jump(v) * ufl.dS
        + leaving * c * v * ufl.ds,
        POROSITY * concentration * v / dt * ufl.dx + entering * v * ufl.ds,
        u=concentration,
        petsc_options_prefix="transport_",
        petsc_options={"ksp_rtol": 1e-12, "ksp_error_if_not_converged": True},
    )
    stored_form = fem.form(POROSITY * concentration * ufl.dx)
    produced_form = fem.form(dt * leaving * concentration * ufl.ds)

    produced = 0.0
    stem, fields = args.output / "transport", {"concentration": concentration}
    with dh.io.TimeSeries(f"{stem}.pvd", flow, fields=fields, reconstruct=False) as series:
        series.write(0.0)
        for step in range(1, args.steps + 1):
            transport.solve()
            produced += comm.allreduce(fem.assemble_scalar(produced_form))
            if step % 5 == 0 or step == args.steps:
                series.write(step * args.volumes / args.steps)
    dh.io.plot_solution(f"{stem}.png", flow, fields={"Concentration": concentration})

    stored = comm.allreduce(fem.assemble_scalar(stored_form))
    lowest = comm.allreduce(concentration.x.array.min(initial=np.inf), op=MPI.MIN)
    highest = comm.allreduce(concentration.x.array.max(initial=-np.inf), op=MPI.MAX)
    if comm.rank == 0:
        print(f"Injected:              {args.volumes:.8f} pore volumes")
        print(f"In the rock:           {stored / pore_volume:.8f}")
        print(f"Produced:              {produced / pore_volume:.8f}")
        print(f"Lowest concentration:  {lowest:.8f}")
        print(f"Highest concentration: {highest:.8f}")
        print(f"Wrote {stem}.png, and {stem}.pvd for ParaView")


if __name__ == "__main__":
    main()
