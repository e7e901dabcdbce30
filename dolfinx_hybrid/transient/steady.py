"""The state that a flow settles in."""

import numpy as np

from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Stage, TimeLevel

_MAX_STEPS = 40
_BALANCED = 1e-7  # of the rates
_SETTLED, _ROUND_OFF = 1e-10, 1e-14  # changes of pressure, relative to its size


def solve_steady(equations: Equations, old: TimeLevel) -> TimeLevel:
    """The steady state of the current data. Collective."""
    sealed = equations.sealed_pieces()
    try:
        stage = equations.solve(old.time, np.inf, old.mass, old.state)
    except IllPosedError as error:
        raise IllPosedError(f"The flow has no steady state. {error}") from None
    except ConvergenceError:
        if not sealed.any():  # else the cause may be that G depends on their unknown level
            raise
    if sealed.any():  # the solve above has shown that their rates can balance
        stage = _settle(equations, old, sealed)
    equations.check(stage, "in a steady state")
    return stage.level


def _settle(equations: Equations, old: TimeLevel, sealed: np.ndarray) -> Stage:
    """A sealed piece's level depends on its mass, so it takes ever longer implicit Euler steps."""
    pieces = equations.pieces
    is_sealed = sealed[pieces.of_cell]
    wanted, level, known = pieces.sum_cells(old.mass), old, old.mass
    dt, last_change = 1.0, np.inf
    for count in range(_MAX_STEPS):
        stage = equations.solve(old.time, np.where(is_sealed, dt, np.inf), known, level.state)
        before, after = level.state.pressures, stage.level.state.pressures
        change = equations.greatest(np.abs(after - before))
        size, level = equations.greatest(np.abs(after)), stage.level
        # A change may also be small because the step is short, but then it grows with the step.
        if count > 2 and change <= min(_SETTLED * size, max(last_change / 2, _ROUND_OFF * size)):
            return stage
        growth = 1.0 if count > 1 and change < 0.01 * last_change else 100.0
        dt, last_change = growth * dt, change

        # Over such steps even the round-off in balanced rates adds up. Take it out in advance.
        held, shares = pieces.sum_cells(level.mass), np.abs(level.mass)
        excess = held - wanted + growth * pieces.sum_cells(level.mass - known)
        is_kept = _keeps_mass(equations, stage)
        wanted, excess = np.where(is_kept, wanted, held), is_kept * excess
        known = level.mass - shares * (excess / (pieces.sum_cells(shares) + 1e-200))[pieces.of_cell]
    raise ConvergenceError(
        "The part of the domain that no PressureBC reaches did not settle. Check that its rates "
        "and sources balance and that it can carry them, add a PressureBC, or approach the state "
        "with run."
    )


def _keeps_mass(equations: Equations, stage: Stage) -> np.ndarray:
    """For each piece, False while wells with limits fill or drain it, or one is at its limit."""
    pieces, data, controls = equations.pieces, stage.data, stage.level.state.hints.controls
    dofs, outflow, _, beyond = data.limits
    rates = outflow if controls is None else np.choose(controls, [outflow, np.nan, beyond])
    boundary = equations.discretisation.numbering.boundary_dofs
    net = pieces.sum_cells(data.source) - pieces.sum_dofs(boundary, data.load)
    net -= pieces.sum_dofs(dofs, rates)
    limited = pieces.sum_dofs(dofs, np.abs(rates))
    return (limited == 0) | (np.abs(net) <= _BALANCED * limited)
