"""Time a gradient against the solve or the run that it differentiates, and print one line of JSON.

The solve runs from a ready mesh to a ready solution, and the gradient from there to a Function.
The control is a value in each cell. `gradient_costs.py` calls this.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import channel
import numpy as np
import problems
import ufl
from dolfinx import fem
from output import timed
from problems import COMM

import dolfinx_hybrid as dh

GAUGES = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))


def steady(n: int, functional: str) -> dict:
    """The 2D channel, by its Darcy resistance. `along` is the derivative as all of that grows."""
    msh = problems.unit_mesh(2, n)

    def solve() -> tuple[Any, ...]:
        alpha, beta = problems.channel_fields(msh, 100.0)
        bcs = [dh.PressureBC(1.0 - x, problems.side(msh, 0, x)) for x in (0, 1)]
        problem = dh.HybridProblem(msh, dh.laws.forchheimer(alpha, beta), bcs=bcs)
        return problem, problem.solve(), alpha

    def at_gauges(solution: dh.Solution) -> float:
        return np.sum((solution.pressure_at(GAUGES) - (1 - GAUGES[:, 0])) ** 2)

    forward, (problem, solution, alpha) = timed(solve)
    if functional == "gauges":
        misfit = at_gauges
        misfit(solution)  # an optimiser needs the value anyway, which finds the gauges' cells
    else:
        misfit = (solution.p - 1 + ufl.SpatialCoordinate(msh)[0]) ** 2 * ufl.dx
    seconds, (derivative,) = timed(lambda: problem.gradient(misfit, [alpha]))
    owned = slice(alpha.x.index_map.size_local)
    along = COMM.allreduce(derivative.x.array[owned] @ alpha.x.array[owned])
    return {"forward": forward, "seconds": seconds, "along": along}


def transient(n: int, rtol: float, memory: float) -> dict:
    """Methane is drawn from one side of a square of 1 km, and read by the gauges on ten days."""
    msh = problems.unit_mesh(2, n)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: 1e-13 / channel.alpha(x, 2))
    well = dh.RateBC(0.5, problems.side(msh, 0, 0))
    msh.geometry.x[:] *= 1000
    gas, rock = dh.gas.IdealGas(0.016, 2e-5, 360.0), dh.gas.Rock(k, 0.15, 1e9)

    def misfit(flow: Any) -> float:
        return np.sum((flow.pressure_at(1000 * GAUGES) / 2e7 - 0.9) ** 2)

    def run(flow: dh.Transient, observe: Callable[[], Any]) -> int:
        steps = 0
        for day in range(1, 11):
            steps += len(flow.run(86400.0 * day))
            observe()
        return steps

    def create() -> dh.Transient:
        return dh.gas.GasFlow(msh, gas, rock, initial_pressure=2e7, bcs=[well], rtol=rtol)

    def record() -> Any:
        with (flow := create()).record([k], memory=memory) as recording:
            run(flow, lambda: recording.add(misfit))
        return recording

    plain, steps = timed(lambda: run(flow := create(), lambda: misfit(flow)))
    forward, recording = timed(record)
    seconds, (derivative,) = timed(recording.gradient)
    owned = slice(k.x.index_map.size_local)
    along = COMM.allreduce(derivative.x.array[owned] @ k.x.array[owned])
    return {"plain": plain, "forward": forward, "seconds": seconds, "steps": steps, "along": along}


def main() -> None:
    """Run a case on a small mesh, which compiles all that it needs, and then at its size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("gauges", "form", "transient"))
    parser.add_argument("-n", type=int, default=500, help="squares a side")
    parser.add_argument("--rtol", type=float, default=1e-10, help="of the transient flow")
    parser.add_argument("--memory", type=float, default=1e9, help="of its recording")
    args = parser.parse_args()
    for n in (4, args.n):
        is_steady = args.case != "transient"
        result = steady(n, args.case) if is_steady else transient(n, args.rtol, args.memory)
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
