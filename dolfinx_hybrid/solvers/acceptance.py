"""The check that every solve must pass before its result is used. All functions are collective.

Newton's stopping test excuses what round-off explains, and estimates the round-off at the iterate.
An iterate that has diverged has so much round-off that it would excuse any residual. So here the
mass that is lost is held against the flow, and against the round-off at the start of the solve,
which depends only on the data and on the last good state.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError, on_all_ranks
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.geometry import extent
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.iterates import Evaluation
from dolfinx_hybrid.solvers.scales import Scales

# The share of the flow that a solve may lose if round-off has kept it from reaching its tolerance.
_MOST_LOST = 1e-4
# By how much the round-off may grow in a solve: little if its pressures have left the range that
# the data suggest, and else as much as the conductance of an inertial flow grows as it slows.
_NOISE_GROWTH, _NOISE_GROWTH_IN_RANGE = 1e3, 1e9
_RANGE = 100.0
_FLOW_GROWTH = 1e3  # a flow that has grown more than this in a solve is no scale for its loss
_DRY = 1e-10  # the mobility at a sink, over the greatest on the facets of its cell


class Reference(NamedTuple):
    """The start of a solve, and its error."""

    state: State
    norm: ErrorNorm


def require_balance(system: System, start: Reference, end: Evaluation, rtol: float) -> None:
    """Refuse the end of a solve if any piece of the domain loses mass.

    Raises:
        ConvergenceError: One does.
    """
    losses = end.norm.losses
    flows = np.minimum(end.norm.flows, _FLOW_GROWTH * (start.norm.flows + start.norm.losses))
    excess = losses - max(10 * rtol, _MOST_LOST) * flows
    is_lost = ~(excess <= _NOISE_GROWTH * start.norm.noises)
    if is_lost.any() and _is_in_range(system, start.state, end.linearisation.state):
        is_lost = ~(excess <= _NOISE_GROWTH_IN_RANGE * start.norm.noises)
    if is_lost.any():
        piece = int(np.argmax(is_lost))
        raise ConvergenceError(
            "Newton's method has diverged: its last state does not balance the mass. In the piece "
            f"of the domain that holds the point {system.discretisation.pieces.point_in(piece)}, "
            f"{losses[piece]:.3g} is unaccounted for. Check that the medium can deliver what "
            "the sinks and outflows ask for, and that it conducts and stores at these pressures."
        )


def _is_in_range(system: System, start: State, end: State) -> bool:
    """Whether the pressures are of the size that the start, the data and the weight suggest."""
    d, scales = system.discretisation, Scales(system.discretisation, system.data, start)
    first, last = reduced(d.comm, [np.abs(x.high).max(initial=0) for x in (start, end)], MPI.MAX)
    head = scales.body_force() * extent(d.grid).max()
    return bool(last <= _RANGE * (first + head + scales.expected_speed_and_drop()[1]))


def require_supply(system: System, state: State, sources: np.ndarray) -> None:
    """Refuse a state in which a prescribed outflow or a sink draws on a medium that is dry.

    A cell's mobility is a mean over its facets, so one wet facet lets it carry any flow to a dry
    one, if the pressure there falls far enough. The medium itself cannot do that.

    Args:
        system: As solved.
        state: Its solution.
        sources: For each padded cell, the integral of the user's f.

    Raises:
        IllPosedError: There is such a place.
    """
    d, numbering = system.discretisation, system.discretisation.numbering
    if not d.law.has_mobility:
        return
    loads = np.zeros(numbering.size)
    loads[numbering.boundary_dofs] = system.data.load
    numbering.exchange.update_ghosts(loads)
    drawn = [(place.name, place.facets.cells, place.columns[:, 0]) for place in d.places]
    drawn = [
        (name, cells[is_drawn], state.high[numbering.cell_slots[cells, columns][is_drawn]])
        for name, cells, columns in drawn
        for is_drawn in [loads[numbering.cell_dofs[cells, columns]] > 0]
    ]
    sinks = np.flatnonzero(sources[: d.grid.num_cells] < 0)
    with on_all_ranks(d.comm):
        for name, cells, p in [*drawn, ("The sink f", sinks, state.mean_pressures[sinks])]:
            pressures = np.vstack([p, state.high[numbering.cell_slots[cells].T]])[:, None]
            values = d.law.mobility(pressures, system.data.parameters_in(cells)).mean(axis=1)
            for i in np.flatnonzero(values[0] < _DRY * values[1:].max(axis=0))[:1]:
                raise IllPosedError(
                    f"{name} has run dry: near {d.grid.near_cell(cells[i])} it asks for more than "
                    f"the medium can deliver, and p would fall to {p[i]:.3g}. Ask for less, or let "
                    "the demand fall as the medium dries, as a RobinBC or a well's limit can."
                )
