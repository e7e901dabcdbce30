"""The state from which a solve starts. All functions are collective."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.storage import stored


def given_pressures(d: Discretisation, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest prescribed pressure or limit of each piece; infinite if none."""
    labels = np.append(d.pieces.of_dof[d.numbering.prescribed], d.pieces.of_dof[data.limits.dofs])
    return d.pieces.extremes(labels, np.append(data.prescribed, data.limits.limit))


def starting_state(d: Discretisation, data: Data, guess: State | None) -> State:
    """The guess, with the prescribed pressures in place.

    Without a guess each piece starts at rest, halfway between its prescribed pressures. So does
    a piece that nothing drives: from elsewhere Newton would approach rest for ever, as no residual
    is small beside a flow of zero.
    """
    pieces, prescribed = d.pieces, d.numbering.prescribed
    least, greatest = given_pressures(d, data)
    is_open = least <= greatest
    least, greatest = np.where(is_open, least, 0), np.where(is_open, greatest, 0)
    levels = (least + greatest) / 2
    if guess is None:
        state, reset = _zeros(d), np.ones(pieces.count, dtype=bool)
    else:
        state = replace(guess, high=guess.high.copy(), low=guess.low.copy())
        reset = _undriven(d, data, least == greatest, levels)
    for_dofs, for_cells = (
        (labels if pieces.count > 1 else 0) for labels in (pieces.of_dof, pieces.of_cell)
    )
    if reset.any():
        state = state if guess is None else replace(state, cells=state.cells.copy())
        np.copyto(state.high, levels[for_dofs], where=reset[for_dofs])
        np.copyto(state.low, 0.0, where=reset[for_dofs])
        np.copyto(state.fluxes, 0.0, where=reset[for_cells])
        np.copyto(state.pressures, levels[for_cells], where=reset[for_cells])
    state.high[prescribed], state.low[prescribed] = data.prescribed, 0
    return state


def state_at_rest(d: Discretisation, pressures: np.ndarray) -> State:
    """With these pressures [pressure, padded cell]. Facets and wells take their cells' greatest."""
    state, numbering = _zeros(d), d.numbering
    state.pressures[:] = pressures
    state.high[:], means = -np.inf, state.mean_pressures
    traces = means + d.tables.pressures_at(d.tables.multiplier_points) @ (pressures - means)
    np.maximum.at(state.high, numbering.cell_dofs[:, : len(traces)], traces.T)
    np.maximum.at(state.high, numbering.cell_dofs[:, len(traces) :], means[:, None])
    np.maximum.at(state.high, numbering.link_wells, means[numbering.link_cells])
    numbering.exchange.agree(state.high, MPI.MAX)
    state.high[numbering.tied] = state.high[numbering.leaders]
    return state


def _zeros(d: Discretisation) -> State:
    size, tables = d.numbering.size, d.tables
    cells = np.zeros((tables.num_fluxes + tables.num_pressures, len(d.grid.cells)))
    return State(np.zeros(size), np.zeros(size), cells, tables.num_pressures)


def _undriven(d: Discretisation, data: Data, candidates: np.ndarray, levels: np.ndarray) -> Any:
    """Those of the candidate pieces that are at rest at these levels."""
    pieces, limits = d.pieces, data.limits
    if any(term.drives_flow for term in d.terms):
        return np.zeros_like(candidates)
    if candidates.any():
        candidates &= pieces.sum_dofs(d.numbering.boundary_dofs, np.abs(data.load)) == 0
        candidates &= pieces.sum_dofs(limits.dofs, np.isfinite(limits.outflow) * 1.0) == 0
    if candidates.any():
        p = levels[pieces.of_cell]
        force = data.integrate(d.law.body_force(p, data.parameters))
        supply = data.source - stored(d.law, data, np.broadcast_to(p, data.source.shape))
        candidates &= pieces.sum_cells(np.abs(supply) + np.abs(force)) == 0
    return candidates
