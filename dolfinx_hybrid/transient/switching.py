"""Finds the time within a step at which a well changes control.

A well's margin, as in `Result.margins`, passes zero then, with a kink. So each secant joins two
points on one side where it can.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.solvers.limits import Control
from dolfinx_hybrid.transient.records import TimeLevel
from dolfinx_hybrid.transient.scheme import Attempt

_PRECISION = 1e-3  # of the step
_MAX_TRIALS = 8
_NOISE = 1e-6  # of the flow through all conditions


def switched(old: TimeLevel, new: TimeLevel) -> np.ndarray:
    """For each condition, whether its control differs. Before any solve, a well is on its rate."""
    before, after = np.nan_to_num(old.result.margins, nan=np.inf), new.result.margins
    is_clear = np.abs(after - before) > _NOISE * new.result.gross_flow
    return is_clear & ((before < 0) != (after < 0))


def passes_limit(comm: MPI.Comm, old: TimeLevel, attempt: Attempt) -> bool:
    """Whether the step ends with a well past its limit that was not so before. Collective."""
    before, after = old.state.hints.controls, attempt.stages[-1].level.state.hints.controls
    if before is None or after is None or np.isnan(old.result.margins).all():
        return False
    return anywhere(comm, (after == Control.BEYOND) & (before != Control.BEYOND))


def end_at_switch(
    past: Sequence[TimeLevel], whole: Attempt, attempt: Callable[[float], Attempt]
) -> Attempt:
    """The step, or a shorter one that ends just after its first change of control. Collective.

    Args:
        past: The accepted levels, up to the step's start.
        whole: The step.
        attempt: Solves one of another length.
    """
    start, best, precision = whole.start, whole, _PRECISION * whole.dt
    before, after = list(past[-2:]), [whole.stages[-1].level]
    for _ in range(_MAX_TRIALS):
        if not (wells := switched(start, after[-1])).any():
            return whole
        low, high = before[-1].time, after[-1].time
        sides = [side[-2:] for side in (before, after) if len(side) > 1]
        sides.sort(key=lambda pair: abs(pair[1].time - pair[0].time))
        roots = (_root(pair, wells) for pair in [*sides, [before[-1], after[-1]]])
        time = next((t for t in roots if low < t < high), low + 0.1 * (high - low))
        if high - low <= precision or (
            len(after) > 1 and high - _root(after[-2:], wells) <= precision
        ):
            break
        trial = attempt(min(time + precision / 2, high - precision / 2) - start.time)
        if switched(start, level := trial.stages[-1].level).any():
            best, after = trial, [*after, level]
        else:
            before.append(level)
    # So early a change is that of the data, which jumped at the start.
    return whole if best.dt <= 2 * precision else best


def _root(pair: Sequence[TimeLevel], wells: np.ndarray) -> float:
    """The earliest time at which the secant of one of these wells' margins is zero."""
    a, b = pair
    at_a, at_b = a.result.margins[wells], b.result.margins[wells]
    with np.errstate(all="ignore"):
        return float(np.min(b.time - at_b * (b.time - a.time) / (at_b - at_a)))
