"""The state that a flow settles in."""

from dataclasses import replace

import numpy as np

from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.solvers.result import Result
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Stage, TimeLevel
from dolfinx_hybrid.transient.scheme import EULER, Attempt

_MAX_STEPS = 40
_SETTLED, _ROUND_OFF = 1e-10, 1e-14  # changes of pressure, relative to its size
_ROUND_OFF_OF_RATES = 1e-7


def solve_steady(equations: Equations, old: TimeLevel) -> TimeLevel:
    """The steady state of the current data. Collective."""
    undetermined = equations.pieces.is_enclosed
    try:
        stage = equations.solve(old.time, np.inf, old.mass, old.state)
        undetermined = undetermined & ~_is_level_fixed(equations, stage)
    except IllPosedError as error:
        raise IllPosedError(f"The flow has no steady state. {error}") from None
    except ConvergenceError:
        if not undetermined.any():  # else the cause may be that G depends on their unknown level
            raise
    if undetermined.any():  # the solve above has shown that their rates can balance
        stage = _settle(equations, old, undetermined)
    equations.check(stage, "in a steady state")
    return stage.level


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
    """For each piece, whether a boundary law rises at this solution, which is then the only one."""
    pieces, slopes = equations.pieces, np.zeros(equations.pieces.count)
    for term, values in zip(equations.discretisation.terms, stage.data.conditions, strict=True):
        if term.fixes_level:
            _, slope = term.outflow_at(values, stage.level.state.high[values.slots])
            slopes += pieces.sum_dofs(values.slots[:, 0], slope)
    return slopes > 0


def _settle(equations: Equations, old: TimeLevel, undetermined: np.ndarray) -> Stage:
    """The level of these pieces depends on their past, so they take ever longer Euler steps."""
    pieces, limited = equations.pieces, equations.initial_data.limits.dofs
    sealed = equations.sealed_pieces() & (pieces.sum_dofs(limited, np.ones(len(limited))) == 0)
    is_stepped = undetermined[pieces.of_cell]
    wanted, level, known = pieces.sum_cells(old.mass), old, old.mass
    dt, last_change = 1.0, np.inf
    for count in range(_MAX_STEPS):
        stage = equations.solve(old.time, np.where(is_stepped, dt, np.inf), known, level.state)
        before, after = level.state.pressures, stage.level.state.pressures
        change = equations.greatest(np.abs(after - before))
        size, level = equations.greatest(np.abs(after)), stage.level
        # A change may also be small because the step is short, but then it grows with the step.
        if count > 2 and change <= min(_SETTLED * size, max(last_change / 2, _ROUND_OFF * size)):
            return _with_mass(equations, stage, sealed, wanted, 1e-6 * size)
        growth = 1.0 if count > 1 and change < 0.01 * last_change else 100.0

        # Over such steps even the round-off in balanced rates adds up. Take it out in advance.
        held, shares = pieces.sum_cells(level.mass), np.abs(level.mass)
        gain = pieces.sum_cells(level.mass - known)
        is_balanced = sealed | (np.abs(gain) <= _ROUND_OFF_OF_RATES * dt * stage.gross_flow)
        wanted = np.where(is_balanced, wanted, held)
        excess = np.where(is_balanced, held - wanted + growth * gain, 0)
        dt, last_change = growth * dt, change
        known = level.mass - shares * (excess / (pieces.sum_cells(shares) + 1e-200))[pieces.of_cell]
    raise ConvergenceError(
        "The part of the domain that no PressureBC reaches did not settle. Check that its rates "
        "and sources balance and that it can carry them, add a PressureBC, or approach the state "
        "with run."
    )


def _with_mass(
    equations: Equations, stage: Stage, sealed: np.ndarray, wanted: np.ndarray, reach: float
) -> Stage:
    """Shift each sealed piece's level to the mass wanted, which so long a step misses slightly."""
    pieces, level, state = equations.pieces, stage.level, stage.level.state
    held = pieces.sum_cells(level.mass)
    gain = pieces.sum_cells(stage.mass_at(state.pressures + reach)) - held
    is_near = sealed & (np.abs(wanted - held) < gain)
    shifts = np.where(is_near, reach * (wanted - held) / np.where(is_near, gain, 1), 0)
    state = state.raised(shifts[pieces.of_dof], shifts[pieces.of_cell])
    wells = Result.of_state(equations.discretisation, stage.data, state).well_pressures
    result = replace(level.result, state=state, well_pressures=wells)
    return replace(stage, level=TimeLevel(level.time, result, stage.mass_at(state.pressures)))
