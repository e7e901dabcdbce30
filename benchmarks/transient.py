"""A well test on one layer of SPE10: 30 days of drawdown, then 10 of build-up.

Prints a line of JSON for each run. DOLFINX_HYBRID_DATA must name the folder with the field.

    python benchmarks/transient.py layers 1 36 50 85    # the work of `run`, and its error
    python benchmarks/transient.py gases 1              # ideal gas; methane; methane by a law in P
"""

import argparse
import json
import time
from typing import Any

import numpy as np
import problems
import ufl
from dolfinx import fem, mesh
from scipy.constants import day, foot, hour

import dolfinx_hybrid as dh

IDEAL, START, MILLIDARCY = dh.gas.IdealGas(0.016, 2e-5, 350), 200e5, 9.869e-16
TIMES = np.array([hour, day, 30 * day, 30 * day + hour, 31 * day, 40 * day])


def flow_in_pressure(msh: mesh.Mesh, gas: Any, rock: dh.gas.Rock, **options: Any) -> dh.Transient:
    """What `GasFlow` solves for a real gas, but with P itself as the unknown."""

    def G(u: Any, P: Any) -> Any:
        alpha = ufl.as_vector([gas.viscosity(P) / k for k in rock.permeability])
        return dh.laws.forchheimer(alpha, rock.forchheimer)(u, P) / gas.density(P)

    return dh.Transient(msh, G, lambda P: rock.porosity * gas.density(P), **options)


def well_test(layer: int, gas: Any = IDEAL, create: Any = dh.gas.GasFlow, **options: Any) -> dict:
    """The well's pressure at TIMES, and the work of `run` with these options."""
    msh = problems.spe10_mesh("hexahedron", (60, 220, 1))
    msh.geometry.x[:] *= foot
    field = np.load(problems.spe10_file())
    k = [
        dh.io.grid_to_cells(msh, field[n][layer - 1 : layer], axes="zyx")
        for n in ("kx", "ky", "kz")
    ]
    # In kg/s. A well in shale cannot deliver as much.
    drawn = 0.005 * min(1.0, float(field["kx"][layer - 1, 0, 0]))
    rate = fem.Constant(msh, drawn)
    facet = mesh.locate_entities_boundary(msh, 2, lambda x: (x[0] < 1e-6) & (x[1] < 3.1))
    rock, well = dh.gas.Rock(MILLIDARCY * ufl.as_vector(k), 0.2, 1e9), dh.RateBC(rate, facet)
    flow = create(msh, gas, rock, initial_pressure=START, bcs=[well])
    steps, pressures, began = [], [], time.perf_counter()
    for stop in TIMES:
        rate.value = drawn * (stop <= 30 * day)
        steps += flow.run(stop, **options)
        pressures.append(flow.well_pressure(well))
    return {
        "layer": layer,
        "seconds": round(time.perf_counter() - began, 2),
        "steps": len(steps),
        "newton": sum(step.newton_iterations for step in steps),
        "krylov": sum(step.linear_iterations for step in steps),
        "defect": abs(flow.ledger.defect) / flow.ledger.moved,
        "pressures": np.round(pressures).tolist(),
    }


def layers(layer: int) -> list[dict]:
    """The defaults. The error is over the greatest drawdown, against a far tighter tolerance."""
    result, exact = well_test(layer), np.array(well_test(layer, tolerance=1e-4)["pressures"])
    return [result | {"error": np.abs(result["pressures"] - exact).max() / (START - exact.min())}]


def gases(layer: int) -> list[dict]:
    """The same run with an ideal gas, and with a real one in two unknowns."""
    real = dh.gas.RealGas("Methane", 350)
    choices = {"ideal": (IDEAL,), "real": (real,), "real, in P": (real, flow_in_pressure)}
    return [{"gas": name} | well_test(layer, *choice) for name, choice in choices.items()]


if __name__ == "__main__":
    cases = {case.__name__: case for case in (layers, gases)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=cases)
    parser.add_argument("layer", type=int, nargs="*", default=[1], help="from 1 to 85")
    args = parser.parse_args()
    for layer in args.layer:
        for result in cases[args.case](layer):
            if problems.COMM.rank == 0:
                print(json.dumps(result), flush=True)
