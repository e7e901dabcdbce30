"""One implicit Euler step of the user's length."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.solvers.solver import Request
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.estimate import after_step
from dolfinx_hybrid.transient.records import Snapshot, TimeLevel
from dolfinx_hybrid.transient.scheme import EULER, Attempt, extrapolation_weights, update_ledger

_MOST_LEVELS = 6
_MOST_GROWTH = 2.0
_GAIN = 0.7  # by which one more level must cut the error


def euler_step(equations: Equations, old: Snapshot, dt: float) -> tuple[Snapshot, Attempt]:
    """Newton's method starts from an extrapolation, or else from the old state. Collective."""
    attempt, past = Attempt(old.now, old.now.time + dt, dt, EULER), (*old.before, old.now)
    if guess := _extrapolated(equations, past, attempt.end):
        with suppress(ConvergenceError, IllPosedError):
            attempt = attempt.with_next_stage(equations, guess, Request(persists=False))
    if not attempt.stages:
        attempt = attempt.with_next_stage(equations, old.now.state)
    level, ledger = attempt.stages[-1].level, update_ledger(equations, old.ledger, attempt)
    scale = after_step(equations, old.scale, attempt)
    return Snapshot((level,), ledger, scale, dt, past[1 - _MOST_LEVELS :]), attempt


def _extrapolated(equations: Equations, levels: Sequence[TimeLevel], time: float) -> State | None:
    """By the polynomial of the degree that best predicted the last level.

    Returns:
        None if that degree is zero, as after a jump in the data.
    """
    *earlier, last = levels
    if not earlier or time - last.time > _MOST_GROWTH * (last.time - earlier[-1].time):
        return None
    count, least = 1, np.inf
    for n in range(1, len(earlier) + 1):
        pairs = zip(extrapolation_weights(earlier[-n:], last.time), earlier[-n:], strict=True)
        miss = sum(w * (level.state.pressures - last.state.pressures) for w, level in pairs)
        if not (error := equations.greatest(np.abs(miss))) < _GAIN * least:
            break
        count, least = n, error
    if count == 1:
        return None
    used = levels[-count:]
    return State.combine(extrapolation_weights(used, time), [level.state for level in used])
