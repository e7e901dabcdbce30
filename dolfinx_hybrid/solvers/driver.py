"""One whole solve: read the data, choose a start, run Newton, and keep the state if it worked."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import DataReader
from dolfinx_hybrid.condensation.system import State
from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.events import timed, warn
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers import scales
from dolfinx_hybrid.solvers.levels import Levels, centre_levels
from dolfinx_hybrid.solvers.newton import Newton
from dolfinx_hybrid.solvers.start import starting_state, state_at_pressure

_MAX_ROUNDS = 40
_NEAR = 10.0
_NOTICEABLE, _FATAL = 1e-5, 1e-2  # shares of the fluxes


class Driver:
    """Owns the last good state. All methods are collective."""

    def __init__(self, newton: Newton, reader: DataReader, needs_strict_storage: bool) -> None:
        self.newton, self._system, self._reader = newton, newton.system, reader
        self._needs_strict_storage = needs_strict_storage
        self._levels = Levels(self._system, reader)
        self._state: State | None = None
        self._speed = self._expected_speed = 1.0

    def solve(self, initial_pressure: Any = None) -> State:
        """Solve with the current data. An error leaves the last good state as it was."""
        system, newton = self._system, self.newton
        newton.krylov.solves = newton.krylov.iterations = 0
        guess = None
        with timed("Data"):
            system.data = self._reader.read(system.kernel)
            if initial_pressure is not None:
                guess = state_at_pressure(system, self._reader, initial_pressure)
            elif self._state is not None and self._last_is_near():
                guess = self._state.copy()
            system.state = starting_state(system, guess)
            system.floats = self._levels.prepare(cold=guess is None)
            if self._needs_strict_storage:
                self._require_strict_storage()
        system.start_may_mislead = guess is not None or scales.has_body_force(system)
        self._solve_until_settled()
        if system.numbering.with_cells:
            self._balance_cells()
        if newton.krylov.solves:
            newton.options.warn_of_unused()
        self._state = system.state
        system.state = self._state.copy()
        newton.show_multipliers()
        return self._state

    def _last_is_near(self) -> bool:
        """Where only the speed makes the problem nonlinear, rest beats a start at a wrong speed."""
        system, law = self._system, self._system.law
        if law.has_storage or law.depends_on_p or law.is_linear:
            return True
        return 1 / _NEAR < scales.expected_speed_and_drop(system)[0] / self._expected_speed < _NEAR

    def _require_strict_storage(self) -> None:
        system, p = self._system, self._system.state.cells[-1]
        with on_all_ranks(system.comm):
            below, here, above = (system.stored(p + side * (np.abs(p) + 1)) for side in (-1, 0, 1))
            if (flat := (below == here) | (here == above)).any():
                raise ValueError(
                    'elimination="nested" inverts R, which must be strictly increasing, but R is '
                    f"flat in the cell at {system.grid.near_cell(int(np.argmax(flat)))}. Use "
                    '"auto" or "coupled".'
                )

    def _solve_until_settled(self) -> None:
        """Mostly one round. More if the drag was misjudged, or G feels a floating piece's level."""
        system, law = self._system, self._system.law
        expected_speed = self._expected_speed
        centre_levels(system)
        system.speed, system.start_speed, system.start_pressure = self._speed, 0.0, 0.0
        if not law.is_linear and not reduced(system.comm, system.state.cells[:-1].any(), MPI.MAX):
            system.speed, system.start_pressure = scales.expected_speed_and_drop(system)
            system.start_speed = expected_speed = system.speed
        for _ in range(_MAX_ROUNDS):
            drag, hardening = scales.drag_at_rest(system), scales.hardening(system)
            system.law_fields = (drag, hardening)
            system.softens = bool(reduced(system.comm, np.any(hardening < 0.9), MPI.MAX))
            self._check_round_off(self.newton.solve())
            moved = centre_levels(system)
            drag_was_right = scales.review_speed(system, drag)
            if drag_was_right and not (law.depends_on_p and moved > self.newton.snes.rtol):
                self._speed, self._expected_speed = system.speed, expected_speed
                return
        raise ConvergenceError(
            "The pressure level did not settle at mean zero. G depends on it, so add a PressureBC."
        )

    def _check_round_off(self, share: float) -> None:
        """With a body force or storage the flow may truly be zero, and all of it round-off."""
        system = self._system
        if share < _NOTICEABLE or system.law.has_storage or scales.has_body_force(system):
            return
        message = (
            f"Round-off may be {share:.0e} of the fluxes: the cells are too thin, or the medium is "
            "too anisotropic, for double precision. Use cells that are nearer to square."
        )
        if share > _FATAL:
            raise ConvergenceError(message)
        warn(message)

    def _balance_cells(self) -> None:
        """With p global, a cell's mass balance is only as good as rtol. Make it exact."""
        system, cells = self._system, self._system.state.cells
        excess = cells[:-1].sum(axis=0) + system.stored(cells[-1]) - system.data.source
        cells[:-1] -= excess / (len(cells) - 1)
