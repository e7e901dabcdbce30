"""The choice of time steps, of their order, and of how tightly they are solved."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.transient.arguments import number, positive
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.estimate import allowed_error, estimate_error, unresolved_mass
from dolfinx_hybrid.transient.records import Snapshot
from dolfinx_hybrid.transient.scheme import (
    SDIRK2,
    THREE_EULER,
    TWO_EULER,
    Attempt,
    extrapolation_weights,
    update_ledger,
)
from dolfinx_hybrid.transient.switching import end_at_switch, passes_limit, switched

_SAFETY, _MOST_GROWTH, _MOST_CUT, _CUT_ON_FAILURE = 0.85, 2.0, 0.1, 0.25
_MAX_FAILURES = 10
_JUMP = 4.0  # an error this many times too large, just after a stop, means that the data jumped
_NEGLIGIBLE = 0.1  # of the error allowed


def same_time(a: float, b: float) -> bool:
    """Whether the two differ by no more than the round-off of a sum of steps."""
    return abs(a - b) <= 1e-13 * max(abs(a), abs(b))


def stops(now: float, t_end: float, times: Iterable[float]) -> list[float]:
    """The times to land on, in order."""
    t_end = number("t_end", t_end)
    if t_end < now and not same_time(t_end, now):
        raise ValueError(f"t_end is {t_end}, but the flow is at t = {now}. It is not a duration.")
    wanted = {number("Each of times", time) for time in times}
    return [*sorted(time for time in wanted if now < time < t_end), t_end]


class Controller:
    """Takes steps whose estimated error is within a tolerance. All methods are collective.

    It looks no further than the next stop and keeps its memory in the snapshot, so a run that is
    broken at a stop takes the same steps as one that is not.

    Args:
        equations: The equations.
        start: The time at which the run began.
        tolerance: The error of a step, relative to the range of pressures so far.
        max_dt: The longest step.
        is_exact: Whether to solve every stage to `rtol`, as a gradient needs.
    """

    def __init__(
        self,
        equations: Equations,
        start: float,
        tolerance: float,
        max_dt: float | None,
        is_exact: bool = False,
    ) -> None:
        self._equations, self._start = equations, start
        self._tolerance = positive("tolerance", tolerance)
        self._max_dt = np.inf if max_dt in (None, np.inf) else positive("max_dt", max_dt)
        self._has_mobility = equations.discretisation.law.has_mobility
        # Of several pieces, the ledger could not tell which has lost mass in a loose solve.
        loose = 0.0 if is_exact else min(self._tolerance / 3, 1e-3)
        self._loose_rtol = loose if loose > equations.rtol and equations.pieces.count == 1 else None

    def advance(self, old: Snapshot, stop: float, follows_stop: bool) -> tuple[Snapshot, Attempt]:
        """One good step towards `stop`."""
        now, failures, rejections = old.now.time, 0, 0
        left = stop - now
        # An error made in a first step of length h has decayed to (h / t)^2 after the time t.
        first = max(0.3 * min(self._tolerance, 0.1) ** 0.5 * left, 1e-7 * abs(now))
        proposed = min(old.next_dt or first, self._max_dt)
        while True:
            dt = left if left <= proposed * (1 + 1e-9) else min(proposed, left / 2)
            if same_time(now + dt / 4, now) and dt < left:
                raise ConvergenceError(
                    f"At t = {now:.9g} the step has shrunk to {dt:.3g}, which the clock cannot "
                    "resolve. Look for data that blow up there, or loosen the tolerance."
                )
            try:
                attempt = self._attempt(old, stop if dt == left else now + dt, dt, dt == left)
                attempt = end_at_switch(old.levels, attempt, partial(self._shorter, old))
                dt = attempt.dt
                old = self._with_range_of(attempt, old)
                allowed = allowed_error(
                    attempt.stages[-1], old.lowest, old.highest, self._tolerance
                )
                if self._has_mobility:
                    allowed += self._tolerance * unresolved_mass(self._equations, attempt)
                error = estimate_error(self._equations, old.levels, attempt, allowed)
                # After a jump the worst cell's error does not fall with dt until the finest cell
                # is resolved. Far shorter steps than `first` need only be right in the mean.
                ratio = error.mean if dt <= 1e-4 * first else error.worst
                if ratio <= 1:
                    break
            except (ConvergenceError, IllPosedError) as failure:
                failures, proposed = failures + 1, _CUT_ON_FAILURE * dt
                # A well that runs dry does so at a definite time, which ever shorter steps near.
                is_dry = isinstance(failure, IllPosedError) and dt < 1e-3 * (now - self._start)
                if is_dry or failures == _MAX_FAILURES or same_time(now + proposed / 8, now):
                    raise type(failure)(
                        f"{failure} Steps as short as {dt:.3g} fail too; the flow stays at "
                        f"t = {now:.6g}."
                    ) from None
                self._log(dt, now, "failed")
                continue
            self._log(dt, now, f"had {ratio:.3g} times the error allowed")
            rejections += 1
            proposed = dt * max(_factor(ratio, error.power), _MOST_CUT)
            if follows_stop and len(old.levels) > 1 and (ratio > _JUMP or rejections > 1):
                old, proposed = replace(old, levels=(old.now,)), min(proposed, first)

        # A step that was cut to land on a stop does not hold back the next.
        most = dt if failures or rejections else max(_MOST_GROWTH * dt, proposed)
        next_dt = min(most, dt * _factor(min(error.worst, max(ratio, 0.5)), error.power))
        levels = [stage.level for stage in attempt.stages]
        if attempt.tableau != THREE_EULER:
            levels = [*old.levels[1:], levels[-1]]
        if switched(old.now, levels[-1]).any():  # the solution has a kink there
            levels, next_dt = levels[-1:], proposed / 2
        ledger = update_ledger(self._equations, old.ledger, attempt)
        return replace(old, levels=tuple(levels), ledger=ledger, next_dt=next_dt), attempt

    def _shorter(self, old: Snapshot, dt: float) -> Attempt:
        return self._attempt(old, old.now.time + dt, dt, False)

    def _attempt(self, old: Snapshot, end: float, dt: float, is_stop: bool) -> Attempt:
        """Solve all stages loosely, but to `rtol` the one that the user has asked to see."""
        attempt = Attempt(old.now, end, dt, SDIRK2 if len(old.levels) == 3 else THREE_EULER)
        while attempt.stages_left:
            past = old.levels
            if attempt.tableau == THREE_EULER:
                past = tuple(stage.level for stage in attempt.stages) or (old.now,)
            elif attempt.stages and self._leaves_bounds(old, attempt):
                attempt = replace(attempt, tableau=TWO_EULER)
            if self._has_mobility:
                # At a wetting front p jumps by orders of magnitude, which no polynomial follows.
                past = (attempt.stages[-1].level if attempt.stages else old.now,)
            weights = extrapolation_weights(past, attempt.next_time)
            guess = State.combine(weights, [level.state for level in past])
            rtol = None if is_stop and attempt.stages_left == 1 else self._loose_rtol
            allowed = _NEGLIGIBLE * self._tolerance * (old.highest - old.lowest)
            before, attempt = (
                attempt,
                attempt.with_next_stage(self._equations, guess, rtol, allowed),
            )
            if attempt.tableau == SDIRK2 and passes_limit(self._equations.comm, old.now, attempt):
                # SDIRK2 overshoots a pressure that settles at a well's limit, and Euler does not.
                before = replace(before, tableau=TWO_EULER)
                attempt = before.with_next_stage(self._equations, guess, rtol, allowed)
        return attempt

    def _leaves_bounds(self, old: Snapshot, attempt: Attempt) -> bool:
        """Whether SDIRK2's second stage would start from a mass that no pressure gives a cell.

        That is less than vacuum holds, or more than saturation does.
        """
        stage, known = attempt.stages[0], attempt.known_mass.sum(axis=0)
        old = self._with_range_of(attempt, old)
        reach, share = 3 * (old.highest - old.lowest), min(_NEGLIGIBLE * self._tolerance, 1e-3)
        ends = 0.0 if self._equations.has_vacuum else old.lowest - reach, old.highest + reach
        least, most = (stage.mass_at(p).sum(axis=0) for p in ends)
        slack = allowed_error(stage, old.lowest, old.highest, share)
        is_low = (known < least - slack) & (stage.level.cell_mass >= least)
        return anywhere(self._equations.comm, is_low | (known > most + slack))

    def _with_range_of(self, attempt: Attempt, old: Snapshot) -> Snapshot:
        """A rejected attempt counts too, or a flow that leaves rest would have no scale."""
        lowest, highest = self._equations.extremes(attempt.stages[-1].level.state)
        return replace(old, lowest=min(old.lowest, lowest), highest=max(old.highest, highest))

    def _log(self, dt: float, time: float, verdict: str) -> None:
        log(
            self._equations.comm, logging.INFO, "A step of %.3g from t = %.6g %s", dt, time, verdict
        )


def _factor(ratio: float, power: int) -> float:
    """By which to multiply dt. It is rounded so that the solver's error does not change steps."""
    return 2 ** (round(12 * np.log2(_SAFETY / np.clip(ratio, 1e-30, 1e30) ** (1 / power))) / 12)
