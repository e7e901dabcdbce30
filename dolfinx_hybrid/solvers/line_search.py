"""The global line search."""

import math
from collections.abc import Callable

from dolfinx_hybrid.errors import ConvergenceError

_MAX_TRIALS = 40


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
    for _ in range(_MAX_TRIALS):
        try:
            share = remaining(length)
        except ConvergenceError as error:
            failure, share = str(error), math.nan
        else:
            cornered = short_of > 0.8 * beyond or (length == 1 and share > 0)
            if abs(share) <= 0.5 or cornered or (failure and share > 0):
                return length
        if share > 0:
            short_of, at_short = length, share
        else:
            beyond, at_beyond = length, share
        secant = at_short / (at_short - at_beyond) if math.isfinite(at_beyond) else 0.25
        length = short_of + (beyond - short_of) * min(max(secant, 0.1), 0.9)
    raise ConvergenceError(
        failure or "The line search found no step that helps. Check that G and R are monotone."
    )
