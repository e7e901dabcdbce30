"""One whole solve: choose a start, fix the pressure levels and the controls, and run Newton."""

from dataclasses import replace

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.failures import explain_failure
from dolfinx_hybrid.condensation.state import Hints, State
from dolfinx_hybrid.condensation.storage import stored
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.events import timed, warn
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.solvers.iterates import Evaluation, Settings
from dolfinx_hybrid.solvers.levels import Levels, Unbalanced, centred
from dolfinx_hybrid.solvers.limits import ActiveSet
from dolfinx_hybrid.solvers.newton import Counts, Newton
from dolfinx_hybrid.solvers.result import Result, summarise
from dolfinx_hybrid.solvers.scales import Scales
from dolfinx_hybrid.solvers.start import rested, starting_state

_MAX_RUNS, _MAX_SWITCHES = 40, 1000
_NEAR = 10.0
_NOTICEABLE, _FATAL = 1e-5, 1e-2  # shares of the fluxes


class Solver:
    """Turns data and a start into a result, and changes neither. All methods are collective."""

    def __init__(
        self, d: Discretisation, newton: Newton, levels: Levels, needs_strict_storage: bool
    ) -> None:
        self._discretisation, self.newton, self._levels = d, newton, levels
        self._needs_strict_storage = needs_strict_storage

    @property
    def counts(self) -> Counts:
        """Of all solves so far, failed ones too."""
        return self.newton.counts

    def solve(self, data: Data, start: State | None, rtol: float | None = None) -> Result:
        """Solve, by default to the SNES's `rtol`.

        Raises:
            ConvergenceError: A cell or Newton's method failed.
            IllPosedError: A piece of the domain cannot balance its mass.
        """
        d, before = self._discretisation, self.counts
        with timed("Data"):
            if start is not None and not self._is_near(data, start):
                start = None
            state, is_cold = starting_state(d, data, start), start is None
            may_mislead = not is_cold or Scales(d, data, state).body_force() > 0
        settings = Settings(
            rtol or self.newton.snes.rtol,
            start_may_mislead=may_mislead,
            accepts_round_off=state.hints.at_round_off,
        )
        active = ActiveSet(d, data, state.hints.controls, settings.rtol)
        for _ in range(_MAX_SWITCHES):
            with timed("Data"):
                system, state = self._pose(active, state, is_cold)
            try:
                system, reached, state = self._run(system, state, settings, active)
            except ConvergenceError as error:
                # A warm start is not checked for a level at which the mass can balance.
                controls = active.controls
                if not is_cold and d.pieces.is_enclosed.any():
                    self._pose(active, state, is_cold=True)
                    if anywhere(d.comm, active.controls != controls):
                        continue
                raise ConvergenceError(
                    explain_failure(d, data, state, str(error))
                ) from error.__cause__
            if not active.update(reached):
                break
            settings, is_cold = replace(settings, start_may_mislead=True), False
        else:
            raise ConvergenceError("The wells or seepage faces keep changing their control.")
        state = replace(state, hints=replace(state.hints, controls=active.controls))
        self.newton.expose(system, state)
        counts = Counts(*np.subtract(self.counts, before).tolist())
        return summarise(system, state, reached.linearisation, active.margins(reached), counts)

    def _is_near(self, data: Data, start: State) -> bool:
        """With a law in u alone, Newton converges sooner from rest than from a far speed."""
        d, law = self._discretisation, self._discretisation.law
        if law.has_storage or law.flux_depends_on_p or law.is_linear:
            return True
        if not start.hints.expected_speed:
            return True
        speed = Scales(d, data, start).expected_speed_and_drop()[0]
        return 1 / _NEAR < speed / start.hints.expected_speed < _NEAR

    def _pose(self, active: ActiveSet, state: State, is_cold: bool) -> tuple[System, State]:
        """The system under the present controls, with more limits held if the mass needs it."""
        while True:
            data, held_state, held = active.applied(state)
            held_state = rested(self._discretisation, data, held_state, held)
            try:
                system, state = self._levels.balanced(data, held_state, held, is_cold)
                break
            except Unbalanced as imbalance:
                if not active.hold_against(imbalance.drift):
                    raise imbalance.as_error() from None
        if self._needs_strict_storage:
            self._require_strict_storage(data, state.pressures)
        return system, state

    def _require_strict_storage(self, data: Data, p: np.ndarray) -> None:
        d = self._discretisation
        with on_all_ranks(d.comm):
            below, here, above = (stored(d.law, data, p + s * (np.abs(p) + 1)) for s in (-1, 0, 1))
            if (flat := ((below == here) | (here == above)).any(axis=0)).any():
                raise ValueError(
                    'elimination="nested" inverts R, which must be strictly increasing, but R is '
                    f"flat in the cell at {d.grid.near_cell(int(np.argmax(flat)))}. Use "
                    '"auto" or "coupled".'
                )

    def _run(
        self, system: System, state: State, settings: Settings, active: ActiveSet
    ) -> tuple[System, Evaluation, State]:
        """Mostly one run of Newton's method.

        More follow if the resistance added at rest was chosen for a wrong speed, or if G depends
        on a floating piece's level.
        """
        d, data, hints = self._discretisation, system.data, state.hints
        state, _ = centred(system, state)
        speed, expected, start = hints.speed, hints.expected_speed, (0.0, 0.0)
        if not d.is_linear and not anywhere(d.comm, state.fluxes.any()):
            start = Scales(d, data, state).expected_speed_and_drop()
            speed = expected = start[0]
        for _ in range(_MAX_RUNS):
            regularisation = Scales(d, data, state).regularisation(speed, *start)
            system = replace(system, regularisation=regularisation)
            is_sublinear = anywhere(d.comm, regularisation.flux_exponent < 0.9)
            settings = replace(settings, speed=speed, is_sublinear=is_sublinear)
            reached, has_converged = self.newton.run(
                system, state, replace(settings, should_stop=active.should_stop)
            )
            state, moved = centred(system, reached.linearisation.state.normalised())
            scales, start = Scales(d, data, state), (0.0, 0.0)
            if has_converged:
                self._check_round_off(reached.norm.round_off, scales)
            speed, is_right = scales.review(speed, regularisation.added_resistance)
            if not has_converged or (
                is_right and not (d.law.flux_depends_on_p and moved > settings.rtol)
            ):
                at_round_off = is_sublinear or reached.norm.error > settings.rtol
                system = replace(
                    system,
                    regularisation=replace(regularisation, start_speed=0.0, start_pressure=0.0),
                )
                return system, reached, replace(state, hints=Hints(speed, expected, at_round_off))
            settings = replace(settings, accepts_round_off=False)
        raise ConvergenceError(
            "The pressure level did not settle at mean zero. G depends on it, so add a PressureBC."
        )

    def _check_round_off(self, share: float, scales: Scales) -> None:
        """With a body force or storage the flow may truly be zero, and all of it round-off."""
        if share < _NOTICEABLE or self._discretisation.feels_level or scales.body_force() > 0:
            return
        message = (
            f"Round-off may be {share:.0e} of the fluxes: the cells are too thin, or the medium is "
            "too anisotropic, for double precision. Use cells that are nearer to square."
        )
        if share > _FATAL:
            raise ConvergenceError(message)
        warn(message)
