"""Takes the round-off of thin cells out of the mass balance.

Under gravity, the flow across a thin and permeable cell is its huge conductance times the tiny
difference between the drop in pressure and the fluid's weight. Each evaluation rounds that
difference anew, so Newton's method leaves jumps in the flux, and leaks through walls. At a
higher degree, the rounding of a cell's several pressures does the same. One more step
removes them if it moves the fluxes by their linearisation, and does not evaluate them again. The
round-off then stays in the law of the flow, where it is harmless.
"""

from dataclasses import replace

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import Linearisation, System
from dolfinx_hybrid.conditions.base import Links
from dolfinx_hybrid.kernels.kernel import NOISE, RESIDUAL, Point
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.linear import StoppingTest
from dolfinx_hybrid.solvers.newton import Newton

_NOTICEABLE = 1e-7  # a leak, as a share of the flow through the boundary
_AT_REST = 0.1  # a flow is all round-off if the jumps are this share of it
_GAIN = 1e-4


def is_leaking(norm: ErrorNorm, rtol: float) -> bool:
    """Whether round-off makes a piece that is not at rest leak more than the tolerance allows."""
    is_noticeable = norm.leaks > max(10 * rtol, _NOTICEABLE) * norm.boundary_flows
    return bool((is_noticeable & (norm.losses < _AT_REST * norm.flows)).any())


def conserving(system: System, at: Linearisation, newton: Newton) -> tuple[State, Linearisation]:
    """A converged point with fluxes that are continuous, and its residual. Collective.

    The rates of the wells' perforations stay as they are, and so do the pressures on the facets
    of a boundary law, which takes whatever arrives.
    """
    d = system.discretisation
    numbering, state, count = d.numbering, at.state, d.tables.num_multipliers
    is_fixed = np.zeros(numbering.size)
    is_fixed[system.held] = is_fixed[numbering.link_wells] = 1
    for term, values in zip(d.terms, system.data.conditions, strict=True):
        is_fixed[values.slots] += term.fixes_level
    fixed = np.flatnonzero(numbering.exchange.agree(is_fixed))

    cells = system.cells()
    sinks = np.bincount(
        numbering.link_cells, at.sinks.rates * at.sinks.is_in_cell, len(cells.nodes)
    )
    point = Point(state.high, state.low, state.cells)
    local = d.kernel.local_derivatives(
        cells._replace(source=cells.source - sinks), point, system.regularisation
    )
    responses = (
        local.inverse @ local.by_multipliers
    )  # of the cells' unknowns to falling multipliers
    matrices, (columns, _, corners) = responses[:, :count].copy(), at.links
    no_links = Links(0 * columns, 0 * columns, corners)
    links = replace(system, held=fixed).decouple_held(matrices, no_links)
    operator = newton.assemble(at._replace(matrices=matrices, links=links), fixed)

    sums = at.sums.copy()
    sums[:, NOISE] = sums[fixed, RESIDUAL] = 0
    norm, fall = ErrorNorm(d, sums), np.zeros(numbering.size)
    right_side, test = sums[: numbering.num_owned, RESIDUAL], StoppingTest(norm, _GAIN * norm.error)
    fall[: numbering.num_owned] = newton.solve_linear(operator, right_side, test)[0]
    fall[fixed] = 0
    numbering.exchange.update_ghosts(fall)
    fall[numbering.tied] = fall[numbering.leaders]
    moves = np.einsum("cum,cm->uc", responses, fall[numbering.cell_slots[: len(responses)]])
    state = replace(state, low=state.low - fall, cells=state.cells + moves[:, d.grid.cells])
    sums[:, RESIDUAL] = 0
    sums[fixed, RESIDUAL] = at.sums[fixed, RESIDUAL]
    return state.normalised(), at._replace(sums=sums)
