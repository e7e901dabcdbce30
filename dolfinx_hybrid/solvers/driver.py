"""One whole solve: read the data, choose a start, run Newton, and keep the state if it worked."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.coefficients import require_finite
from dolfinx_hybrid.condensation.data import DataReader
from dolfinx_hybrid.condensation.exchange import reduced
from dolfinx_hybrid.condensation.system import State
from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.kernels.kernel import Elimination, Solve
from dolfinx_hybrid.solvers import scales as scaling
from dolfinx_hybrid.solvers.levels import Levels, mean_pressures, shift_levels
from dolfinx_hybrid.solvers.newton import Newton

_MAX_ROUNDS = 40


class Driver:
    """Owns the last good state. All methods are collective.

    Attributes:
        state: The last solution, or None.
    """

    def __init__(self, newton: Newton, reader: DataReader) -> None:
        self.newton, self._system, self._reader = newton, newton.system, reader
        self._levels = Levels(self._system, reader)
        self.state: State | None = None
        self._speed = 0.0  # that the drag of the last solution was made for

    def solve(self, initial_pressure: Any = None) -> State:
        """Solve with the current data. An error leaves `state` as it was."""
        system, newton = self._system, self.newton
        newton.krylov.solves = newton.krylov.iterations = 0
        with timed("Data"):
            system.data = self._reader.read(system.kernel)
            system.state = self._start(initial_pressure)
            floats = self._levels.prepare(cold=self.state is None and initial_pressure is None)
            self._check_elimination()
        resting = not reduced(system.comm, system.state.cells[:-1].any(), MPI.MAX)
        self._solve_until_settled(floats, resting)
        if system.elimination == Elimination.FLUX:
            self._balance_cells()
        self.state = system.state
        system.state = self.state.copy()
        newton.show_multipliers()
        if newton.krylov.solves:
            newton.options.warn_of_unused()
        return self.state

    def _start(self, initial_pressure: Any) -> State:
        system, numbering, pieces = self._system, self._system.numbering, self._system.pieces
        prescribed = slice(numbering.num_free, None)
        least, greatest = pieces.extremes(pieces.of_dof[prescribed], system.data.prescribed)
        least[pieces.is_enclosed] = greatest[pieces.is_enclosed] = 0
        levels = (least + greatest) / 2
        if self.state is not None and initial_pressure is None:
            state, reset = self.state.copy(), self._undriven(least == greatest, levels)
        else:
            shape = system.solved_cells.shape
            state = State(np.zeros(numbering.size), np.zeros(numbering.size), np.zeros(shape))
            reset = np.ones(pieces.count, dtype=bool)
            if initial_pressure is not None:
                self._spread(initial_pressure, state)
                reset = self._undriven(least == greatest, levels)
        if reset.any():
            dofs, cells = reset[pieces.of_dof], reset[pieces.of_cell]
            np.copyto(state.high, levels[pieces.of_dof], where=dofs)
            np.copyto(state.low, 0.0, where=dofs)
            np.copyto(state.cells[:-1], 0.0, where=cells)
            np.copyto(state.cells[-1], levels[pieces.of_cell], where=cells)
        state.high[prescribed], state.low[prescribed] = system.data.prescribed, 0
        return state

    def _undriven(self, level_data: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The pieces that are at rest at these levels.

        Newton would approach that for ever, as no residual is small beside a flow of zero.
        """
        system, pieces, data = self._system, self._system.pieces, self._system.data
        if not level_data.any():
            return level_data
        undriven = level_data & (
            pieces.sum_dofs(system.numbering.boundary_dofs, abs(data.load)) == 0
        )
        p = levels[pieces.of_cell]
        if undriven.any():
            undriven &= pieces.sum_cells(np.abs(data.source - system.stored(p))) == 0
        if undriven.any():
            force = system.law.body_force(p, data.parameters)
            undriven &= pieces.sum_cells(data.integrate(force)) == 0
        return undriven

    def _spread(self, pressure: Any, state: State) -> None:
        """Give each cell its mean of the pressure, and each facet the greatest of its cells'."""
        system, numbering, grid = self._system, self._system.numbering, self._system.grid
        evaluate = self._reader.at_points(pressure, "initial_pressure")
        with on_all_ranks(system.comm):
            (values,) = evaluate(grid.cells)
            require_finite(grid, values, grid.cells, "initial_pressure")
        data = system.data
        state.cells[-1] = data.integrate(values) / data.volumes if np.ndim(values) == 2 else values
        state.high[:] = -np.inf
        for column in numbering.cell_dofs.T:
            np.maximum.at(state.high, column, state.cells[-1])
        numbering.exchange.agree(state.high, MPI.MAX)

    def _check_elimination(self) -> None:
        system = self._system
        if not self.needs_strict_storage:
            return
        p = system.state.cells[-1]
        reach = np.abs(p) / 4 + (p == 0)
        with on_all_ranks(system.comm):
            here = system.stored(p)
            if (
                flat := (system.stored(p + reach) == here) | (system.stored(p - reach) == here)
            ).any():
                raise ValueError(
                    'elimination="nested" inverts R, which must be strictly increasing, but R is '
                    f"flat in the cell at {system.grid.near_cell(int(np.argmax(flat)))}. Use "
                    '"auto" or "coupled".'
                )

    needs_strict_storage = False

    def _solve_until_settled(self, floats: np.ndarray, resting: bool) -> None:
        """Mostly one round. More if the drag was misjudged, or G feels a floating piece's level."""
        system, law = self._system, self._system.law
        scales = scaling.Scales(0.0)
        if resting and not law.is_linear:
            scales = scaling.estimate_scales(system)
        speed = scales.speed if resting else self._speed
        centre = _Centring(system, floats)
        centre()
        for _ in range(_MAX_ROUNDS):
            drag = scaling.drag_at_rest(system, speed)
            system.kernel.set_parameters(list(system.data.parameters.values()))
            stiffness = scaling.hardening(system, speed)
            system.kernel.set_fields(source=system.data.source, drag=drag, stiffness=stiffness)
            system.rest_speed = 1e-30 * speed
            system.start_speed, system.start_pressure = speed * resting, scales.drop * resting
            self.newton.solve()
            resting = False
            settled = not (centre() > self.newton.snes.rtol and law.depends_on_p)
            if greatest_drag := float(reduced(system.comm, np.max(drag, initial=0.0), MPI.MAX)):
                true_speed = scaling.true_speed(system)
                if true_speed > 0 and scaling.drag_matters(system, greatest_drag, true_speed):
                    speed, settled = true_speed, False
                elif true_speed > 10 * speed:
                    speed, settled = true_speed, False
            if settled:
                self._speed = speed
                return
        raise ConvergenceError(
            "The pressure level did not settle at mean zero. G depends on it, so add a PressureBC."
        )

    def _balance_cells(self) -> None:
        """With p global, a cell's mass balance is only as good as rtol. Make it exact."""
        system = self._system
        system.elimination = Elimination.COUPLED
        try:
            system.evaluate(system.state.low[: system.numbering.num_owned], Solve.EXACT)
        finally:
            system.elimination = Elimination.FLUX
        system.keep_cells()


class _Centring:
    """Moves floating pieces to mean pressure zero. Returns the move, relative to the pressure."""

    def __init__(self, system: Any, floats: np.ndarray) -> None:
        self._system, self._floats = system, floats

    def __call__(self) -> float:
        system = self._system
        if not self._floats.any():
            return 0.0
        means = np.where(self._floats, mean_pressures(system), 0.0)
        shift_levels(system, -means)
        least, greatest = system.pieces.extremes(system.pieces.of_cell, system.state.cells[-1])
        return float(np.max(np.abs(means) / (greatest - least + np.abs(means) + 1e-300)))
