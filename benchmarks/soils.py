"""Richards' equation on the field's standard problems, and on columns drawn at random.

    python benchmarks/soils.py standard [cell ...]
    python benchmarks/soils.py drawn [count [first seed]]

Lengths are in cm and times in days, unless a problem says otherwise. All options are the defaults.
"""

import sys
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

COMM = MPI.COMM_WORLD
type Soil = tuple[float, float, float, float, float]  # theta_r, theta_s, alpha, n, conductivity

# Carsel and Parrish (1988).
TEXTURES: dict[str, Soil] = {
    "sand": (0.045, 0.43, 0.145, 2.68, 712.8),
    "loamy sand": (0.057, 0.41, 0.124, 2.28, 350.2),
    "sandy loam": (0.065, 0.41, 0.075, 1.89, 106.1),
    "loam": (0.078, 0.43, 0.036, 1.56, 24.96),
    "silt": (0.034, 0.46, 0.016, 1.37, 6.0),
    "silt loam": (0.067, 0.45, 0.02, 1.41, 10.8),
    "sandy clay loam": (0.1, 0.39, 0.059, 1.48, 31.44),
    "clay loam": (0.095, 0.41, 0.019, 1.31, 6.24),
    "silty clay loam": (0.089, 0.43, 0.01, 1.23, 1.68),
    "sandy clay": (0.1, 0.38, 0.027, 1.23, 2.88),
    "silty clay": (0.07, 0.36, 0.005, 1.09, 0.48),
    "clay": (0.068, 0.38, 0.008, 1.09, 4.8),
}
# Vanderborght et al. (2005): each soil, and the depth of the front at some times.
FRONTS = {
    "sand": ((0.045, 0.43, 0.15, 3, 1000), {0.1: 42.8, 0.2: 84.9, 0.3: 126.9}),
    "clay": ((0.1, 0.4, 0.01, 1.1, 10), {0.1: 24.4, 0.2: 47.4, 0.5: 116.4}),
}


def side(msh: mesh.Mesh, axis: int, value: float) -> np.ndarray:
    """The boundary facets in a coordinate plane."""
    dim = msh.topology.dim - 1
    return mesh.locate_entities_boundary(msh, dim, lambda x: np.isclose(x[axis], value))


class Column:
    """One soil, or one over another, in `count` layers of `across` squares or cubes each way.

    Attributes:
        lowest, highest: Of the cells' pressures, over all steps.
    """

    def __init__(self, cell: str, height: float, count: int, *soils: Soil, across: int = 1) -> None:
        kind = mesh.CellType[cell]
        dim, width = mesh.cell_dim(kind), across * height / count
        corners = np.array([[0] * dim, [width] * (dim - 1) + [height]])
        create: Any = mesh.create_rectangle if dim == 2 else mesh.create_box
        self.mesh = msh = create(COMM, corners, [across] * (dim - 1) + [count], kind)
        space = fem.functionspace(msh, ("DG", 0))
        self.depths = height - space.tabulate_dof_coordinates()[:, dim - 1]
        *curve, conductivity = data = [fem.Function(space) for _ in range(5)]
        for function, upper, lower in zip(data, soils[0], soils[-1], strict=True):
            function.x.array[:] = np.where(self.depths < height / 2, upper, lower)
        self.soil, self.area = dh.laws.van_genuchten(*curve), width ** (dim - 1)
        self.G = lambda u, p: u / conductivity + ufl.unit_vector(dim - 1, dim)
        self.top, self.bottom = side(msh, dim - 1, height), side(msh, dim - 1, 0)
        self.drain = dh.RobinBC(lambda p: conductivity * self.soil.mobility(p), self.bottom)
        self.lowest, self.highest, self.newton_iterations = np.inf, -np.inf, 0

    def rain(self, rate: float) -> dh.SeepageBC:
        """What the soil cannot take runs off."""
        return dh.SeepageBC(0, self.top, flux=-rate)

    def start(self, head: Any, bcs: list[Any], **options: Any) -> "Column":
        """Set up the flow."""
        storage, options["mobility"] = self.soil.water_content, self.soil.mobility
        self.flow = dh.Transient(
            self.mesh, self.G, storage, initial_pressure=head, bcs=bcs, **options
        )
        return self

    def run(self, time: float) -> "Column":
        """Advance to this time."""

        def note(step: Any) -> None:
            heads = self.profile()[1]
            self.lowest, self.highest = min(self.lowest, *heads), max(self.highest, *heads)
            self.newton_iterations += step.newton_iterations

        self.flow.run(time, on_step=note, progress=False)
        return self

    def profile(self) -> np.ndarray:
        """The depths and the heads of all cells, from the top down."""
        owned = self.flow.pressure.x.index_map.size_local
        rows = np.hstack(
            COMM.allgather(np.array([self.depths, self.flow.pressure.x.array])[:, :owned])
        )
        return rows[:, np.argsort(rows[0], kind="stable")]

    @property
    def uptake(self) -> float:
        """The water gained, as a depth."""
        return (self.flow.ledger.stored - self.flow.ledger.initial) / self.area


