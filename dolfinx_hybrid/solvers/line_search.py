"""Ways to shorten a Newton step."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import Point
from dolfinx_hybrid.mesh.exchange import reduced

_MAX_TRIALS = 40
_MAX_CHANGE = 2.0  # of the resistance's logarithm


def search_line(remaining: Callable[[float], float]) -> float:
    """A step length in (0, 1], which is the last one that `remaining` was called with.

    Args:
        remaining: The slope `residual . step` at a length, as a share of that at the start. It
            falls along the step, as the condensed problem minimises a convex energy, and its
            root is the best length. It raises ConvergenceError where a cell fails.
    """
    short_of, beyond, length = 0.0, 1.0, 1.0
    at_short, at_beyond = 1.0, math.nan
    failure = None
    for trial in range(_MAX_TRIALS):
        try:
            share = remaining(length)
        except ConvergenceError as error:
            failure, share = str(error), math.nan
        else:
            is_bracketed = short_of > 0.8 * beyond or (length == 1 and share > 0)
            is_noise = trial >= _MAX_TRIALS // 2  # the slopes are round-off: leave it to the SNES
            if abs(share) <= 0.5 or is_bracketed or is_noise or (failure and share > 0):
                return length
        if share > 0:
            short_of, at_short = length, share
        else:
            beyond, at_beyond = length, share
        secant = at_short / (at_short - at_beyond) if math.isfinite(at_beyond) else 0.25
        length = short_of + (beyond - short_of) * min(max(secant, 0.1), 0.9)
    raise ConvergenceError(failure)


def limited_step(system: System, state: State, diagonal: Any, step: np.ndarray) -> np.ndarray:
    """The step, each entry cut to what the mobility allows (`template/moves.h`). Collective."""
    d, numbering = system.discretisation, system.discretisation.numbering
    moves = _moves(system, step)
    point = Point(state.high, state.low, state.cells)
    shares = d.kernel.limit_moves(system.cells(), point, system.regularisation, diagonal, moves)
    np.minimum.at(shares, numbering.leaders, shares[numbering.tied])
    return step * -numbering.exchange.agree(-shares, MPI.MAX)[: len(step)]


def trusted_length(system: System, state: State, speed: float, step: np.ndarray) -> float:
    """The share of a step over which no cell's resistance changes much through p. Collective.

    Where the resistance depends on p there is no energy to search on. Steps this short follow the
    path on which the residual shrinks in proportion, as far as a conductivity like exp(p) needs.
    """
    d, p, count = system.discretisation, state.mean_pressures, state.num_pressures
    moves = _moves(system, step)[d.numbering.cell_dofs]
    if d.law.has_storage and not d.numbering.with_cells:  # which holds p back from its facets
        point = Point(state.high, state.low, state.cells)
        local = d.kernel.local_derivatives(system.cells(), point, system.regularisation)
        follows = local.inverse[:, -count:] @ local.by_multipliers
        moves = np.einsum("cim,cm->ci", follows, moves[: len(follows)])[d.grid.cells]
    moves = np.abs(moves).max(axis=1, initial=0.0)
    delta = 1e-6 * np.abs(p) + 1e-9 * moves
    with np.errstate(all="ignore"):
        below, above = (
            d.law.resistance(speed, p + sign * delta, system.data.parameters) for sign in (-1, 1)
        )
        changes = np.nan_to_num(np.abs(np.log(above / below)) * moves / (2 * delta), posinf=0.0)
    return _MAX_CHANGE / float(reduced(d.comm, changes.max(initial=_MAX_CHANGE), MPI.MAX))


def _moves(system: System, step: np.ndarray) -> np.ndarray:
    """How each slot changes if the step is subtracted."""
    numbering = system.discretisation.numbering
    moves = np.zeros(numbering.size)
    moves[: len(step)] = -step
    moves[system.held] = 0
    numbering.exchange.update_ghosts(moves)
    moves[numbering.tied] = moves[numbering.leaders]
    return moves
