"""The error of a step, from divided differences of the cells' masses.

An estimate from the stages' rates would take a stiff mode that has long decayed for an error. The
masses do not show such a mode, and no capacity is divided by, so the storage may be flat.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Scale, Stage, TimeLevel
from dolfinx_hybrid.transient.scheme import SDIRK2, THREE_EULER, Attempt, extrapolation_weights

_SDIRK2_CONSTANT = 0.0404  # its error is this times dt^3 m'''
_NOT_SMOOTH = 3.0
_ROUND_OFF = 1e-12
_MEMORY = 0.95  # by which a step's change of pressure counts less after each further step
_QUIET = 0.02  # of the error allowed
_UNRESOLVED = 20.0  # times the tolerance


class Error(NamedTuple):
    """A step's error over what is allowed.

    Attributes:
        worst: In the worst cell. With a mobility, the mean over the cells whose mass changes.
        mean: With both summed over the cells.
        power: The power of dt with which it grows.
    """

    worst: float
    mean: float
    power: int


def after_step(equations: Equations, scale: Scale, attempt: Attempt) -> Scale:
    """The scale with this step in it. Collective."""
    before, after = attempt.start.state, attempt.stages[-1].level.state
    lowest, highest = equations.extremes(after)
    scale = replace(scale, lowest=min(scale.lowest, lowest), highest=max(scale.highest, highest))
    changes = np.append(after.high - before.high, after.pressures - before.pressures)
    change = equations.greatest(np.abs(changes)) + _MEMORY * scale.change
    return replace(scale, change=min(change, max(scale.range, scale.change)))


def faded(scale: Scale, ratio: float) -> Scale:
    """After a step whose error was this share of what is allowed.

    While the flow is quiet, a smaller scale costs no steps. A small signal that comes long after a
    large one is then measured against its own size.
    """
    return replace(scale, change=scale.change / 4) if ratio < _QUIET else scale


def allowed_error(stage: Stage, scale: Scale, tolerance: float) -> np.ndarray:
    """`tolerance` times the mass that each cell stores over a range of `scale.change` in pressure.

    That range lies around the cell's own pressure, and as far as it can within the flow's.
    """
    state, room = stage.level.state, scale.range - scale.change
    offsets = state.mean_pressures - scale.change / 2 - scale.lowest
    low = scale.lowest + (np.clip(offsets, 0, room) if room > 0 else room / 2)
    mass, least, most = stage.level.cell_mass, stage.mass_at(low), stage.mass_at(low + scale.change)
    above, below = most.sum(axis=0) - mass, mass - least.sum(axis=0)
    span = np.fmax(above, 0) + np.fmax(below, 0)  # a pressure may lie outside a cell's law
    return np.maximum(tolerance * span, _ROUND_OFF * np.abs(mass) + 1e-200)


def unresolved_mass(equations: Equations, attempt: Attempt) -> np.ndarray:
    """A small share of what each cell stores between the pressures on its facets.

    Where a wetting front is sharper than a cell, the mesh's error in that cell's mass is of this
    whole range, and shorter steps would gain nothing.
    """
    slots, last = equations.discretisation.numbering.cell_slots.T, attempt.stages[-1]
    before, after = (
        last.mass_at(p.max(axis=0)) - last.mass_at(p.min(axis=0))
        for p in (attempt.start.state.high[slots], last.level.state.high[slots])
    )
    return _UNRESOLVED * np.maximum(before, after)[0]


def estimate_error(
    equations: Equations, past: Sequence[TimeLevel], attempt: Attempt, allowed: np.ndarray
) -> Error:
    """The error of a finished attempt that follows the levels `past`. Collective."""
    new, dt = attempt.stages[-1].level, attempt.dt
    if attempt.tableau == THREE_EULER:
        # It starts where the data may have jumped, so only its own stages are smooth.
        past = [stage.level for stage in attempt.stages[:-1]]
    linear, best = (_extrapolated(levels, new.time) for levels in (past[-2:], past))
    shares = [dt / (new.time - old.time) for old in past]
    miss = np.abs(new.cell_mass - best)
    if attempt.tableau == SDIRK2:
        error, power = 6 * _SDIRK2_CONSTANT * np.prod(shares) * miss, 3
    else:  # an Euler step of length h is off by h^2 m'' / 2
        squares = sum(row[-1] ** 2 for row in attempt.tableau)
        error, power = squares * np.prod(shares[-2:]) * np.abs(new.cell_mass - linear), 2
    # Where the cubic term far outweighs the quadratic one, as at a kink, Taylor's series fails.
    curvature = equations.greatest(np.abs(best - linear) / allowed)
    if equations.greatest(miss / allowed) > _NOT_SMOOTH * curvature:
        error = np.maximum(error, miss / 2)
    mean = equations.total(error) / equations.total(allowed)
    if equations.discretisation.law.has_mobility:
        # Each cell that saturates has a kink, and in a large mesh some cell always does.
        weights = np.abs(new.cell_mass - attempt.start.cell_mass) + error
        worst = equations.total(weights * error) / (equations.total(weights * allowed) + 1e-300)
        return Error(worst, min(mean, worst), power)
    return Error(equations.greatest(error / allowed), mean, power)


def _extrapolated(levels: Sequence[TimeLevel], time: float) -> np.ndarray:
    last, weights = levels[-1].cell_mass, extrapolation_weights(levels, time)
    return last + sum(w * (old.cell_mass - last) for w, old in zip(weights, levels, strict=True))
