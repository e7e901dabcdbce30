"""Solves each perforation's equation for its rate, and eliminates the rate.

The equation is `p_cell(multipliers, source - rates) - p_bore - drop(rate, p_bore) = 0`. Wells that
share a cell are coupled through its pressure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.base import Contribution, Links, Sinks, pairs_in_a_cell
from dolfinx_hybrid.conditions.well.cells import Response
from dolfinx_hybrid.conditions.well.radial import Drop
from dolfinx_hybrid.kernels.kernel import DIAGONAL, FLOW, NOISE, RESIDUAL, SUMS

_MAX_TRIALS, _MAX_CUTS, _MAX_INEXACT = 100, 12, 30
_TOLERANCE = 1e-6  # of the last Newton step, whose square is left
_NEAR = 0.1  # of the drop: from there on, rates and radial pressures converge together


class Solved(NamedTuple):
    """The rates, and the linearisation at them. `failed` marks the links that have none."""

    rates: np.ndarray
    response: Response
    drop: Drop
    failed: np.ndarray


def solve(
    respond: Callable[[np.ndarray], Response],
    drop_at: Callable[[np.ndarray, np.ndarray, Drop | None], Drop],
    cells: np.ndarray,
    bore: np.ndarray,
    rates: np.ndarray,
    is_linear: bool,
) -> Solved:
    """By Newton's method, in which each cell cuts its step until its residual falls.

    Args:
        respond: Takes each cell's sink. Its pressures are NaN where it fails.
        drop_at: Takes the rates, and the last two arguments of `radial.estimate`.
        cells: For each link, its place among the perforated cells.
        bore: For each link, the pressure in the bore.
        rates: To start from.
        is_linear: Whether one step is exact.
    """

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values)[cells]

    base, step, best = np.zeros(len(cells)), rates, np.full(len(cells), np.inf)
    cuts, inexact, drop = np.zeros(len(cells)), 0, None
    for _ in range(_MAX_TRIALS):
        rates = base + step
        response = respond(np.bincount(cells, rates))
        p, compliance = response.pressures[cells], response.compliance[cells]
        drop = drop_at(rates, p - bore, drop)
        with np.errstate(all="ignore"):
            residual = (p - bore) - drop.value
            own = 1 / drop.by_rate
            others = by_cell(own) - own
            pull = residual * others - (by_cell(own * residual) - own * residual)
            newton = own * (residual + compliance * pull) / (1 + compliance * (own + others))
            size = by_cell(np.where(np.isfinite(newton) & (own > 0), np.abs(residual), np.nan))
            is_small = np.abs(newton) <= _TOLERANCE * np.abs(rates)
            is_done = np.isfinite(size) & (is_linear | is_small | (size <= 4 * _noise(p, drop)))
            is_done &= drop.is_exact
            is_near = by_cell(~(np.abs(residual) <= _NEAR * np.abs(drop.value))) == 0
            if is_done.all():
                return Solved(rates + newton, response, drop, ~is_done)
            is_taken = (size < 0.99 * best) | ((size < best) & (newton * step > 0))
            is_taken |= (by_cell(~is_done) == 0) | (is_near & np.isfinite(size))
            # A drop that grows like a power of the rate says how far a step has overshot.
            power = np.fmax(rates * drop.by_rate / drop.value, 1)
            cut = np.where(np.isfinite(size), np.fmin((best / size) ** (1 / power), 0.5), 0.03)
        base, best = np.where(is_taken, rates, base), np.where(is_taken, size, best)
        step, cuts = np.where(is_taken, newton, cut * step), ~is_taken * (cuts + 1)
        cuts += 3 * np.isnan(size)  # give up soon where the law fails: the global step is then cut
        inexact += not np.all(drop.is_exact)
        if cuts.max() > _MAX_CUTS or inexact > _MAX_INEXACT:
            break
    assert drop is not None
    return Solved(rates, response, drop, ~is_done)


def _noise(pressures: np.ndarray, drop: Drop) -> np.ndarray:
    return np.finfo(float).eps * np.abs(pressures) + drop.noise


def condense(
    solved: Solved,
    cells: np.ndarray,
    owned: np.ndarray,
    slots: np.ndarray,
    bypass: np.ndarray,
    wells: np.ndarray,
    slopes: np.ndarray,
) -> Contribution:
    """The wells' share of the global residual and Jacobian.

    Args:
        solved: From `solve`.
        cells: As for `solve`.
        owned: The number of each perforated cell on this rank.
        slots: [cell, column], of their unknowns.
        bypass: [cell, column], their `bypass_shares`.
        wells: For each link, the slot of its well.
        slopes: For each link, that of the head by the well's pressure.
    """
    rates, (pressures, compliance, shares, weights), drop, _ = solved
    # In a cell, the equations' Jacobian in the rates is -(diag(by_rate) + compliance).
    own, by_well = 1 / drop.by_rate, (1 + slopes) * (1 + drop.by_pressure)
    total, compliance = np.bincount(cells, own)[cells], compliance[cells]
    index = own / (1 + compliance * total)
    i, j = pairs_in_a_cell(cells)
    coupling = np.where(i == j, 1 + compliance[i] * (total - own)[i], -compliance[i] * own[j])
    corners = index[i] * coupling * by_well[j]
    columns, rows = -shares[cells] * (index * by_well)[:, None], -weights[cells] * index[:, None]
    matrices = np.bincount(cells, index)[:, None, None] * shares[:, :, None] * weights[:, None]

    noise = index * _noise(pressures[cells], drop)
    at_wells, at_cells = np.zeros((len(rates), SUMS)), np.zeros((*slots.shape, SUMS))
    at_wells[:, RESIDUAL], at_wells[:, FLOW] = -rates, np.abs(rates)
    at_wells[:, DIAGONAL], at_wells[:, NOISE] = np.abs(corners[i == j]), noise
    at_cells[..., DIAGONAL] = np.abs(np.einsum("cii->ci", matrices))
    at_cells[..., NOISE] = np.abs(shares) * np.bincount(cells, noise)[:, None]
    at_cells[..., RESIDUAL] = bypass * np.bincount(cells, rates)[:, None]
    at_cells[..., FLOW] = np.abs(at_cells[..., RESIDUAL])
    sums = np.vstack([at_wells, at_cells.reshape(-1, SUMS)])
    links = Links(columns, rows, corners)
    sinks = Sinks(rates, bypass[cells])
    return Contribution(np.append(wells, slots), sums, owned, matrices, links, sinks)
