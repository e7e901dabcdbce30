"""The check that every solve must pass before its result is used. All functions are collective.

Newton's stopping test excuses what round-off explains, and estimates the round-off at the iterate.
An iterate that has diverged has so much round-off that it would excuse any residual. So here the
mass that is lost is held against the flow, and against the round-off at the start of the solve,
which depends only on the data and on the last good state.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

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


class Start(NamedTuple):
    """What is kept of the start of one run of Newton's method.

    Attributes:
        size: The greatest size of a pressure on this rank.
        flows, noises: For each piece, what flows or is out of balance there, and the round-off.
    """

    size: float
    flows: np.ndarray
    noises: np.ndarray

    @classmethod
    def of(cls, state: State, norm: ErrorNorm) -> Self:
        """From the first point and its error. Not collective."""
        return cls(np.abs(state.high).max(initial=0), norm.flows + norm.losses, norm.noises)


def require_balance(
    system: System, first: State, starts: Sequence[Start], end: Evaluation, rtol: float
) -> None:
    """Refuse the end of a solve if any piece of the domain loses mass.

    Args:
        system: As solved.
        first: The state from which the solve started.
        starts: One for each set of controls. All but the first lie where a control changed, which
            may be far from any solution, so they count only if their pressures are in range.
        end: The last point.
        rtol: Of the solve.

    Raises:
        ConvergenceError: One does.
    """
    losses = end.norm.losses

    def is_lost_beside(trusted: Sequence[Start], noise_growth: float) -> np.ndarray:
        flows, noises = np.max([(start.flows, start.noises) for start in trusted], axis=0)
        flows = np.minimum(end.norm.flows, _FLOW_GROWTH * flows)
        return ~(losses <= max(10 * rtol, _MOST_LOST) * flows + noise_growth * noises)

    if (is_lost := is_lost_beside(starts[:1], _NOISE_GROWTH)).any():
        sizes = [start.size for start in (*starts, Start.of(end.linearisation.state, end.norm))]
        *are_in_range, ends_in_range = _are_in_range(system, first, sizes)
        trusted = [starts[0], *itertools.compress(starts, are_in_range)]
        is_lost = is_lost_beside(
            trusted, _NOISE_GROWTH_IN_RANGE if ends_in_range else _NOISE_GROWTH
        )
    if is_lost.any():
        piece = int(np.argmax(is_lost))
        raise ConvergenceError(
            "Newton's method has diverged: its last state does not balance the mass. In the piece "
            f"of the domain that holds the point {system.discretisation.pieces.point_in(piece)}, "
            f"{losses[piece]:.3g} is unaccounted for. Check that the medium can deliver what "
            "the sinks and outflows ask for, and that it conducts and stores at these pressures."
        )


def _are_in_range(system: System, first: State, local_sizes: list[float]) -> np.ndarray:
    """Whether each size of pressure is one that the first state, the data or the weight suggest."""
    d, scales = system.discretisation, Scales(system.discretisation, system.data, first)
    sizes, head = reduced(d.comm, local_sizes, MPI.MAX), scales.body_force() * extent(d.grid).max()
    return sizes <= _RANGE * (sizes[0] + head + scales.expected_speed_and_drop()[1])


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
