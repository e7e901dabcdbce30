"""The state from which a solve starts. All functions are collective."""

from dataclasses import replace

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
    """The guess, or else rest halfway between each piece's given pressures, with those in place."""
    if guess is None:
        state = _resting(d, None, np.ones(d.pieces.count, bool), *given_pressures(d, data))
    else:
        state = replace(guess, high=guess.high.copy(), low=guess.low.copy())
    state.high[d.numbering.prescribed], state.low[d.numbering.prescribed] = data.prescribed, 0
    return state


def rested(
    d: Discretisation, data: Data, state: State, held: np.ndarray, keeps_level: bool
) -> State:
    """With each piece at rest that nothing drives.

    From elsewhere Newton would approach rest for ever, as no residual is small beside a flow of
    zero. `held` are the slots at their limit. A piece with no given pressure rests at zero, or with
    `keeps_level` amid its present pressures.
    """
    pieces, fixed = d.pieces, np.r_[held, d.numbering.prescribed]
    least, greatest = pieces.extremes(pieces.of_dof[fixed], state.high[fixed])
    if any(term.drives_flow for term in d.terms) or (least < greatest).all():
        return state
    if keeps_level:
        middle = np.mean(pieces.extremes(pieces.of_cell, state.mean_pressures), axis=0)
        least, greatest = np.where(least <= greatest, [least, greatest], middle)
    levels = np.where(least == greatest, least, 0)
    driving = pieces.sum_dofs(d.numbering.boundary_dofs, np.abs(data.load)) + (least < greatest)
    for term, values in zip(d.terms, data.conditions, strict=True):
        if term.fixes_level:
            outflows, _ = term.outflow_at(values, levels[pieces.of_dof[values.slots]])
            driving += pieces.sum_dofs(values.slots[:, 0], np.abs(outflows))
    if not driving.all():
        p = levels[pieces.of_cell]
        force = data.integrate(d.law.body_force(p, data.parameters))
        supply = data.source - stored(d.law, data, np.broadcast_to(p, data.source.shape))
        driving += pieces.sum_cells(np.abs(supply) + np.abs(force))
    return state if driving.all() else _resting(d, state, driving == 0, least, greatest)


def _resting(
    d: Discretisation,
    state: State | None,
    which: np.ndarray,
    least: np.ndarray,
    greatest: np.ndarray,
) -> State:
    """With these pieces at rest halfway between two pressures, or at zero if they have none."""
    pieces, is_open = d.pieces, least <= greatest
    levels = (np.where(is_open, least, 0) + np.where(is_open, greatest, 0)) / 2
    by_slot, by_cell = (of if pieces.count > 1 else 0 for of in (pieces.of_dof, pieces.of_cell))
    rest = replace(_zeros(d), hints=state.hints) if state else _zeros(d)
    rest.high[:], rest.pressures[:] = levels[by_slot], levels[by_cell]
    if state is not None:
        np.copyto(rest.high, state.high, where=~which[by_slot])
        np.copyto(rest.low, state.low, where=~which[by_slot])
        np.copyto(rest.cells, state.cells, where=~which[by_cell])
    return rest


def state_at_rest(d: Discretisation, pressures: np.ndarray) -> State:
    """With these pressures [pressure, padded cell]. Facets and wells take their cells' greatest."""
    state, numbering = _zeros(d), d.numbering
    state.pressures[:] = pressures
    state.high[:] = -np.inf
    np.maximum.at(state.high, *pressures_beside(d, state))
    numbering.exchange.agree(state.high, MPI.MAX)
    state.high[numbering.tied] = state.high[numbering.leaders]
    return state


def pressures_beside(
    d: Discretisation, state: State, on_facets: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each owned cell's unknown slots and wells, with the cell's p at each. Not collective.

    `on_facets` [owned cell, multiplier] stands in for the cell's p on its facets.
    """
    numbering, owned, means = d.numbering, slice(d.grid.num_cells), state.mean_pressures
    dofs, nodes = numbering.cell_dofs[owned], d.tables.multiplier_points
    values = np.repeat(means[owned, None], dofs.shape[1], axis=1)
    values[:, : len(nodes)] += (state.pressures - means).T[owned] @ d.tables.pressures_at(nodes).T
    if on_facets is not None:
        values[:, : len(nodes)] = on_facets
    return np.append(dofs, numbering.link_wells), np.append(values, means[numbering.link_cells])


def _zeros(d: Discretisation) -> State:
    size, tables = d.numbering.size, d.tables
    cells = np.zeros((tables.num_fluxes + tables.num_pressures, len(d.grid.cells)))
    return State(np.zeros(size), np.zeros(size), cells, tables.num_pressures)
