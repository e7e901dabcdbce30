"""A slower way to a solution with a mobility, for when Newton's method fails from its start.

Where the mobility vanishes, the Jacobian says nothing about where the fluid will go. With a floor
added to the mobility that is as high as its greatest value, the problem is nearly linear. The floor
is then lowered by decades, and each solution starts the next solve.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.result import Result
from dolfinx_hybrid.solvers.start import starting_state

_RTOL = 1e-3  # of the solves on the way
_MAX_SOLVES = 40
_LEAST_DECADES = 0.1  # by which the floor is lowered
_NEGLIGIBLE_DECADES = 30  # below the first floor, from where the next solve has none


def lower_the_floor(
    d: Discretisation,
    data: Data,
    start: State | None,
    solve: Callable[[Data, State | None, float | None], Result],
) -> Result | None:
    """The solution without a floor, or None if this fails too. Collective.

    `solve` takes data, a start and a tolerance, which is None for the one that was asked for.
    """
    state = starting_state(d, data, start)
    pressures = np.append(state.high, data.limits.limit)
    highest = reduced(d.comm, pressures.max(initial=-np.inf), MPI.MAX)
    wettest = np.max(d.law.mobility(highest, data.parameters), initial=0.0)
    # A medium that is dry throughout gives no scale. A relative mobility is about one.
    first = float(reduced(d.comm, wettest, MPI.MAX)) or 1.0
    reached, decades = None, 1.0
    for _ in range(_MAX_SOLVES):
        depth = 0.0 if reached is None else reached + decades
        is_last = depth > _NEGLIGIBLE_DECADES
        floor = 0.0 if is_last else first * 10**-depth
        log(d.comm, logging.INFO, "Solving with %.3g added to the mobility", floor)
        raised = replace(data, parameters=data.parameters | {d.law.mobility_floor: floor})
        try:
            result = solve(raised, start, None if is_last else _RTOL)
        except ConvergenceError:
            if reached is None or (decades := decades / 3) < _LEAST_DECADES:
                return None
            continue
        if is_last:
            return result
        start, reached, decades = result.state, depth, 1.5 * decades
    return None
