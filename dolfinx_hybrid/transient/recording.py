"""The gradient of a functional of a run, by a sweep back over its accepted steps.

The lengths of the steps count as fixed. A stage's mass is taken from its balance,
`M = known + length (f - div u)`, which needs no slope of the storage: in vacuum there is none.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.adjoint.controls import as_controls
from dolfinx_hybrid.adjoint.equations import Adjoint
from dolfinx_hybrid.adjoint.inputs import Copies, Inputs, data_in, name_of
from dolfinx_hybrid.adjoint.schedule import Schedule
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.adjoint.steady import as_rtol, check_use
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.kernels.chain_rule import product_with_exact_zeros
from dolfinx_hybrid.kernels.tabulated import Table
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.misfit import Misfit
from dolfinx_hybrid.transient.records import Stage, TimeLevel
from dolfinx_hybrid.transient.scheme import Attempt, Tableau, extrapolation_weights
from dolfinx_hybrid.transient.start import Start

GUESSES = 4  # earlier adjoint solutions that a stage starts from
_LEAST_RTOL = 1e-7
_ABOVE_VACUUM = 1e-200


class _Entry(NamedTuple):
    """What defines a step. That of `solve_steady` has an infinite `dt`."""

    end: float
    dt: float
    tableau: Tableau
    inputs: Copies


class _Solved(NamedTuple):
    """A stage. Its system's data hold only the source and the load: the rest is read again."""

    level: TimeLevel
    system: System

    @classmethod
    def of(cls, stage: Stage) -> Self:
        assert stage.system is not None
        data = stage.system.data
        data = replace(stage.level.result.data, source=data.source, load=data.load)
        return cls(stage.level, replace(stage.system, data=data))

    @property
    def size(self) -> int:
        state, system = self.level.state, self.system
        arrays = state.high, state.low, state.cells, self.level.mass, system.data.source
        return sum(np.asarray(a).nbytes for a in (*arrays, *vars(system.regularisation).values()))


