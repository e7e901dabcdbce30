"""A start for Newton's method from the levels that equal or slowly growing steps have left."""

from collections.abc import Sequence

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import TimeLevel
from dolfinx_hybrid.transient.scheme import extrapolation_weights

MOST_LEVELS = 6
_MOST_GROWTH = 2.0
_GAIN = 0.7  # by which one more level must cut the error


def extrapolated(equations: Equations, levels: Sequence[TimeLevel], time: float) -> State | None:
    """By the polynomial of the degree that best foretold the last level. Collective.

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
