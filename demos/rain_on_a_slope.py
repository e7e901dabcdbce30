"""Rain on a layered slope, by Richards' equation.

For the pressure head p, in m and days,

    u = -K mobility(p) (grad p + e_z),    d water_content(p) / dt + div u = 0.

Sandy loam lies over a band of clay loam, and that over loam. The whole surface is a seepage face
with rain: it takes the rain until it ponds, and where it is saturated it may give water back. At
first the water table is level with the foot of the slope. The rain perches on the band, and comes
out of the slope where the band meets it.

    mpirun -n 2 python demos/rain_on_a_slope.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

LENGTH, FOOT, CREST = 6.0, 0.5, 2.5  # m
BAND = (1.0, 1.5)  # the heights between which the clay loam lies
RAIN = 0.25  # m/day
# theta_r, theta_s, alpha (1/m), n and K (m/day), from the bottom up (Carsel and Parrish, 1988).
SOILS = np.array(
    [
        [0.078, 0.43, 3.6, 1.56, 0.2496],
        [0.095, 0.41, 1.9, 1.31, 0.0624],
        [0.065, 0.41, 7.5, 1.89, 1.061],
    ]
)


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--layers", type=int, default=5, help="of cells, in the band (%(default)s)")
    add("--days", type=float, default=0.9, help="of rain (%(default)g)")
    add("--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)")
    args = parser.parse_args()
    if min(args.layers, args.days) <= 0:
        parser.error("all numbers must be positive")
    return args


def create_slope(layers: int) -> mesh.Mesh:
    """A rectangle whose rows stay level, and shorten above the foot of the slope."""
    cells = (8 * layers, 5 * layers)
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (LENGTH, CREST)], cells)
    x, z, _ = msh.geometry.x.T
    x *= np.interp(z, [FOOT, CREST], [1, 0.5])
    return msh


def main() -> None:
    """Let it rain, and account for the water."""
    args = parse_arguments()
    msh = create_slope(args.layers)
    space = fem.functionspace(msh, ("DG", 0))
    *curve, conductivity = data = [fem.Function(space) for _ in range(5)]
    by_cell = SOILS[np.digitize(space.tabulate_dof_coordinates()[:, 1], BAND)]
    for function, values in zip(data, by_cell.T, strict=True):
        function.x.array[:] = values
    soil = dh.laws.van_genuchten(*curve)

    surface = mesh.locate_entities_boundary(
        msh, 1, lambda x: (x[1] > FOOT - 1e-9) & ((x[0] > 1e-9) | np.isclose(x[1], CREST))
    )
    # Rain is measured on level ground, so a slope catches the vertical part of its normal.
    rain = dh.SeepageBC(0, surface, flux=-RAIN * ufl.FacetNormal(msh)[1])
    flow = dh.Transient(
        msh,
        lambda u, p: u / conductivity + ufl.as_vector([0, 1]),
        soil.water_content,
        mobility=soil.mobility,
        initial_pressure=FOOT - ufl.SpatialCoordinate(msh)[1],
        bcs=[rain],
    )

    stem, steps = args.output / "rain_on_a_slope", []
    fields = {"Water content": soil.water_content(flow.pressure)}
    with dh.io.TimeSeries(f"{stem}.pvd", flow, fields=fields) as series:
        for time in np.linspace(0, args.days, 4):
            steps += flow.run(time)
            series.write()
    labels, title = ("Pressure head (m)", "Flux (m/day)"), f"After {args.days:g} days of rain"
    dh.io.plot_solution(f"{stem}.png", flow, fields=fields, labels=labels, title=title)

    heights = mesh.compute_midpoints(msh, 1, surface)[:, 1]
    spring = flow.outflow(surface[np.abs(heights - BAND[1] - 0.25 / args.layers) < 1e-6])
    if msh.comm.rank == 0:
        print(f"Time steps:   {len(steps)}")
        print(f"Newton steps: {sum(step.newton_iterations for step in steps)}")
        print(f"Rain:         {RAIN * LENGTH * args.days:.6f} m^2")
        print(f"Stored:       {flow.ledger.stored - flow.ledger.initial:.6f} m^2")
        print(f"Spring:       {spring:.6f} m^2/day, out of the facet above the band")
        print(f"Mass defect:  {flow.ledger.defect:.1e} m^2")
        print(f"Wrote {stem}.png, and {stem}.pvd for ParaView")


if __name__ == "__main__":
    main()