class Recording:
    """A run, and a functional of it. `Transient.record` makes one. All methods are collective.

    Attributes:
        is_open: Whether the flow's steps still go into it.
    """

    def __init__(
        self,
        equations: Equations,
        adjoint: Adjoint,
        start: Start,
        pressure: fem.Function,
        show: Callable[[TimeLevel], None],
        controls: Any,
        memory: float,
    ) -> None:
        self._equations, self._start, self._show, self._memory = equations, start, show, memory
        self._controls = controls = as_controls(controls)
        if any(control is equations.clock for control in controls):
            raise ValueError("The flow's time cannot be a control, as the flow itself changes it.")
        self._adjoint = adjoint
        self._derivatives = adjoint.derivatives(controls, list(equations.references.values()))
        data = [*adjoint.data, *data_in(root for graphs in start.graphs for root in graphs.roots)]
        own = [*adjoint.derived, equations.inverse_length, equations.clock]
        self._inputs = Inputs(equations.grid, data, without=own)
        self._tables = Inputs(equations.grid, [x for x in data if isinstance(x, Table)])
        self._fixed = Inputs(equations.grid, [*controls, *self._tables.data])
        self._misfit = Misfit(equations, start, pressure, controls)
        self._entries: list[_Entry] = []
        self._schedule: Schedule[list[_Solved]] = Schedule()
        self._steady_guesses: dict[int, State] = {}
        self._fault: str | None = None
        self.is_open = False

    def open(self, level: TimeLevel, is_initial: bool) -> None:
        """Begin at this level, which counts as fixed unless it is the flow's initial one."""
        self._first = self._now = level
        self._is_initial, self.is_open = is_initial, True
        self._at_first, self._fixed_values = self._inputs.copy(), self._fixed.copy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.is_open = False

    @property
    def value(self) -> float:
        """The sum of the terms that have been added. Not collective."""
        return self._misfit.value

    def add(self, functional: Any) -> float:
        """Add a term at the flow's present time, and return its value.

        Args:
            functional: A UFL form in the flow's `pressure`, `flux` and the controls. Or a function
                that takes the flow, and computes a number with NumPy from its `outflow`,
                `well_pressure` and `pressure_at`. Or a list to sum.
        """
        if not self.is_open:
            raise ValueError("The recording has ended. Call add inside the `with` block.")
        self._require_fixed()
        return self._misfit.add(functional, len(self._entries) - 1, self._now.time)

    def append(self, attempt: Attempt) -> None:
        """The flow calls this with each accepted step."""
        step = list(map(_Solved.of, attempt.stages))
        if any(solved.system.is_floating.any() for solved in step):
            self._fault = "a piece of the domain has no storage and no condition on its pressure"
        if attempt.dt == np.inf:
            self._steady_guesses[len(self._entries)] = step[0].level.state
        inputs = self._inputs.copy(self._entries[-1].inputs if self._entries else self._at_first)
        self._entries.append(_Entry(attempt.end, attempt.dt, attempt.tableau, inputs))
        size = self._equations.greatest(np.array(float(sum(solved.size for solved in step))))
        self._schedule.room = min(self._schedule.room, max(self._memory // size, 2))
        self._schedule.append(step)
        self._now = step[-1].level
        self._require_fixed()

    def _require_fixed(self) -> None:
        if self.is_open and (changed := self._fixed.changed(self._fixed_values)):
            self._fault = (
                f"{name_of(changed[0])} has changed during it, but controls and tables must not. "
                "For a control that acts at some times only, multiply it by a Constant and set that"
            )
        if self._fault:
            raise ValueError(f"The recording has no gradient: {self._fault}.")

    def gradient(self, *, rtol: float | None = None) -> list[Any]:
        """The derivatives of `value` by the controls, as `HybridProblem.gradient` gives them.

        They hold for the data that the run had. The flow and the data stay as they are now.

        Args:
            rtol: Of the linear solves. By default the flow's, but no less than 1e-7.
        """
        equations, derivatives, count = self._equations, self._derivatives, len(self._controls)
        rtol = as_rtol(rtol, max(equations.rtol, _LEAST_RTOL))
        self._require_fixed()
        if self._tables.changed(self._fixed_values[count:]):
            raise ValueError("The recording is stale: a table has changed since. Record again.")
        if self._misfit.last is None:
            raise ValueError("The recording has no functional. Call add at each observation time.")
        used = self._adjoint.used(derivatives)
        used = used.union(*map(derivatives.used_by, self._start.graphs if self._is_initial else ()))
        check_use(derivatives, count, used, list(self._misfit.forms))
        derivatives.clear()
        shown = equations.shown_level
        try:
            with timed("Gradient"), self._inputs.kept():
                self._sweep(rtol)
        finally:
            self._show(shown)
        return [derivatives.result(index) for index in range(count)]

    def _sweep(self, rtol: float) -> None:
        by_mass = np.zeros_like(self._first.mass[:, : self._equations.grid.num_cells])
        for index, step in self._schedule.backwards(self._solve_again):
            if index <= self._misfit.last:  # type: ignore[operator]
                entry, show = self._entries[index], partial(self._show, step[-1].level)
                seed = self._misfit.seed(index, self._derivatives, show)
                self._inputs.restore(entry.inputs)
                if entry.dt == np.inf:
                    by_mass = self._reverse_steady(step[0], seed, by_mass, rtol)
                else:
                    by_mass = self._reverse(entry, step, seed, by_mass, rtol)
        seed = self._misfit.seed(-1, self._derivatives, partial(self._show, self._first))
        if self._is_initial:
            self._inputs.restore(self._at_first)
            self._reverse_start(seed, by_mass)

    def _solve_again(self, index: int, before: list[_Solved] | None) -> list[_Solved]:
        equations, entry = self._equations, self._entries[index]
        levels = [self._first] if before is None else [solved.level for solved in before]
        self._inputs.restore(entry.inputs)
        if entry.dt == np.inf:
            guess = self._steady_guesses[index]
            return [_Solved.of(equations.solve(entry.end, np.inf, levels[-1].mass, guess))]
        attempt = Attempt(levels[-1], entry.end, entry.dt, entry.tableau)
        while attempt.stages_left:
            past = [*levels, *(stage.level for stage in attempt.stages)][-2:]
            weights = extrapolation_weights(past, attempt.next_time)
            try:
                guess = State.combine(weights, [level.state for level in past])
                attempt = attempt.with_next_stage(equations, guess)
            except ConvergenceError:
                attempt = attempt.with_next_stage(equations, past[-1].state)
        return list(map(_Solved.of, attempt.stages))

    def _system(self, solved: _Solved, length: float) -> System:
        data, kept = self._equations.data_at(solved.level.time, length), solved.system.data
        return replace(solved.system, data=replace(data, source=kept.source, load=kept.load))

    def _reverse(
        self, entry: _Entry, step: list[_Solved], seed: Seed, by_mass: np.ndarray, rtol: float
    ) -> np.ndarray:
        """From the derivative by the mass at the end of a step to that by the mass at its start."""
        d, adjoint = self._equations.discretisation, self._adjoint
        by_start, by_increments = 0 * by_mass, [0 * by_mass for _ in step]
        for i in reversed(range(len(step))):
            *explicit, diagonal = entry.tableau[i]
            length, result = diagonal * entry.dt, step[i].level.result
            by_balance = length * (by_mass + by_increments[i] / diagonal)
            seed.cells[: d.tables.num_fluxes] -= d.tables.divergence @ by_balance
            seed.sinks[:] -= by_balance[0, d.numbering.link_cells]
            system = self._system(step[i], length)
            by_source = adjoint.add(self._derivatives, system, result, seed, rtol, by_balance)
            by_known = by_mass + by_source / length
            by_start += by_known
            for weight, by_increment in zip(explicit, by_increments, strict=False):
                by_increment += weight * by_known
            seed, by_mass = Seed.zero(d), 0 * by_mass
        return by_start

    def _reverse_steady(
        self, solved: _Solved, seed: Seed, by_mass: np.ndarray, rtol: float
    ) -> np.ndarray:
        level, count = solved.level, self._equations.discretisation.tables.num_fluxes
        data = self._equations.data_at(level.time, 1.0)
        seed.cells[count:] += self._add_stored(data, level.state, by_mass)[:, : by_mass.shape[1]]
        system = self._system(solved, np.inf)
        self._adjoint.add(self._derivatives, system, level.result, seed, rtol)
        return 0 * by_mass

    def _reverse_start(self, seed: Seed, by_mass: np.ndarray) -> None:
        equations, state = self._equations, self._first.state
        data = equations.data_at(self._first.time, 1.0)
        slopes = self._add_stored(data, state, by_mass)
        if any([self._derivatives.used_by(graphs) for graphs in self._start.graphs]):
            slopes += self._start.by_pressures(seed)[:, equations.grid.cells]
            self._start.add(self._derivatives, data, _off_vacuum(state), slopes)

    def _add_stored(self, data: Data, state: State, by_mass: np.ndarray) -> np.ndarray:
        """Add the derivative of `by_mass . int storage q`, and return that by the pressures."""
        d = self._equations.discretisation
        self._adjoint.add_storage(self._derivatives, data, state, by_mass)
        slope = d.law.storage_slope(data.at_points(_off_vacuum(state)), data.parameters)
        weights = data.at_points(by_mass[:, d.grid.cells])
        return data.moments(product_with_exact_zeros(weights, slope))


def _off_vacuum(state: State) -> np.ndarray:
    """There a gas's mass has an infinite slope by p, and p a zero one by the pressure in Pa."""
    return np.where(state.pressures == 0, _ABOVE_VACUUM, state.pressures)
