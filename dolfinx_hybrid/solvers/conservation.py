"""Takes the round-off of thin cells out of the mass balance.

Under gravity, the flow across a thin and permeable cell is its huge conductance times the tiny
difference between the drop in pressure and the fluid's weight. Each evaluation rounds that
difference anew, so Newton's method leaves jumps in the flux, and leaks through walls. At a
higher degree, the rounding of a cell's several pressures does the same. One more step
removes them if it moves the fluxes by their linearisation, and does not evaluate them again. The
round-off then stays in the law of the flow, where it is harmless.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import Linearisation, System
from dolfinx_hybrid.conditions.base import pairs_in_a_cell
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import NOISE, RESIDUAL, Point
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.linear import StoppingTest
from dolfinx_hybrid.solvers.newton import Newton
from dolfinx_hybrid.solvers.refinement import relative_size

_GAIN = 1e-6
_MOST_SHIFT = 1e-5  # of the range of pressures. A greater correction is no longer round-off.


def conserving(system: System, at: Linearisation, newton: Newton) -> tuple[State, Linearisation]:
    """A converged point with fluxes that are continuous, and its sums and sinks. Collective.

    First the perforations of each well make up what it lacks of its rate. Their rates then stay
    fixed.

    Raises:
        ConvergenceError: The round-off is too large to be mended so.
    """
    d, state, cells = system.discretisation, at.state, system.cells()
    numbering, count, linked = d.numbering, d.tables.num_multipliers, d.numbering.link_cells
    taken = np.bincount(linked, at.sinks.rates * at.sinks.is_in_cell, len(cells.nodes))
    point = Point(state.high, state.low, state.cells)
    inverse, by_multipliers = d.kernel.local_derivatives(
        cells._replace(source=cells.source - taken), point, system.regularisation
    )
    gains, moves = _missing_rates(numbering, at), np.zeros(inverse.shape[:2])
    np.subtract.at(moves, linked, inverse[linked, :, -1] * (gains * at.sinks.is_in_cell)[:, None])
    jumps = np.zeros(numbering.size)
    inflows = (
        gains[:, None] * at.sinks.bypass - moves[linked, :count] / np.bincount(linked)[linked, None]
    )
    np.add.at(jumps, numbering.cell_dofs[linked], inflows)
    numbering.exchange.gather(jumps)

    responses = inverse @ by_multipliers  # of each cell's unknowns to a fall of its multipliers
    fall = _solve(system, at, responses[:, :count].copy(), jumps, newton)
    if relative_size(system, state, _where_it_conducts(system, state, fall)) > _MOST_SHIFT:
        raise ConvergenceError(
            "Round-off in the most permeable or the thinnest cells outweighs the flow, so double "
            "precision cannot balance the mass. Lower the greatest permeability, or use cells that "
            "are nearer to square."
        )
    moves += np.einsum("cum,cm->cu", responses, fall[numbering.cell_slots[: len(moves)]])
    state = replace(state, low=state.low - fall, cells=state.cells + moves[d.grid.cells].T)
    sinks = at.sinks._replace(rates=at.sinks.rates + gains)
    return state.normalised(), at._replace(sums=np.zeros_like(at.sums), sinks=sinks)


def _where_it_conducts(system: System, state: State, fall: np.ndarray) -> np.ndarray:
    """The fall of the pressures, each weighted by its mobility over the greatest. Collective.

    In dry soil even a large change of pressure moves next to no fluid, so it does no harm.
    """
    d = system.discretisation
    if not d.law.has_mobility:
        return fall
    cells = np.arange(d.grid.num_cells)
    slots = d.numbering.cell_slots[cells].T
    values = d.law.mobility(state.high[slots][:, None], system.data.parameters_in(cells))
    mobility = values.mean(axis=1)
    return fall[slots] * mobility / d.comm.allreduce(mobility.max(initial=0), MPI.MAX)


def _missing_rates(numbering: Numbering, at: Linearisation) -> np.ndarray:
    """For each link, its share of its well's residual, in proportion to its conductance."""
    wells, residual = numbering.link_wells, at.sums[:, RESIDUAL].copy()
    numbering.exchange.update_ghosts(residual)
    conductances = np.abs(at.links.corners[np.equal(*pairs_in_a_cell(numbering.link_cells))])
    totals = np.bincount(wells, conductances, numbering.size).astype(np.float64)
    return residual[wells] * conductances / numbering.exchange.agree(totals)[wells]


def _solve(
    system: System, at: Linearisation, matrices: np.ndarray, jumps: np.ndarray, newton: Newton
) -> np.ndarray:
    """For each slot, the fall of its pressure that removes the residual and these further jumps."""
    d, numbering = system.discretisation, system.discretisation.numbering
    is_fixed = np.zeros(numbering.size)
    is_fixed[system.held] = is_fixed[numbering.link_wells] = 1
    point = Point(at.state.high, at.state.low, at.state.cells)
    for term, values in zip(d.terms, system.data.conditions, strict=True):
        if term.fixes_level:
            law = term.linearise(values, system.cells(), point, system.regularisation)
            assert law is not None
            np.add.at(matrices, law.cells, law.matrices)
    fixed = np.flatnonzero(numbering.exchange.agree(is_fixed))
    links = replace(system, held=fixed).decouple_held(matrices, at.links)
    operator = newton.assemble(at._replace(matrices=matrices, links=links), fixed)

    sums, fall = at.sums.copy(), np.zeros(numbering.size)
    sums[:, RESIDUAL] += jumps
    sums[:, NOISE] = sums[fixed, RESIDUAL] = 0
    norm, owned = ErrorNorm(d, sums), slice(numbering.num_owned)
    test = StoppingTest(norm, _GAIN * norm.error)
    fall[owned] = newton.solve_linear(operator, sums[owned, RESIDUAL], test)[0]
    fall[fixed] = 0
    numbering.exchange.update_ghosts(fall)
    fall[numbering.tied] = fall[numbering.leaders]
    return fall
