"""The state from which a solve starts."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import DataReader
from dolfinx_hybrid.condensation.system import CondensedSystem, State
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh.coefficients import require_finite


def starting_state(system: CondensedSystem, guess: State | None) -> State:
    """The guess, changed in place to hold the prescribed pressures. Collective.

    Without a guess each piece starts at rest, halfway between its prescribed pressures. So does
    a piece that nothing drives: from elsewhere Newton would approach rest for ever, as no residual
    is small beside a flow of zero.
    """
    pieces, prescribed = system.pieces, slice(system.numbering.num_free, None)
    least, greatest = pieces.extremes(pieces.of_dof[prescribed], system.data.prescribed)
    least[pieces.is_enclosed] = greatest[pieces.is_enclosed] = 0
    levels = (least + greatest) / 2
    if guess is None:
        state, reset = _zeros(system), np.ones(pieces.count, dtype=bool)
    else:
        state, reset = guess, _undriven(system, least == greatest, levels)
    for_dofs, for_cells = (
        (labels if pieces.count > 1 else 0) for labels in (pieces.of_dof, pieces.of_cell)
    )
    if reset.any():
        np.copyto(state.high, levels[for_dofs], where=reset[for_dofs])
        np.copyto(state.low, 0.0, where=reset[for_dofs])
        np.copyto(state.cells[:-1], 0.0, where=reset[for_cells])
        np.copyto(state.cells[-1], levels[for_cells], where=reset[for_cells])
    state.high[prescribed], state.low[prescribed] = system.data.prescribed, 0
    return state


def state_at_pressure(system: CondensedSystem, reader: DataReader, pressure: Any) -> State:
    """At rest; each cell has its mean pressure, and each facet its cells' greatest. Collective."""
    grid, data, state = system.grid, system.data, _zeros(system)
    evaluate = reader.at_points(pressure, "initial_pressure")
    with on_all_ranks(system.comm):
        (values,) = evaluate(grid.cells)
        require_finite(grid, values, grid.cells, "initial_pressure")
    state.cells[-1] = data.integrate(values) / data.volumes if np.ndim(values) == 2 else values
    state.high[:] = -np.inf
    for dofs in system.numbering.cell_dofs.T:
        np.maximum.at(state.high, dofs, state.cells[-1])
    system.numbering.exchange.agree(state.high, MPI.MAX)
    return state


def _zeros(system: CondensedSystem) -> State:
    size = system.numbering.size
    return State(np.zeros(size), np.zeros(size), np.zeros(system.solved_cells.shape))


def _undriven(system: CondensedSystem, candidates: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Those of the candidate pieces that are at rest at these levels."""
    pieces, data = system.pieces, system.data
    if candidates.any():
        candidates &= pieces.sum_dofs(system.numbering.boundary_dofs, np.abs(data.load)) == 0
    if candidates.any():
        p = levels[pieces.of_cell]
        force = data.integrate(system.law.body_force(p, data.parameters))
        candidates &= pieces.sum_cells(np.abs(data.source - system.stored(p)) + np.abs(force)) == 0
    return candidates
