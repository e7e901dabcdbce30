"""One whole solve: choose a start, fix the pressure levels and the controls, and run Newton."""

from contextlib import suppress
from dataclasses import dataclass, replace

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
from dolfinx_hybrid.solvers.acceptance import Start, require_balance, require_supply
from dolfinx_hybrid.solvers.conservation import conserving
from dolfinx_hybrid.solvers.continuation import lower_the_floor
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.iterates import Evaluation, Settings
from dolfinx_hybrid.solvers.levels import Levels, Unbalanced, centred
from dolfinx_hybrid.solvers.limits import ActiveSet
from dolfinx_hybrid.solvers.newton import Counts, Newton
from dolfinx_hybrid.solvers.refinement import refined
from dolfinx_hybrid.solvers.result import Result, summarise
from dolfinx_hybrid.solvers.scales import Scales
from dolfinx_hybrid.solvers.start import rested, starting_state

_MAX_RUNS, _MAX_SWITCHES = 40, 1000
_NEAR = 10.0
# From these contrasts in the Jacobian's diagonal, its round-off may keep Newton's method from
# converging, and may spoil a result that has converged.
_EXTREME, _REFINED = 1e10, 2e11
_STIFFENING = 1e-13
_NOTICEABLE, _FATAL = 1e-5, 1e-2  # shares of the fluxes


