"""Prints the tables of docs/wells.md and docs/gas.md, from the problems that the tests solve.

python tests/accuracy_tables.py wells | gas | overshoot
"""

import itertools
import sys
import warnings

import numpy as np
import ufl
from common import CELLS, ends, integral, largest, unit_mesh
from dolfinx import fem
from gas import test_cases as gas
from gas.test_gas_with_wells import real_gas_square
from radial_flow import box, delaunay, drawdown_error

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, Rock


def report(name, *shares):
    print(f"{name}:", ", ".join(f"{100 * share:.2g} %" for share in shares), flush=True)


def wells():
    rng = np.random.default_rng(0)

    def worst(msh, points, radii=(0.01, 0.1)):
        errors = []
        for at, radius in itertools.product(points, radii):
            path, walls = ([(*at, -5), (*at, 5)], 2) if msh.topology.dim == 3 else (at, None)
            errors.append(abs(drawdown_error(msh, path, radius, 50, walls=walls)))
        return max(errors)

    def boxes(*counts):
        cell = "hexahedron" if len(counts) == 3 else "quadrilateral"
        return box(cell, (100, 100, 10)[: len(counts)], counts)

    def anywhere(count):
        return rng.uniform(-5, 5, (count, 2))

    odd = [(11, 11), (11, 33), (11, 87), (11, 11, 2), (11, 87, 2)]
    even = [(12, 12), (12, 96), (12, 12, 2), (12, 96, 2)]
    report("Boxes, centre or vertex", max(worst(boxes(*n), [(0, 0)]) for n in odd + even))
    report("Boxes, anywhere", max(worst(boxes(*n), anywhere(3)) for n in odd))
    report("Rectangles, 5 across", worst(boxes(5, 40), [(9.9, 0.01)]))
    report("The same, radius 0.5", worst(boxes(5, 40), [(9.9, 0.01)], [0.5]))
    for n, count in (30, 10), (8, 60):
        meshes = (delaunay((100, 100), (n, n), seed) for seed in range(count))
        report(f"Triangles, {n} across", max(worst(msh, anywhere(3)) for msh in meshes))
    meshes = (delaunay((100, 100, 10), (n, n, 2), seed) for n in (8, 16) for seed in range(4))
    report("Tetrahedra", max(worst(msh, anywhere(2)) for msh in meshes))
    for n in (11, 20, 21, 40):
        print(f"Real-gas square, {n} across; bar off:", np.round(real_gas_square(n), 3), flush=True)


def barenblatt(cell, n):
    """The error in L1, and the share of the mass that is negative."""
    c, msh = gas.K / (2 * gas.VISCOSITY * gas.POROSITY), unit_mesh(cell, n)
    x, t = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1e-8 / c)
    exact = ufl.max_value(0, 100 - ufl.dot(x, x) / (16 * ufl.sqrt(c * t))) / ufl.sqrt(c * t)
    flow = GasFlow(msh, gas.METHANE, gas.SAND, initial_pressure=exact, time=t)
    flow.run(4e-8 / c)
    negative = integral(msh, gas.POROSITY * gas.GAMMA * flow.pressure) / flow.mass() - 1
    return integral(msh, abs(flow.pressure - exact)) / integral(msh, exact), negative


def radial_well(cell):
    """The errors of the rate under pressure control, and of the drawdown under rate control."""
    (msh, bore, rim), q, inertia, far = gas.sector(cell, 160), 0.04, 2e10, 200e5
    drop = gas.VISCOSITY / gas.K * q * np.log(1000) + inertia * q**2 * (1 / 0.1 - 1 / 100)
    flowing, rate = np.sqrt(far**2 - 2 / gas.GAMMA * drop), q * np.pi / 32
    rock = Rock(gas.K, gas.POROSITY, inertia)
    by_pressure, by_rate = (
        GasFlow(msh, gas.METHANE, rock, initial_pressure=far, bcs=[well, dh.PressureBC(far, rim)])
        for well in (dh.PressureBC(flowing, bore), dh.RateBC(rate, bore))
    )
    by_pressure.solve_steady()
    by_rate.solve_steady()
    drawdown = (far - by_rate.well_pressure(bore)) / (far - flowing)
    return abs(by_pressure.outflow(bore) / rate - 1), abs(drawdown - 1)


def accuracy():
    def marched(cell, n, steps):
        flow = gas.march(gas.kidder(gas.strip(cell, n)), gas.KIDDER_END, steps)
        return abs(gas.kidder_error(flow, n))

    report("Kidder, n = 16, 32, 64", *(marched("triangle", n, n) for n in (16, 32, 64)))
    report("Kidder, 8, 16, 32 steps", *(marched("quadrilateral", 400, n) for n in (8, 16, 32)))
    flow = gas.kidder(gas.strip("triangle", 40))
    report(f"Kidder, run of {len(flow.run(gas.KIDDER_END))} steps", abs(gas.kidder_error(flow, 40)))
    print(f"Kidder, order of run: {gas.kidder_order():.2f}")
    for n in (16, 32, 64):
        report(f"Barenblatt, n = {n}; error and negative mass", *barenblatt("triangle", n))
    for cell in ("triangle", "quadrilateral", "hexahedron"):
        report(f"Radial well, {cell}; rate and drawdown", *radial_well(cell))
    msh, rock = gas.strip("quadrilateral", 50), Rock(gas.K, gas.POROSITY, klinkenberg=2e5)
    flow = GasFlow(msh, gas.METHANE, rock, initial_pressure=1e5, bcs=(bcs := ends(msh, 3e5, 0)))
    flow.solve_steady()
    exact = gas.GAMMA * gas.K * (1 + 2e5 / 1.5e5) * 3e5**2 / (2 * gas.VISCOSITY)
    report("Klinkenberg's core, into vacuum", 50 * flow.outflow(bcs[1]) / exact - 1)


def overshoot(n=8):
    drop = gas.P0 * (1 - 0.5**0.5)
    for cell in CELLS:
        msh, found = unit_mesh(cell, n), []
        for factor in (0.001, 0.01, 0.1, 0.3, 1, 2):
            flow, highest = gas.kidder(msh), gas.P0
            for _ in range(12):
                flow.step(factor / (6 * gas.D * n**2))
                highest = max(highest, largest(flow.pressure.x.array))
            found.append(round((highest - gas.P0) / drop, 3))
        report(cell, *found)


if __name__ == "__main__":
    tables = {"wells": wells, "gas": accuracy, "overshoot": overshoot}
    if len(sys.argv) != 2 or sys.argv[1] not in tables:
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", ".*undershoot or overshoot")
    tables[sys.argv[1]]()
