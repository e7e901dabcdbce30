"""The state that a flow settles in."""

from functools import partial

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.storage import storage_slope, stored
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.solvers.levels import FARTHEST_SHIFT, find_shifts
from dolfinx_hybrid.solvers.solver import Request
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Stage, TimeLevel
from dolfinx_hybrid.transient.scheme import EULER, Attempt

_MAX_STEPS = 40
_GROWTH = 100.0  # of the steps towards a steady state
_SETTLED = 1e-3  # a step's change of pressure, over the greatest change so far
_ROUND_OFF_OF_RATES, _ROUND_OFF_OF_MASS = 1e-7, 1e-12


def solve_steady(equations: Equations, old: TimeLevel) -> TimeLevel:
    """The steady state of the current data. Collective."""
    undetermined = equations.pieces.is_enclosed
    try:
        stage = _solve(equations, old, old.state, persists=not undetermined.any())
        undetermined = undetermined & ~_is_level_fixed(equations, stage)
    except ConvergenceError:
        if not undetermined.any():  # else the cause may be the level at which they start
            raise
    if undetermined.any():
        stage = _with_mass(equations, old, undetermined, *_settle(equations, old, undetermined))
    equations.check(stage, "in a steady state")
    return stage.level


def _solve(equations: Equations, old: TimeLevel, guess: State, persists: bool = True) -> Stage:
    try:
        request = Request(persists=persists, keeps_level=True)
        return equations.solve(old.time, np.inf, old.mass, guess, request)
    except IllPosedError as error:
        raise IllPosedError(f"The flow has no steady state. {error}") from None


def as_recorded_step(equations: Equations, old: TimeLevel, steady: TimeLevel) -> Attempt:
    """A steady state as one step of infinite length, which has an adjoint. Collective."""
    stage = equations.solve(steady.time, np.inf, steady.mass, steady.state)
    if stage.system and stage.system.is_floating.any():
        raise ValueError(
            "solve_steady has no gradient where no condition fixes the pressure level. "
            "Add a PressureBC, or approach the state with run."
        )
    return Attempt(old, steady.time, np.inf, EULER, (stage,))


def _is_level_fixed(equations: Equations, stage: Stage) -> np.ndarray:
    """For each piece, whether its boundary laws resist both a rise and a fall of this solution.

    It is then the only one. A valve that is just about to open resists only one of the two.
    """
    pieces, totals = equations.pieces, np.zeros((3, equations.pieces.count))
    high = stage.level.state.high
    reach = 1e-3 * equations.greatest(np.abs(high)) + 1e-100
    for term, values in zip(equations.discretisation.terms, stage.data.conditions, strict=True):
        for side in (-1, 0, 1) if term.fixes_level else ():
            outflows, _ = term.outflow_at(values, high[values.slots] + side * reach)
            totals[side + 1] += pieces.sum_dofs(values.slots[:, 0], outflows)
    falls_and_rises = np.diff(totals, axis=0)
    return falls_and_rises.min(axis=0) > 0.5 * falls_and_rises.max(axis=0)


def _settle(
    equations: Equations, old: TimeLevel, undetermined: np.ndarray
) -> tuple[State, np.ndarray]:
    """A state near the steady one, and the mass that each piece then holds.

    On its way, a piece may lose or gain mass through a valve or a well with a limit. So these
    pieces take ever longer Euler steps. The steps end well before their storage is lost in the
    round-off of the conductances.
    """
    pieces, limited = equations.pieces, equations.initial_data.limits.dofs
    sealed = equations.sealed_pieces() & ~pieces.holding(limited)
    wanted, level, changes = pieces.sum_cells(old.mass), old, [0.0]
    for count in range(_MAX_STEPS):
        dt, before = _GROWTH**count, level
        lengths = np.where(undetermined[pieces.of_cell], dt, np.inf)
        try:
            stage = equations.solve(old.time, lengths, level.mass, level.state)
        except ConvergenceError:
            break
        level = stage.level
        gain, held = (pieces.sum_cells(m) for m in (level.mass - before.mass, np.abs(level.mass)))
        noise = _ROUND_OFF_OF_RATES * dt * stage.gross_flow + _ROUND_OFF_OF_MASS * held
        wanted += np.where(sealed | (np.abs(gain) <= noise), 0, gain)
        changes.append(equations.greatest(np.abs(level.state.pressures - before.state.pressures)))
        # A change may also be small because the step is short, but then it grows with the step.
        is_noise = count > 2 and max(changes) <= 1e-9 * equations.greatest(abs(level.state.high))
        if changes[-1] < _SETTLED * max(changes) or (is_noise and changes[-1] <= changes[-2]):
            break
    return level.state, wanted


def _with_mass(
    equations: Equations, old: TimeLevel, is_free: np.ndarray, guess: State, wanted: np.ndarray
) -> Stage:
    """The steady state in which each piece whose level nothing fixes holds the mass wanted.

    Shifting a piece's level changes the flow if G depends on p, and may open a valve. So solves and
    shifts alternate until the shift vanishes. A piece whose solve undoes its shift is not free
    after all: at that mass it still drains or fills.
    """
    pieces, data = equations.pieces, equations.data_at(old.time, 1.0)
    excess = np.full(pieces.count, np.inf)
    for _ in range(_MAX_STEPS):
        stage = _solve(equations, old, guess)
        level, state = stage.level, stage.level.state
        assert stage.system is not None
        before, excess = excess, np.abs(pieces.sum_cells(level.mass) - wanted)
        is_free = is_free & ~pieces.holding(stage.system.held) & (excess <= 0.9 * before)
        is_off = is_free & (excess > _ROUND_OFF_OF_MASS * pieces.sum_cells(np.abs(level.mass)))
        uptake = partial(_held, equations, data, state)
        shifts = find_shifts(uptake, is_off, wanted, np.abs(wanted))
        least, greatest = pieces.extremes(pieces.of_cell, state.mean_pressures)
        if (np.abs(shifts) <= 1e-13 * np.maximum(np.abs(least), np.abs(greatest))).all():
            return stage
        if (np.abs(shifts) > FARTHEST_SHIFT).any():
            break
        guess = state.raised(shifts[pieces.of_dof], shifts[pieces.of_cell])
    raise ConvergenceError(
        "The part of the domain that no PressureBC reaches did not settle at a level that keeps "
        "its mass. Add a PressureBC, or approach the state with run."
    )


def _held(
    equations: Equations, data: Data, state: State, shifts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The mass in each piece, and its slope, with the piece's pressures raised by its shift."""
    pieces, law = equations.pieces, equations.discretisation.law
    p = state.pressures + shifts[pieces.of_cell]
    return tuple(pieces.sum_cells(of(law, data, p)) for of in (stored, storage_slope))
