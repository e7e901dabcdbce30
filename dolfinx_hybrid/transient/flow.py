"""A flow in time, as the user sees it."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh
from tqdm import tqdm

from dolfinx_hybrid.adjoint.equations import Adjoint
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.conditions.well import Inflow, Well
from dolfinx_hybrid.transient import restart
from dolfinx_hybrid.transient.arguments import number, positive
from dolfinx_hybrid.transient.control import Controller, same_time, stops
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.euler import euler_step
from dolfinx_hybrid.transient.initial_gradient import InitialGradient
from dolfinx_hybrid.transient.recording import GUESSES, Recording
from dolfinx_hybrid.transient.records import Ledger, Snapshot, Step, TimeLevel
from dolfinx_hybrid.transient.scheme import Attempt, open_ledger
from dolfinx_hybrid.transient.steady import as_recorded_step, solve_steady
from dolfinx_hybrid.transient.switching import switched

_BAR = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Transient:
    """`G(u, p) + grad p = 0`, `d storage(p)/dt + div u = f`. Construction is collective.

    So are all methods. After any error the flow is still in its last accepted state.

    Args:
        mesh: Any that `HybridProblem` takes.
        G: As for `HybridProblem`.
        storage: Takes the pressure, and returns the mass in a unit of volume as a UFL scalar. It
            never falls in p, and may be flat.
        f: The source: a number, Constant, Function or UFL expression. None means zero.
        initial_pressure: Likewise.
        bcs: The conditions. Boundary facets that none names are closed.
        time: The time at the start. If it is a Constant, the flow keeps it at the time that is
            being solved for, so that laws and data may be expressions of it.
        **options: For `HybridProblem`. Here `rtol` is 1e-10 by default, and the options prefix
            is "transient_".

    Attributes:
        mesh: The mesh.
        jit_options: The user's, which the writers use too.
        pressure: The cells' pressure. Updated in place, and only for reading.
        flux: In the broken Raviart-Thomas space. Updated in place, and only for reading.
    """

    def __init__(
        self,
        mesh: Mesh,
        G: Callable[[Any, Any], Any],
        storage: Callable[[Any], Any],
        f: Any = None,
        *,
        initial_pressure: Any,
        bcs: Iterable[Condition] = (),
        time: float | fem.Constant = 0.0,
        **options: Any,
    ) -> None:
        start = number("time", time)
        options = {"rtol": 1e-10, "petsc_options_prefix": "transient_"} | options
        clock = time if isinstance(time, fem.Constant) else None
        self._equations = equations = self._create_equations(
            mesh, G, storage, f, bcs, clock, options
        )
        self.mesh: Mesh = mesh
        self.jit_options: Any = options.get("jit_options")
        self.pressure: fem.Function = fem.Function(equations.spaces.pressure, name="pressure")
        self.flux: fem.Function = equations.solution.u
        self._initial = start, initial_pressure
        self._recording: Recording | None = None
        self._accept(open_ledger(equations, equations.initial_level(*self._initial)))

    @property
    def time(self) -> float:
        """The time of the current state. Not collective."""
        return self._snapshot.now.time

    @property
    def ledger(self) -> Ledger:
        """The mass balance up to now. Not collective."""
        return self._snapshot.ledger

    def mass(self) -> float:
        """The integral of the storage."""
        return self._snapshot.ledger.stored

    def outflow(self, facets: npt.ArrayLike | Condition) -> float:
        """The rate out through these facets or this condition; zero before the first step."""
        if isinstance(facets, Condition):
            facets = self._equations.own_condition(facets)
        return self._equations.solution.outflow(facets)

    def well_pressure(self, well: npt.ArrayLike | Condition) -> float:
        """The pressure of a well among `bcs`. For a `RateBC`, its facets will do."""
        equations = self._equations
        return float(equations.shown(equations.solution.well_pressure(equations.find_well(well))))

    def perforations(self, well: Well) -> Inflow:
        """The `points`, `lengths` and `rates` of a `Well`, cell by cell along its path."""
        return self._equations.solution.perforations(self._equations.own_condition(well))

    def pressure_at(self, points: npt.ArrayLike) -> np.ndarray:
        """The reconstructed pressure at points [point, axis], the same on all ranks."""
        return self._equations.shown(self._equations.solution.pressure_at(points))

    def step(self, dt: float) -> Step:
        """Take one implicit Euler step of length `dt`, with the data at its end.

        Raises:
            ConvergenceError: The solve failed.
            IllPosedError: The step asks for more than the medium can deliver or hold.
            ValueError: `dt` or some data are out of range.
        """
        dt, counts = positive("dt", dt), self._equations.counts()
        new, attempt = euler_step(self._equations, self._snapshot, dt)
        self._accept(new, attempt)
        self._check_step(attempt, None, True)
        return self._report(dt, counts, attempt.start)

    def run(
        self,
        t_end: float,
        *,
        times: Iterable[float] = (),
        on_step: Callable[[Step], Any] | None = None,
        tolerance: float = 2e-3,
        max_dt: float | None = None,
        progress: bool | None = None,
    ) -> list[Step]:
        """Advance to `t_end` in second-order steps of its own choice, and return them.

        Args:
            t_end: The time to reach.
            times: Times to land on exactly, for output or because data jump there. Those outside
                the run are ignored.
            on_step: Called on every rank after each accepted step. It may change the data.
            tolerance: The error of one step in any cell's mass, over what that cell stores for
                the recent change in pressure. It also bounds the error in the integral of data
                that are expressions of the time.
            max_dt: The longest step.
            progress: Whether rank 0 shows a bar. By default it does on a terminal.

        Raises:
            ConvergenceError: Ever shorter steps failed too.
            IllPosedError: A well, outflow or sink has run dry. The flow stops just before that.
            ValueError: An argument or some data are out of range.
        """
        start, targets = self.time, stops(self.time, t_end, times)
        controller = Controller(self._equations, start, tolerance, max_dt, self._is_recording)
        shown = progress is not False and self.mesh.comm.rank == 0 and targets[-1] > start
        hidden = (False if progress else None) if shown else True
        steps = []
        with tqdm(total=1, miniters=0, disable=hidden, bar_format=_BAR) as bar:
            for stop in targets:
                last_stop = self.time
                while self.time < stop and not self._has_reached(stop):
                    counts = self._equations.counts()
                    new, attempt = controller.advance(self._snapshot, stop, self.time == last_stop)
                    self._accept(new, attempt)
                    self._check_step(attempt, tolerance, self._has_reached(stop))
                    steps.append(step := self._report(attempt.dt, counts, attempt.start))
                    bar.set_postfix_str(f"t = {step.time:.4g}, dt = {step.dt:.3g}", False)
                    bar.n = (step.time - start) / (targets[-1] - start)
                    bar.update(0)
                    if on_step is not None:
                        on_step(step)
                if self.time != stop and self._has_reached(stop):
                    *past, now = self._snapshot.levels
                    self._accept(replace(self._snapshot, levels=(*past, replace(now, time=stop))))
        return steps

    def _has_reached(self, stop: float) -> bool:
        return same_time(self.time, stop, self._snapshot.next_dt)

    def solve_steady(self) -> Step:
        """Go to the steady state of the current data, keep the time, and open a new ledger.

        A part of the domain whose level no condition fixes keeps its mass. The step returned has
        an infinite `dt`.

        Raises:
            ConvergenceError: The solve failed.
            IllPosedError: A sealed part has rates that do not balance, or a well is overdrawn.
            ValueError: Some data are out of range.
        """
        equations, counts, old = self._equations, self._equations.counts(), self._snapshot.now
        level, attempt = solve_steady(equations, old), None
        if self._is_recording:
            attempt = as_recorded_step(equations, old, level)
            level = attempt.stages[0].level
        self._accept(open_ledger(equations, level), attempt)
        return self._report(np.inf, counts, old)

    def record(self, controls: Any, *, from_start: bool = True, memory: float = 1e9) -> Recording:
        """Record the steps of a `with` block, for the gradient of a functional of them.

        Args:
            controls: As for `HybridProblem.gradient`. They may be in `initial_pressure` too.
            from_start: Whether to go back to the flow's first time and to `initial_pressure`, with
                the present data. If not, the present state counts as fixed.
            memory: The bytes of past states that a rank keeps. Others are solved for again.
        """
        equations = self._equations
        if self._is_recording:
            raise ValueError("The flow is being recorded already. End that `with` block first.")
        memory = positive("memory", memory)
        recording = Recording(
            equations, *self._adjoints, self.pressure, self._show, controls, memory
        )
        if from_start:
            equations.data_at(self._initial[0], 1.0)
            self._accept(open_ledger(equations, equations.initial_level(*self._initial)))
        recording.open(self._snapshot.now, from_start)
        self._recording = recording
        return recording

    @cached_property
    def _adjoints(self) -> tuple[Adjoint, InitialGradient]:
        return Adjoint(self._equations.model, GUESSES), self._create_initial_gradient()

    @property
    def _is_recording(self) -> bool:
        if self._recording and not self._recording.is_open:
            self._recording = None
        return self._recording is not None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An earlier file of that name stays good until the new one is."""
        restart.save(Path(path), self._equations, self._snapshot)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go to the state in a checkpoint, which any number of ranks may have written.

        Laws, conditions and source are not in the file: they stay this flow's own.

        Raises:
            ValueError: The file is truncated, corrupt, too new, or from another mesh.
        """
        if self._is_recording:
            raise ValueError("Restore the flow before recording it, and pass from_start=False.")
        self._accept(restart.load(Path(path), self._equations))

    def _create_equations(self, *arguments: Any) -> Equations:
        return Equations(*arguments)

    def _create_initial_gradient(self) -> InitialGradient:
        return InitialGradient(self._equations, self._initial[1])

    def _check_step(self, attempt: Attempt, tolerance: float | None, is_stop: bool) -> None:
        """A subclass may warn of an accepted step. One that the user chose has no tolerance."""

    def _accept(self, snapshot: Snapshot, attempt: Attempt | None = None) -> None:
        self._snapshot = snapshot
        self._show(snapshot.now)
        if attempt and self._recording and self._is_recording:
            self._recording.append(attempt)

    def _show(self, level: TimeLevel) -> None:
        self._equations.show(level)
        self.pressure.x.array[:] = self._equations.shown(self._equations.solution.p.x.array)

    def _report(self, dt: float, counts_before: np.ndarray, old: TimeLevel) -> Step:
        newton, linear = (self._equations.counts() - counts_before).tolist()
        wells = np.flatnonzero(switched(old, self._snapshot.now)).tolist()
        return Step(self.time, dt, newton, linear, tuple(wells))
