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
from dolfinx_hybrid.solvers.solver import Request
from dolfinx_hybrid.transient.arguments import number, positive
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.estimate import (
    Error,
    after_step,
    allowed_error,
    estimate_error,
    faded,
    unresolved_mass,
)
from dolfinx_hybrid.transient.forcing import Forcing
from dolfinx_hybrid.transient.records import Scale, Snapshot
from dolfinx_hybrid.transient.scheme import (
    EULER,
    SDIRK2,
    THREE_EULER,
    TWO_EULER,
    Attempt,
    Tableau,
    extrapolation_weights,
    shortest_step,
    step_factor,
    update_ledger,
)
from dolfinx_hybrid.transient.switching import end_at_switch, passes_limit, switched

_MOST_GROWTH, _MOST_CUT, _CUT_ON_FAILURE = 2.0, 0.1, 0.25
_MAX_FAILURES = 10
_CHEAP_FAILURES = 3  # after so many, shorter steps alone are not the remedy
_MOST_FUTILE = 2  # slow solves that failed too. More would only delay the error.
_JUMP = 4.0  # an error this many times too large, just after a stop, means that the data jumped
_NEGLIGIBLE = 0.1  # of the error allowed
_FORESEEN = 1e-3  # of the change that a coming pulse will make: the least scale of the error
_SOLVER_NOISE = 100.0  # times rtol, of the range of pressures: no smaller error can be estimated