def celia(cell: str, count: int) -> Column:
    """Celia et al. (1990), in cm and s. In a day 4.12 cm enter."""
    column = Column(cell, 100, count, (0.102, 0.368, 0.0335, 2, 0.00922))
    bcs = [dh.PressureBC(-75, column.top), dh.PressureBC(-1000, column.bottom)]
    return column.start(-1000, bcs).run(86400)


def vanderborght(cell: str, name: str, times: Any, height: int = 200) -> list[float]:
    """The depths at which the water content is halfway between the initial one and the top's."""
    soil, fronts = FRONTS[name][0], []
    column, curve = Column(cell, height, height, soil), dh.laws.van_genuchten(*soil[:4])
    column.start(-400, [column.rain(100), column.drain])
    for time in times:
        depths, heads = column.run(time).profile()
        contents = curve.water_content(heads)
        halfway = (contents[0] + curve.water_content(-400)) / 2
        pair = np.argmax(contents < halfway) - np.arange(2)
        fronts.append(float(np.interp(halfway, contents[pair], depths[pair])))
    return fronts


def tracy(cell: str, count: int, times: Any = (5e4, 1e5, np.inf)) -> list[float]:
    """Tracy (2006), in m and s. The head at the centre is -9.079981, -4.881992 and -2.340242."""
    size, alpha = 15.24, 0.328
    msh = mesh.create_rectangle(COMM, [(0, 0), (size, size)], (count, count), mesh.CellType[cell])
    dry, x = np.exp(-alpha * size), ufl.SpatialCoordinate(msh)
    wet = ufl.ln(dry + (1 - dry) * ufl.sin(np.pi * x[0] / size)) / alpha
    walls = np.concatenate([side(msh, 0, 0), side(msh, 0, size), side(msh, 1, 0)])
    flow = dh.Transient(
        msh,
        lambda u, p: u / 1e-5 + ufl.unit_vector(1, 2),
        lambda p: 0.15 + 0.3 * ufl.exp(alpha * p),
        mobility=lambda p: ufl.exp(alpha * p),
        initial_pressure=-size,
        bcs=[dh.PressureBC(wet, side(msh, 1, size)), dh.PressureBC(-size, walls)],
    )
    heads = []
    for time in times:
        flow.run(time, progress=False) if time < np.inf else flow.solve_steady()
        heads.append(float(flow.pressure_at([[size / 2, size / 2]])[0]))
    return heads


