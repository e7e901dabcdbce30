"""Records the accepted steps of a run, and a functional of them, for its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.adjoint.arguments import as_controls, as_rtol, check_use
from dolfinx_hybrid.adjoint.equations import Adjoint
from dolfinx_hybrid.adjoint.inputs import Copies, Inputs, data_in, name_of
from dolfinx_hybrid.adjoint.schedule import Schedule
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.kernels.tabulated import Table
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.initial_gradient import InitialGradient
from dolfinx_hybrid.transient.misfit import Misfit
from dolfinx_hybrid.transient.records import TimeLevel
from dolfinx_hybrid.transient.scheme import Attempt, Tableau, extrapolation_weights
from dolfinx_hybrid.transient.sweep import KeptStage, Sweep

GUESSES = 4  # earlier adjoint solutions that a stage starts from
_LEAST_RTOL = 1e-7


class _Entry(NamedTuple):
    """What defines a step. That of `solve_steady` has an infinite `dt`."""

    end: float
    dt: float
    tableau: Tableau
    inputs: Copies


class Recording:
    """A run, and a functional of it. `Transient.record` makes one. All methods are collective.

    Attributes:
        is_open: Whether the flow's steps still go into it.
    """

    def __init__(
        self,
        equations: Equations,
        adjoint: Adjoint,
        initial: InitialGradient,
        pressure: fem.Function,
        show: Callable[[TimeLevel], None],
        controls: Any,
        memory: float,
    ) -> None:
        self._equations, self._initial, self._show, self._memory = equations, initial, show, memory
        self._controls = controls = as_controls(controls)
        if any(control is equations.clock for control in controls):
            raise ValueError("The flow's time cannot be a control, as the flow itself changes it.")
        self._adjoint = adjoint
        self._derivatives = adjoint.derivatives(controls, list(equations.references.values()))
        data = [*adjoint.data, *data_in(root for graphs in initial.graphs for root in graphs.roots)]
        own = [*adjoint.derived, equations.inverse_length, equations.clock]
        self._inputs = Inputs(equations.grid, data, without=own)
        self._tables = Inputs(equations.grid, [x for x in data if isinstance(x, Table)])
        self._fixed = Inputs(equations.grid, [*controls, *self._tables.data])
        self._misfit = Misfit(equations, initial, pressure, controls)
        self._entries: list[_Entry] = []
        self._schedule: Schedule[list[KeptStage]] = Schedule()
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
        step = list(map(KeptStage.of, attempt.stages))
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
        if (last := self._misfit.last) is None:
            raise ValueError("The recording has no functional. Call add at each observation time.")
        used = self._adjoint.used(derivatives)
        if self._is_initial:
            used = used.union(*map(derivatives.used_by, self._initial.graphs))
        check_use(derivatives, count, used, list(self._misfit.forms))
        derivatives.clear()
        shown = equations.shown_level
        try:
            with timed("Gradient"), self._inputs.kept():
                self._sweep(last, rtol)
        finally:
            self._show(shown)
        return [derivatives.result(index) for index in range(count)]

    def _sweep(self, last: int, rtol: float) -> None:
        sweep = Sweep(self._equations, self._adjoint, self._derivatives, rtol)
        by_mass = np.zeros_like(self._first.mass[:, : self._equations.grid.num_cells])
        for index, step in self._schedule.backwards(self._solve_again):
            if index <= last:
                entry, show = self._entries[index], partial(self._show, step[-1].level)
                seed = self._misfit.seed(index, self._derivatives, show)
                self._inputs.restore(entry.inputs)
                if entry.dt == np.inf:
                    by_mass = sweep.steady(step[0], seed, by_mass)
                else:
                    by_mass = sweep.step(entry.tableau, entry.dt, step, seed, by_mass)
        seed = self._misfit.seed(-1, self._derivatives, partial(self._show, self._first))
        if self._is_initial:
            self._inputs.restore(self._at_first)
            sweep.start(self._initial, self._first, seed, by_mass)

    def _solve_again(self, index: int, before: list[KeptStage] | None) -> list[KeptStage]:
        equations, entry = self._equations, self._entries[index]
        levels = [self._first] if before is None else [solved.level for solved in before]
        self._inputs.restore(entry.inputs)
        if entry.dt == np.inf:
            guess = self._steady_guesses[index]
            return [KeptStage.of(equations.solve(entry.end, np.inf, levels[-1].mass, guess))]
        attempt = Attempt(levels[-1], entry.end, entry.dt, entry.tableau)
        while attempt.stages_left:
            past = [*levels, *(stage.level for stage in attempt.stages)][-2:]
            weights = extrapolation_weights(past, attempt.next_time)
            try:
                guess = State.combine(weights, [level.state for level in past])
                attempt = attempt.with_next_stage(equations, guess)
            except ConvergenceError:
                attempt = attempt.with_next_stage(equations, past[-1].state)
        return list(map(KeptStage.of, attempt.stages))
