"""Gas flow in time, as the user sees it."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh
from tqdm import tqdm

from dolfinx_hybrid.conditions import Condition, RateBC
from dolfinx_hybrid.gas import checkpoint
from dolfinx_hybrid.gas.bounds import Bounds
from dolfinx_hybrid.gas.inputs import number, positive
from dolfinx_hybrid.gas.materials import IdealGas, Rock
from dolfinx_hybrid.gas.model import Model
from dolfinx_hybrid.gas.records import Ledger, State, Step
from dolfinx_hybrid.gas.steady import solve_steady
from dolfinx_hybrid.gas.stepping import Controller, same_time, stops

_BAR = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class GasFlow:
    """An ideal gas in porous rock, in SI units. Construction and all methods are collective.

    On a 2D mesh, masses and rates are per metre of thickness. After any error the flow is still
    in its last accepted state.

    Args:
        mesh: Any that `HybridProblem` takes, in m.
        gas: The gas.
        rock: The rock.
        initial_pressure: Absolute, in Pa: a number, Constant, Function or UFL expression.
        bcs: `PressureBC` in Pa, `FluxBC` in kg/(m^2 s) and `RateBC` in kg/s, outflow positive.
        source: The gas added, in kg/(m^3 s).
        gravity: The acceleration, such as `(0, 0, -9.81)`.
        time: The time at the start, in s. If it is a Constant, the flow keeps it at the time that
            is being solved for, so that data may be expressions of it.
        rtol: As for `HybridProblem`. It bounds the ledger's defect.
        **options: For `HybridProblem`, such as `preconditioner` and `petsc_options`.

    Attributes:
        mesh: The mesh.
        pressure: In Pa, in DG0, and never negative. Updated in place, and only for reading.
        mass_flux: In kg/(m^2 s), in broken RT0. Updated in place, and only for reading.
    """

    def __init__(
        self,
        mesh: Mesh,
        gas: IdealGas,
        rock: Rock,
        *,
        initial_pressure: Any,
        bcs: Iterable[Condition] = (),
        source: Any = None,
        gravity: Any = None,
        time: float | fem.Constant = 0.0,
        rtol: float = 1e-10,
        **options: Any,
    ) -> None:
        for name, value, kind in ("mesh", mesh, Mesh), ("gas", gas, IdealGas), ("rock", rock, Rock):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}.")
        start = number("time", time)
        bcs = [bcs] if isinstance(bcs, Condition) else list(bcs)
        options = {"rtol": rtol, "petsc_options_prefix": "gas_"} | options
        self._clock = time if isinstance(time, fem.Constant) else None
        self._model = model = Model(mesh, gas, rock, bcs, source, gravity, options)
        self.mesh = mesh
        self.pressure = fem.Function(model.problem.spaces.pressure, name="pressure")
        self.mass_flux = fem.Function(model.problem.spaces.flux, name="mass_flux")
        self._bounds = Bounds(model, self.mass_flux)
        self._accept(model.initial_state(start, initial_pressure))

    @property
    def time(self) -> float:
        """The time of the current state, in s. Not collective."""
        return self._state.time

    @property
    def ledger(self) -> Ledger:
        """The mass balance up to now. Not collective."""
        return self._state.ledger

    def mass(self) -> float:
        """The gas in the pores, in kg."""
        return self._state.ledger.stored

    def outflow(self, facets: npt.ArrayLike) -> float:
        """The rate out through these facets in kg/s; zero before the first step."""
        return self._model.boundary.outflow(self._state.flux, facets)

    def well_pressure(self, well: RateBC | npt.ArrayLike) -> float:
        """The pressure in Pa that the facets of a `RateBC` share. Pass it, or its facets."""
        return max(self._state.wells[self._model.find_well(well)], 0.0)

    def step(self, dt: float) -> Step:
        """Take one implicit Euler step of `dt` seconds, with the data at its end.

        Raises:
            ConvergenceError: The solve failed.
            IllPosedError: A well, outflow or sink asks for more than the rock can deliver.
            ValueError: `dt` or some data are out of range.
        """
        old, dt = self._state, positive("dt", dt)
        new, count = self._attempt(old.time + dt, dt)
        self._accept(replace(new, next_dt=dt))
        self._bounds.check(old, new, dt, 0.0)
        return Step(new.time, dt, count)

    def run(
        self,
        t_end: float,
        *,
        times: Iterable[float] = (),
        on_step: Callable[[Step], Any] | None = None,
        tolerance: float = 1e-4,
        max_dt: float | None = None,
        progress: bool | None = None,
    ) -> list[Step]:
        """Advance to `t_end` in steps of its own choice, and return those that it accepted.

        Args:
            t_end: In s.
            times: Times to land on exactly, for output or because data jump there. Those outside
                the run are ignored.
            on_step: Called on every rank after each accepted step. It may change the data.
            tolerance: The error of one step in any cell, over the range of pressures so far.
            max_dt: The longest step, in s.
            progress: Whether rank 0 shows a bar. By default it does on a terminal.

        Raises:
            ConvergenceError: Ever shorter steps failed too.
            IllPosedError: A well, outflow or sink has run dry. The flow stops just before that.
            ValueError: An argument or some data are out of range.
        """
        start, targets = self.time, stops(self.time, t_end, times)
        controller = Controller(self._model, self._attempt, start, tolerance, max_dt)
        shown = progress is not False and self._model.cells.comm.rank == 0 and targets[-1] > start
        hidden = (False if progress else None) if shown else True
        steps = []
        with tqdm(total=1, miniters=0, disable=hidden, bar_format=_BAR) as bar:
            for stop in targets:
                while self.time < stop and not same_time(self.time, stop):
                    old = self._state
                    new, step = controller.advance(old, stop)
                    self._accept(new)
                    self._bounds.check(old, new, step.dt, 10 * tolerance)
                    steps.append(step)
                    bar.set_postfix_str(f"t = {step.time:.4g} s, dt = {step.dt:.3g} s", False)
                    bar.n = (step.time - start) / (targets[-1] - start)
                    bar.update(0)
                    if on_step is not None:
                        on_step(step)
                if self.time != stop and same_time(self.time, stop):
                    self._accept(replace(self._state, time=stop))
        return steps

    def solve_steady(self) -> Step:
        """Go to the steady state of the current data, keep the time, and open a new ledger.

        Gas that no `PressureBC` reaches keeps its mass. The step returned has an infinite `dt`.

        Raises:
            ConvergenceError: The solve failed.
            IllPosedError: Sealed gas has rates that do not balance, or a well is overdrawn.
            ValueError: Some data are out of range.
        """
        self._set_clock(self.time)
        self._model.read()
        state, count = solve_steady(self._model, self._state)
        self._accept(state)
        return Step(state.time, np.inf, count)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An earlier file of that name stays good until the new one is."""
        checkpoint.save(Path(path), self._model.cells, self._state, self._kinds())

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go to the state in a checkpoint, which any number of ranks may have written.

        Gas, rock, conditions and source are not in the file: they stay this flow's own.

        Raises:
            ValueError: The file is truncated, corrupt, too new, or from another mesh.
        """
        model = self._model
        state, kinds = checkpoint.load(Path(path), model.cells)
        if kinds != self._kinds():
            warnings.warn(
                f"{path} was saved with the conditions {kinds}, and this flow has "
                f"{self._kinds()}. The ledger starts anew.",
                stacklevel=2,
            )
            wells = model.resting_wells(state.pressure)
            state = model.opened(state.time, state.pressure, state.capacity, state.flux, wells)
        self._accept(state)

    def _kinds(self) -> list[str]:
        return [type(bc).__name__ for bc in self._model.bcs]

    def _attempt(self, time: float, dt: float) -> tuple[State, int]:
        self._set_clock(time)
        try:
            self._model.read()
            return self._model.advance(self._state, time, dt)
        finally:
            self._set_clock(self.time)

    def _accept(self, state: State) -> None:
        self._state = state
        self._set_clock(state.time)
        self._model.cells.write(self.pressure, np.maximum(state.pressure, 0))
        self._model.cells.write(self.mass_flux, state.flux)

    def _set_clock(self, time: float) -> None:
        if self._clock is not None:
            self._clock.value = time