@dataclass(frozen=True)
class Request:
    """How to solve.

    Attributes:
        rtol: The tolerance. None stands for the SNES's own.
        persists: Whether to try a slower method if Newton's fails. A time step that can be
            shortened has a cheaper remedy.
        keeps_level: Whether a floating piece stays near its level at the start. If not, its mean
            pressure is zero.
        own_source: The integrals of the user's f, if `Data.source` holds more than those.
    """

    rtol: float | None = None
    persists: bool = True
    keeps_level: bool = False
    own_source: np.ndarray | None = None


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

    def solve(self, data: Data, start: State | None, request: Request) -> Result:
        """Solve from a state, or from rest.

        Raises:
            ConvergenceError: A cell or Newton's method failed.
            IllPosedError: A piece of the domain cannot balance its mass, or a sink has run dry.
        """
        before = self.counts
        with np.errstate(all="ignore"):  # an iterate may overflow, but no result that is accepted
            try:
                result = self._solve_directly(data, start, request)
            except ConvergenceError as error:
                if not request.persists:
                    raise
                result = self._solve_slowly(data, start, request, error)
        assert result.system is not None
        sources = data.source if request.own_source is None else request.own_source
        require_supply(result.system, result.state, sources.sum(axis=0))
        newton, linear = np.subtract(self.counts, before).tolist()
        return replace(result, newton_iterations=newton, linear_iterations=linear)

    def _solve_slowly(
        self, data: Data, start: State | None, request: Request, failure: ConvergenceError
    ) -> Result:
        """Try the remedies for the two failures that have one, or else raise the failure."""
        d = self._discretisation

        def solve(data: Data, start: State | None, rtol: float | None) -> Result:
            return self._solve_directly(data, start, replace(request, rtol=rtol or request.rtol))

        if d.law.has_mobility:
            if result := lower_the_floor(d, data, start, solve):
                return result
        elif self._has_contrast(_EXTREME):
            contrast = self.newton.contrast()
            # The level of a compartment between seals hangs on conductances that the round-off in
            # its own entries of the Jacobian outweighs, with either sign.
            with suppress(ConvergenceError):
                return self._solve_directly(data, start, request, _STIFFENING)
            raise ConvergenceError(
                f"{failure} The conductances differ by a factor of {contrast:.0e}, which may be "
                "more than double precision can resolve. If so, raise the least permeability, or "
                "cut those cells out."
            ) from None
        raise failure from None

    def _solve_directly(
        self, data: Data, start: State | None, request: Request, stiffening: float = 0.0
    ) -> Result:
        d = self._discretisation
        with timed("Data"):
            if start is not None and not self._is_near(data, start):
                start = None
            state, is_cold = starting_state(d, data, start), start is None
            may_mislead = not is_cold or Scales(d, data, state).body_force() > 0
        settings = Settings(
            request.rtol or self.newton.snes.rtol,
            start_may_mislead=may_mislead,
            accepts_round_off=state.hints.at_round_off,
            keeps_level=request.keeps_level,
        )
        active = ActiveSet(d, data, state.hints.controls, settings.rtol)
        first, starts = state, []
        for _ in range(_MAX_SWITCHES):
            with timed("Data"):
                system, state = self._pose(active, state, is_cold, request.keeps_level)
            try:
                system, reached, end, at_start = self._run(
                    replace(system, stiffening=stiffening), state, settings, active
                )
                starts.append(Start.of(state, at_start))
                if not active.update(reached):
                    rtol = self._promised(settings, reached)
                    require_balance(system, first, starts, reached, rtol)
                    break
            except ConvergenceError as error:
                # A warm start is not checked for a level at which the mass can balance.
                controls = active.controls
                if not is_cold and d.pieces.is_enclosed.any():
                    self._pose(active, state, True, request.keeps_level)
                    if anywhere(d.comm, active.controls != controls):
                        continue
                raise ConvergenceError(explain_failure(d, data, state, str(error))) from None
            state, settings, is_cold = end, replace(settings, start_may_mislead=True), False
        else:
            raise ConvergenceError("The wells or seepage faces keep changing their control.")
        state = replace(end, hints=replace(end.hints, controls=active.controls))
        if request.rtol is None and self._has_contrast(_REFINED):
            reached = refined(system, state, self.newton)
            state = reached.linearisation.state
        last, margins = reached.linearisation._replace(state=state), active.margins(reached)
        result = summarise(system, state, last, margins)
        if self._leaks_by_round_off(system, state, reached, settings.rtol):
            state, last = conserving(system, last, self.newton)
            result = replace(summarise(system, state, last, margins), evaluated=result)
        self.newton.expose(system, state)
        return result

    def _has_contrast(self, least: float) -> bool:
        """Whether the medium has. A law that is steep in p, as in dry soil, tells nothing of it."""
        law = self._discretisation.law
        is_steep = law.has_mobility or law.resistance_depends_on_p
        return not is_steep and self.newton.contrast() > least

    def _leaks_by_round_off(
        self, system: System, state: State, reached: Evaluation, rtol: float
    ) -> bool:
        """If p is a global unknown, `summarise` balances each cell instead."""
        d = self._discretisation
        if d.numbering.with_cells or self.newton.snes.atol > 0:
            return False
        if not reached.norm.is_leaking(rtol, even_at_rest=True):
            return False
        # The round-off of very permeable rock may pass for rest, and hide the flow in tight rock.
        if not (reached.norm.is_leaking(rtol) or self._has_contrast(_EXTREME)):
            return False
        return d.tables.num_pressures > 1 or Scales(d, system.data, state).body_force() > 0

    def _is_near(self, data: Data, start: State) -> bool:
        """With a law in u alone, Newton converges sooner from rest than from a far speed."""
        d, law = self._discretisation, self._discretisation.law
        if law.has_storage or law.flux_depends_on_p or law.is_linear:
            return True
        if not start.hints.expected_speed:
            return True
        speed = Scales(d, data, start).expected_speed_and_drop()[0]
        return 1 / _NEAR < speed / start.hints.expected_speed < _NEAR

    def _pose(
        self, active: ActiveSet, state: State, is_cold: bool, keeps_level: bool
    ) -> tuple[System, State]:
        """The system under the present controls, with more limits held if the mass needs it."""
        while True:
            data, held_state, held = active.applied(state)
            held_state = rested(self._discretisation, data, held_state, held, keeps_level)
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
    ) -> tuple[System, Evaluation, State, ErrorNorm]:
        """Mostly one run of Newton's method.

        More follow if the resistance added at rest was chosen for a wrong speed, or if G depends
        on a floating piece's level.

        Returns:
            The system as last solved, the last point, its state with hints, and the first error.
        """
        d, data, hints = self._discretisation, system.data, state.hints

        def levelled(state: State) -> tuple[State, float]:
            return (state, 0.0) if settings.keeps_level else centred(system, state)

        state, at_start = levelled(state)[0], None
        speed, expected, start = hints.speed, hints.expected_speed, (0.0, 0.0)
        if not d.is_linear and not anywhere(d.comm, state.fluxes.any()):
            start = Scales(d, data, state).expected_speed_and_drop()
            speed = expected = start[0]
        for _ in range(_MAX_RUNS):
            regularisation = Scales(d, data, state).regularisation(speed, *start)
            system = replace(system, regularisation=regularisation)
            is_sublinear = anywhere(d.comm, regularisation.flux_exponent < 0.9)
            settings = replace(settings, speed=speed, is_sublinear=is_sublinear)
            reached, has_converged, at_this_start = self.newton.run(
                system, state, replace(settings, should_stop=active.should_stop)
            )
            at_start = at_start or at_this_start
            state, moved = levelled(reached.linearisation.state.normalised())
            scales, start = Scales(d, data, state), (0.0, 0.0)
            if has_converged and (
                refilled := self._levels.refilled(system, state, reached.norm, settings.rtol)
            ):
                state, settings = refilled, replace(settings, accepts_round_off=True)
                continue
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
                state = replace(state, hints=Hints(speed, expected, at_round_off))
                return system, reached, state, at_start
            settings = replace(settings, accepts_round_off=False)
        raise ConvergenceError(
            "The pressure level did not settle where nothing fixes it. Add a PressureBC."
        )

    def _promised(self, settings: Settings, reached: Evaluation) -> float:
        """The tolerance of a run. If one of PETSc's own tests has ended it, that may be looser."""
        return max(settings.rtol, reached.norm.error if self.newton.snes.atol > 0 else 0.0)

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
