"""The choice of time steps."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.gas.diffusion import cell_times
from dolfinx_hybrid.gas.inputs import number, positive
from dolfinx_hybrid.gas.model import Model
from dolfinx_hybrid.gas.records import State, Step

_SAFETY, _MOST_GROWTH, _MOST_CUT, _CUT_ON_FAILURE = 0.8, 2.0, 0.1, 0.25
_MAX_FAILURES = 10
_AT_REST = 1e-9  # a range of pressures below this share of their level is round-off
_logger = logging.getLogger("dolfinx_hybrid")

type Attempt = Callable[[float, float], tuple[State, int]]


def same_time(a: float, b: float) -> bool:
    """Whether the two differ by no more than the round-off of a sum of steps."""
    return abs(a - b) <= 1e-13 * max(abs(a), abs(b))


def stops(now: float, t_end: float, times: Iterable[float]) -> list[float]:
    """The times to land on, in order."""
    t_end = number("t_end", t_end)
    if t_end < now and not same_time(t_end, now):
        raise ValueError(f"t_end is {t_end} s, but the flow is at {now} s. It is not a duration.")
    wanted = {number("Each of times", time) for time in times}
    return [*sorted(time for time in wanted if now < time < t_end), t_end]


class Controller:
    """Takes steps whose estimated error is within a tolerance. All methods are collective.

    It looks no further than the next stop and keeps its memory in the state, so a run that is
    broken at a stop takes the same steps as one that is not.

    Args:
        model: The equations.
        attempt: Takes the new time and dt, and solves without accepting.
        start: The time at which the run began.
        tolerance: The error of a step, relative to the range of pressures so far.
        max_dt: The longest step.
    """

    def __init__(
        self, model: Model, attempt: Attempt, start: float, tolerance: float, max_dt: float | None
    ) -> None:
        self._model, self._attempt, self._start = model, attempt, start
        self._tolerance = positive("tolerance", tolerance)
        self._max_dt = np.inf if max_dt in (None, np.inf) else positive("max_dt", max_dt)

    def advance(self, old: State, stop: float) -> tuple[State, Step]:
        """One good step towards `stop`."""
        left, failures = stop - old.time, 0
        # Without a past there is no estimate, and no scale for it: trust one short step.
        is_new = not old.next_dt or old.highest - old.lowest <= _AT_REST * old.highest
        trusted = self._opening(old, left) if is_new else 0.0
        wish = min(old.next_dt or trusted, self._max_dt)
        while True:
            dt = left if left <= wish * (1 + 1e-9) else min(wish, left / 2)
            time = stop if dt == left else old.time + dt
            if same_time(time, old.time):
                raise ConvergenceError(
                    f"At t = {old.time:.9g} s the step has shrunk to {dt:.3g} s, which the clock "
                    "cannot resolve. Look for data that blow up there, or loosen the tolerance."
                )
            try:
                new, count = self._attempt(time, dt)
            except (ConvergenceError, IllPosedError) as error:
                failures += 1
                # A well that runs dry does so at a definite time, which ever shorter steps near.
                is_dry = isinstance(error, IllPosedError) and dt < 1e-3 * (old.time - self._start)
                wish = _CUT_ON_FAILURE * dt
                if is_dry or failures == _MAX_FAILURES or same_time(old.time + wish / 2, old.time):
                    raise type(error)(
                        f"{error} Steps as short as {dt:.3g} s fail too; the flow stays at "
                        f"t = {old.time:.6g} s."
                    ) from None
                self._log(dt, old, "failed")
                continue
            ratio = self._error(old, new, dt)
            factor = _SAFETY / max(ratio, 1e-30) ** 0.5
            if ratio <= 1 or dt <= trusted * (1 + 1e-9):
                break
            self._log(dt, old, "was too inexact")
            wish = max(max(factor, _MOST_CUT) * dt, min(trusted, dt / 2))
        # A step that was cut to land on a stop does not hold back the next.
        most = dt if failures else max(_MOST_GROWTH * dt, wish)
        next_dt = min(most, factor * dt) if ratio <= 1 else dt
        return replace(new, next_dt=next_dt), Step(time, dt, count)

    def _opening(self, old: State, left: float) -> float:
        """The diffusion time of the finest cell, as a shorter step resolves nothing more."""
        longest = 0.3 * np.sqrt(self._tolerance) * left
        finest = self._model.cells.min(cell_times(self._model, old.highest))
        return float(max(np.clip(finest, 1e-4 * longest, longest), 1e-11 * abs(old.time)))

    def _error(self, old: State, new: State, dt: float) -> float:
        """Implicit Euler's distance from the trapezoidal rule, over what is allowed."""
        error = self._model.cells.max(np.abs(new.growth - old.growth) / new.capacity) * dt / 2
        allowed = max(self._tolerance * (new.highest - new.lowest), 1e-13 * new.highest)
        return error / allowed if error else 0.0

    def _log(self, dt: float, old: State, verdict: str) -> None:
        if self._model.cells.comm.rank == 0:
            _logger.info("A step of %.3g s from t = %.6g s %s", dt, old.time, verdict)