def dam(cell: str, count: int, alpha: float = 100.0, **options: Any) -> tuple[float, float, int]:
    """The discharge of a rectangular dam, the top of its seepage face, and the Newton steps.

    As alpha grows, the first two tend to 0.75 and 0.662382 (Polubarinova-Kochina).
    """
    msh = mesh.create_rectangle(COMM, [(0, 0), (0.5, 1)], (count // 2, count), mesh.CellType[cell])
    z, upstream, downstream = ufl.SpatialCoordinate(msh)[1], side(msh, 0, 0), side(msh, 0, 0.5)
    is_wet = mesh.compute_midpoints(msh, 1, downstream)[:, 1] < 0.5
    face = downstream[~is_wet]
    solution = dh.HybridProblem(
        msh,
        lambda u, p: u + ufl.unit_vector(1, 2),
        mobility=dh.laws.van_genuchten(0, 0.4, alpha, 3).mobility,
        bcs=[
            dh.PressureBC(1 - z, upstream),
            dh.PressureBC(0.5 - z, downstream[is_wet]),
            dh.SeepageBC(0, face),
        ],
        **options,
    ).solve()
    heights, top = mesh.compute_midpoints(msh, 1, face)[:, 1], 0.5
    while solution.outflow(face[heights > top]) > 1e-6:
        top += 1 / count
    return -solution.outflow(upstream), top, solution.newton_iterations


def drawn(seed: int) -> tuple[Column, float]:
    """Rain on one or two soils of the table, and the time in which it might fill the column."""
    rng, table = np.random.default_rng(seed), list(TEXTURES.values())
    soils = [table[i] for i in rng.integers(len(table), size=rng.integers(1, 3))]
    cell, count = rng.choice(["triangle", "quadrilateral"]), int(rng.choice([4, 6, 8]))
    height, rate = count * rng.choice([1, 2.5, 10]), 10 ** rng.uniform(-0.5, 2.5)
    column = Column(cell, height, count, *soils, across=int(rng.integers(1, 3)))
    below = [[column.drain], [dh.SeepageBC(0, column.bottom)], []][rng.integers(3)]
    column.start(-(10 ** rng.uniform(1, np.log10(15000))), [column.rain(rate), *below])
    return column, rng.uniform(0.3, 1.5) * 0.3 * height / min(rate, 3 * soils[0][4])


def report(*words: Any) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(*words, flush=True)


def run_standard(*cells: str) -> None:
    """Print each problem's figures."""
    for cell in cells or ("triangle", "quadrilateral"):
        for count in (40, 400):
            c = celia(cell, count)
            report(
                cell,
                f"Celia, {count}: {c.uptake:.3f} cm, lowest head {c.lowest:.2f},",
                c.newton_iterations,
                "Newton steps",
            )
        for name, (_, fronts) in FRONTS.items():
            report(
                cell, name, np.round(vanderborght(cell, name, fronts), 1), "for", *fronts.values()
            )
        if cell in ("triangle", "quadrilateral"):
            for count in (10, 20, 40):
                report(cell, f"Tracy, {count}:", np.round(tracy(cell, count), 4))
            report(
                cell,
                "dam: discharge {:.4f}, face to {:.3f}, {} Newton steps".format(*dam(cell, 40)),
            )


def run_drawn(count: Any = 200, first: Any = 0) -> None:
    """A run fails if it stops, or if its ledger is off by 1e-8 of the water in it."""
    failed = []
    for seed in range(int(first), int(first) + int(count)):
        column, time = drawn(seed)
        try:
            ledger = column.run(time).flow.ledger
            if not abs(ledger.defect) <= 1e-8 * ledger.stored:
                raise dh.ConvergenceError(f"The ledger is off by {ledger.defect:.3g}.")
            report(f"Seed {seed}: {column.newton_iterations} Newton steps")
        except (dh.ConvergenceError, dh.IllPosedError) as error:
            failed.append(seed)
            report(f"Seed {seed} FAILS: {error}")
    report(f"{len(failed)} of {count} runs failed", *failed)


if __name__ == "__main__":
    commands: dict[str, Any] = {"standard": run_standard, "drawn": run_drawn}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