def same_time(a: float, b: float, step: float = np.inf) -> bool:
    """Whether the two differ by no more than the round-off of a sum of steps of this length."""
    size = max(abs(a), abs(b))
    return abs(a - b) <= max(min(1e-13 * size, 1e-6 * step), 4 * np.spacing(size))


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
        tolerance: The error of a step, relative to how far the pressure has moved lately.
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
        self._is_exact = is_exact or equations.pieces.count > 1
        self._forcing: Forcing | None = None
        self._least_change, self._futile = 0.0, 0

    def advance(self, old: Snapshot, stop: float, follows_stop: bool) -> tuple[Snapshot, Attempt]:
        """One good step towards `stop`."""
        now, failures, rejections = old.now.time, 0, 0
        forcing, shortest = self._forcing_until(old, stop), shortest_step(now)
        follows_stop = follows_stop or forcing.jumps_at(now)
        # An error made in a first step of length h has decayed to (h / t)^2 after the time t.
        first = 0.3 * min(self._tolerance, 0.1) ** 0.5 * (stop - now)
        proposed = min(old.next_dt or first, self._max_dt)
        while True:
            end = self._end_of_step(old, forcing, max(proposed, 2 * shortest))
            dt, persists = end - now, failures >= _CHEAP_FAILURES and self._futile < _MOST_FUTILE
            try:
                attempt = self._attempt(old, dt, persists, end)
                attempt = end_at_switch(
                    old.levels, attempt, partial(self._attempt, old, persists=persists)
                )
            except (ConvergenceError, IllPosedError) as failure:
                failures, proposed = failures + 1, _CUT_ON_FAILURE * dt
                self._futile += persists
                # A well that runs dry does so at a definite time, which ever shorter steps near.
                is_dry = isinstance(failure, IllPosedError) and dt < 1e-3 * (now - self._start)
                if is_dry or failures == _MAX_FAILURES or proposed < shortest:
                    raise type(failure)(
                        f"{failure} Steps as short as {dt:.3g} fail too; the flow stays at "
                        f"t = {now:.6g}."
                    ) from None
                self._log(dt, now, f"failed. {failure}")
                continue
            dt, scale = attempt.dt, after_step(self._equations, old.scale, attempt)
            error = self._error(old, attempt, scale)
            # After a jump the worst cell's error does not fall with dt until the finest cell is
            # resolved. Far shorter steps than `first` need only be right in the mean.
            ratio = error.mean if dt <= max(1e-4 * first, 4 * shortest) else error.worst
            if attempt.tableau == TWO_EULER:  # which is not the scheme that `end` was chosen for
                ratio = max(ratio, forcing.error(now, attempt.end, TWO_EULER))
            if ratio <= 1:
                break
            if dt <= 4 * shortest:
                raise ConvergenceError(
                    f"At t = {now:.9g} the step has shrunk to {dt:.3g}, which the clock cannot "
                    "resolve in double precision. Look for data that blow up there, count the time "
                    "from a later origin, or loosen the tolerance."
                )
            self._log(dt, now, f"had {ratio:.3g} times the error allowed")
            rejections += 1
            proposed = dt * max(step_factor(ratio, error.power), _MOST_CUT)
            if rejections == 1:
                # It has solved the equations, and shows how far a flow that leaves rest will move.
                old = replace(old, scale=replace(old.scale, change=scale.change))
            if follows_stop and len(old.levels) > 1 and (ratio > _JUMP or rejections > 1):
                old, proposed = replace(old, levels=(old.now,)), min(proposed, first)

        # A step that was cut to land on a stop does not hold back the next.
        most = dt if failures or rejections else max(_MOST_GROWTH * dt, proposed)
        next_dt = min(most, dt * step_factor(min(error.worst, max(ratio, 0.5)), error.power))
        levels = [stage.level for stage in attempt.stages]
        if attempt.tableau in (SDIRK2, TWO_EULER):
            levels = [*old.levels[1:], levels[-1]]
        if switched(old.now, levels[-1]).any():  # the solution has a kink there
            levels, next_dt = levels[-1:], proposed / 2
        ledger = update_ledger(self._equations, old.ledger, attempt)
        scale = replace(faded(scale, error.worst), brought=forcing.brought(scale, now, attempt.end))
        return Snapshot(tuple(levels), ledger, scale, next_dt, old.before), attempt

    def _forcing_until(self, old: Snapshot, stop: float) -> Forcing:
        if self._forcing is None or self._forcing.stop != stop:
            self._forcing = Forcing(self._equations, old.scale, old.now.time, stop, self._tolerance)
            self._least_change = _FORESEEN * self._change_at_peak(old, self._forcing)
        else:
            self._forcing.read()
        return self._forcing

    def _change_at_peak(self, old: Snapshot, forcing: Forcing) -> float:
        """How far a pulse that is still to come will move the pressure, by one rough Euler step.

        Without this scale, a flow at rest would resolve the pulse's tail through all its decades.
        """
        if forcing.first_peak is None:
            return 0.0
        (time, length), rough = forcing.first_peak, Request(1e-2, persists=False)
        try:
            stage = self._equations.solve(time, length, old.now.mass, old.now.state, rough)
        except (ConvergenceError, IllPosedError):
            return 0.0
        return self._equations.greatest(
            np.abs(stage.level.state.pressures - old.now.state.pressures)
        )

    def _end_of_step(self, old: Snapshot, forcing: Forcing, proposed: float) -> float:
        """A step lands on the next stop or jump, or leaves at least its own length to go."""
        now, stop = old.now.time, forcing.stop
        target = forcing.next_jump(now, horizon := min(stop, now + 2 * proposed))
        target = stop if target == horizon else target
        left = target - now
        end = target if left <= proposed * (1 + 1e-9) else now + min(proposed, left / 2)
        return forcing.end_of_step(now, end, target, _tableau(old, end - now))

    def _error(self, old: Snapshot, attempt: Attempt, scale: Scale) -> Error:
        equations = self._equations
        if attempt.tableau == EULER:
            return Error(0.0, 0.0, 2)
        noise = min(_SOLVER_NOISE * equations.rtol / self._tolerance, 1) * scale.range
        scale = replace(scale, change=max(scale.change, noise, self._least_change))
        allowed = allowed_error(attempt.stages[-1], scale, self._tolerance)
        if self._has_mobility:
            allowed += self._tolerance * unresolved_mass(equations, attempt)
        return estimate_error(equations, old.levels, attempt, allowed)

    def _loose_rtol(self, scale: Scale) -> float | None:
        """The solver's error is relative to all of the flow, of which only a part may be moving."""
        moving = scale.change / scale.range if scale.change < scale.range else 1.0
        loose = min(self._tolerance / 3, 1e-3) * moving
        return loose if loose > self._equations.rtol and not self._is_exact else None

    def _attempt(
        self, old: Snapshot, dt: float, persists: bool, end: float | None = None
    ) -> Attempt:
        """Solve all stages loosely, but to `rtol` the one that the user has asked to see."""
        end = old.now.time + dt if end is None else end
        attempt = Attempt(old.now, end, end - old.now.time, _tableau(old, dt))
        is_stop = self._forcing is not None and same_time(end, self._forcing.stop, 0)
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
            rtol = None if is_stop and attempt.stages_left == 1 else self._loose_rtol(old.scale)
            request = Request(rtol, persists)
            allowed = _NEGLIGIBLE * self._tolerance * old.scale.change
            before, attempt = (
                attempt,
                attempt.with_next_stage(self._equations, guess, request, allowed),
            )
            if attempt.tableau == SDIRK2 and passes_limit(self._equations.comm, old.now, attempt):
                # SDIRK2 overshoots a pressure that settles at a well's limit, and Euler does not.
                before = replace(before, tableau=TWO_EULER)
                attempt = before.with_next_stage(self._equations, guess, request, allowed)
        return attempt

    def _leaves_bounds(self, old: Snapshot, attempt: Attempt) -> bool:
        """Whether SDIRK2's second stage would start from a mass that no pressure gives a cell.

        That is less than vacuum holds, or more than saturation does.
        """
        stage, known = attempt.stages[0], attempt.known_mass.sum(axis=0)
        scale = after_step(self._equations, old.scale, attempt)
        reach, share = 3 * scale.range, min(_NEGLIGIBLE * self._tolerance, 1e-3)
        ends = 0.0 if self._equations.has_vacuum else scale.lowest - reach, scale.highest + reach
        least, most = (stage.mass_at(p).sum(axis=0) for p in ends)
        slack = allowed_error(stage, replace(scale, change=scale.range), share)
        is_low = (known < least - slack) & (stage.level.cell_mass >= least)
        return anywhere(self._equations.comm, is_low | (known > most + slack))

    def _log(self, dt: float, time: float, verdict: str) -> None:
        log(
            self._equations.comm, logging.INFO, "A step of %.3g from t = %.6g %s", dt, time, verdict
        )


def _tableau(old: Snapshot, dt: float) -> Tableau:
    """A stop so near that the clock cannot divide the step is reached by one Euler step."""
    if dt < shortest_step(old.now.time):
        return EULER
    return SDIRK2 if len(old.levels) == 3 else THREE_EULER
