"""Keeps the steps of `run` short enough to see all of the data that are expressions of the time.

A step reads the data at two or three times. So it ends where they jump, lands on the rows of
tables, and is shortened until its quadrature of each signal is right. None of this needs a solve.
"""

import bisect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Scale
from dolfinx_hybrid.transient.scheme import Tableau, shortest_step, step_factor
from dolfinx_hybrid.transient.signals import Known, Signal

_SAMPLES = 65
# A parabola's distance from the line through SDIRK2's stages is five times the error of its
# quadrature. That distance is judged too, as the error of the quadrature may vanish by chance.
_SHAPE = 1 / 5
_FINEST = 1e-8  # of the time to the stop. No signal asks for a shorter step, even a singular one.
_ASLEEP = 1e-4
_ROUGH, _MARGIN = 0.01, 2.0  # the tolerance of an integral over the past, and a factor on it
_NEAR = 1e-3  # of a step: a row of a table that is nearer to one of its ends is passed over


class Forcing:
    """The data from now up to the next stop. All methods are collective.

    A signal is measured from its median over that time, which takes out a steady background. A
    step may miss the share `tolerance` of the signal's integral over the step, plus that share of
    what the signal has brought on average in a time as long as the step.

    Args:
        equations: The equations.
        scale: Of the run so far.
        now: The present time.
        stop: The next stop.
        tolerance: That of the run.

    Attributes:
        first_peak: Of the signals that will bring far more than they have so far, the time and the
            duration of the earliest peak. None if there is no such signal.
    """

    def __init__(
        self, equations: Equations, scale: Scale, now: float, stop: float, tolerance: float
    ) -> None:
        self._comm, self._parts = equations.comm, equations.timed_parts
        self.stop, self._tolerance = stop, min(tolerance, 0.1)
        self._finest = max(_FINEST * (stop - now), shortest_step(max(abs(now), abs(stop))))
        self._signals = [*self._parts.uniform, *self._parts.varying]
        self._known: list[list[Known]] = []
        self.read()
        times = now + (stop - now) * (np.arange(1, 34) * 0.6180339887 % 1)  # they never alias
        self._medians = [
            [np.median(signal.at(known, times), axis=0) for known in batches]
            for signal, batches in zip(self._signals, self._known, strict=True)
        ]
        self._levels = np.zeros(len(self._signals))
        ahead = self._integrals(now, stop, ((1.0,),))[1]
        self._levels = (self._so_far(scale) + ahead) / (stop - min(scale.opened, now))
        waking = np.flatnonzero(self._so_far(scale) < _ASLEEP * ahead).tolist()
        self.first_peak = min((self._peak(i, now, ahead[i]) for i in waking), default=None)

    def read(self) -> None:
        """Take the present values of the Constants and Functions, which `on_step` may change."""
        if self._signals:
            with on_all_ranks(self._comm):
                self._known = [signal.read() for signal in self._signals]

    def jumps_at(self, time: float) -> bool:
        """Whether a condition changes just after this time."""
        return (
            len(np.unique(self._states(np.array([time, time + shortest_step(time)])), axis=0)) > 1
        )

    def next_jump(self, start: float, end: float) -> float:
        """The last time at which all conditions are still as just after `start`, or else `end`."""
        start += shortest_step(start)
        while self._parts.conditions and np.nextafter(start, end) < end:
            states = self._states(times := np.linspace(start, end, _SAMPLES))
            if not (changed := np.flatnonzero((states != states[0]).any(axis=1))).size:
                break
            start, end = times[changed[0] - 1 : changed[0] + 1]
            if np.nextafter(start, end) == end:
                return float(start)
        return float(end)

    def end_of_step(self, now: float, end: float, target: float, tableau: Tableau) -> float:
        """The end of the longest step that sees the data and goes no further than `end`.

        `target` is the next stop or jump. A step that cannot reach it is not to pass near it.
        """
        if not self._signals:
            return end
        length = end - now
        rows = self._rows(now + _NEAR * length, min(end + length, target - _NEAR * length))
        ends = [*rows[rows <= end], *[end] * (end == target)]

        def fails(time: float) -> bool:
            return self.error(now, time, tableau) > 1

        if ends and not fails(ends[-1]):
            return float(ends[-1])
        if count := bisect.bisect_left(ends, True, hi=max(len(ends) - 1, 0), key=fails):
            return float(ends[count - 1])
        left = float([*rows, target][0]) - now
        length = min(length, left / 2)
        while (ratio := self.error(now, now + length, tableau)) > 1:
            length = max(length * max(step_factor(ratio, 2), 0.1), self._finest)
        return now + length

    def error(self, start: float, end: float, tableau: Tableau) -> float:
        """That of a step's quadrature over what is allowed, for the worst signal."""
        if not self._signals or end - start <= 2 * self._finest:
            return 0.0
        errors, variations, sizes = self._integrals(start, end, tableau)
        allowed = self._tolerance * (variations + (end - start) * self._levels) + 1e-11 * sizes
        return float(np.max(errors / (allowed + 1e-200)))

    def brought(self, scale: Scale, start: float, end: float) -> tuple[float, ...]:
        """`Scale.brought` after one more step."""
        return tuple((self._so_far(scale) + self._integrals(start, end, ((1.0,),))[1]).tolist())

    def _peak(self, index: int, now: float, integral: float) -> tuple[float, float]:
        """The time of a signal's greatest variation, and how long that takes to bring as much."""
        found, share = [(0.0, 0.0)], self._tolerance / 4
        for known, median in zip(self._known[index], self._medians[index], strict=True):
            samples = self._signals[index].sample(known, now, self.stop, share, self._levels[index])
            heights = np.abs(samples.values - median).max(axis=1)
            found.append((float(heights.max()), float(samples.times[np.argmax(heights)])))
        height, time = max(self._comm.allgather(max(found)))
        return (time, float(integral / height)) if height else (self.stop, self.stop - now)

    def _so_far(self, scale: Scale) -> np.ndarray:
        return np.array(scale.brought) if scale.brought else np.zeros(len(self._signals))

    def _integrals(self, start: float, end: float, tableau: Tableau) -> np.ndarray:
        """[3, signal]: the error of a step, and the integrals of the variation and of the size.

        Each is a mean over the points.
        """
        stages, length = np.array([sum(row) for row in tableau]), end - start
        at_stages = np.append(start + length * stages[:-1], end)
        totals = np.zeros((4, len(self._signals)))
        for i, signal in enumerate(self._signals):
            for known, median in zip(self._known[i], self._medians[i], strict=True):
                share, level = self._tolerance / 4, self._levels[i]
                times, weights, values = signal.sample(known, start, end, share, level)
                seen, size = signal.at(known, at_stages) - median, weights @ np.abs(values)
                values = values - median
                slope = (seen[-1] - seen[0]) / ((1 - stages[0]) * length or 1)
                distance = weights @ np.abs(values - seen[-1] - np.outer(times - end, slope))
                missed = np.abs(length * (tableau[-1] @ seen) - weights @ values)
                sums = np.maximum(missed, _SHAPE * distance), weights @ np.abs(values), size
                totals[:, i] += [*np.sum(sums, axis=1), len(median)]
        if varying := len(self._parts.varying):
            totals[:, -varying:] = reduced(self._comm, totals[:, -varying:].copy())
        return totals[:3] / np.maximum(totals[3], 1)

    def _states(self, times: np.ndarray) -> np.ndarray:
        """[time, condition], with one more column that is always zero."""
        return np.column_stack([0 * times, *_at(self._parts.conditions, times)])

    def _rows(self, start: float, end: float) -> np.ndarray:
        """The times between these two at which the argument of a table passes one of its rows.

        They are exact if the argument is linear in the time. A table is smooth, so that is enough.
        """
        found, times = [np.zeros(0)], np.linspace(start, end, _SAMPLES)
        for argument, table in self._parts.tables if start < end else ():
            (x,) = _at([argument], times)
            if (is_rising := x[-1] > x[0]) or x[-1] < x[0]:
                rows = table.x[(table.x > x.min()) & (table.x < x.max())]
                order = slice(None, None, 1 if is_rising else -1)
                found.append(np.interp(rows, np.maximum.accumulate(x[order]), times[order]))
        return np.unique(np.concatenate(found))


def adopted(equations: Equations, scale: Scale, now: float) -> Scale:
    """The scale of a checkpoint, for a flow whose signals may be others, or in another order.

    A total in other units could excuse any error. So none counts for much more than this flow's own
    signal would have brought in that time. Collective.
    """
    blank = replace(scale, brought=())
    if not (scale.brought and scale.opened < now):
        return blank
    own = Forcing(equations, blank, scale.opened, now, _ROUGH).brought(blank, scale.opened, now)
    if len(own) != len(scale.brought):
        return blank
    return replace(
        scale, brought=tuple(np.minimum(scale.brought, _MARGIN * np.array(own)).tolist())
    )


def _at(signals: Sequence[Signal], times: np.ndarray) -> list[np.ndarray]:
    """The values of uniform signals."""
    return [signal.at(signal.read()[0], times)[:, 0] for signal in signals]
