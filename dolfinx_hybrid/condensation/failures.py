"""Says why a cell or a solve failed, or why its answer cannot be trusted."""

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.kernels.kernel import Eliminated, Failure, Point
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.mesh.exchange import reduced

# A cell's resistance over that at its highest facet pressure. A steady flow bears far more.
_BLOCKING, _BLOCKING_STEADY = 10.0, 100.0
_NOTICEABLE = 1e-2  # of the greatest flux
_SAMPLE = 2048  # cells on each rank
_USE_MOBILITY = (
    "Take the factor that depends on p, such as a relative permeability, out of G and pass it as "
    "`mobility` (docs/richards.md), or refine the mesh."
)
_NOT_FINITE = (
    "{} is NaN or infinite {{}}, and no shorter step helped. The law has left its domain, or "
    "divides by a coefficient that is zero there. Check the data, or pass solve() an "
    "initial_pressure inside the domain."
)
_MESSAGES = {
    Failure.NOT_CONVERGED: "The local Newton solve did not converge {}. Check that G and R are "
    "continuous and monotone, and that G is unbounded.",
    Failure.G_NOT_MONOTONE: "G is not strictly monotone {}: dG/du is not positive definite there. "
    "Check the signs of its coefficients, and that the cell is not thinner than 1e-7 of its "
    "length.",
    Failure.R_NOT_MONOTONE: "R is not monotone {}: it falls as p rises. Check the signs of its "
    "coefficients.",
    Failure.G_NOT_FINITE: _NOT_FINITE.format("G"),
    Failure.R_NOT_FINITE: _NOT_FINITE.format("R"),
    Failure.BAD_MOBILITY: "The mobility is negative, NaN or infinite {}. It must be positive at "
    "every pressure. Check its parameters, and what it gives for p > 0.",
}
_JUMP = (
    "G jumps at rest {}, as with a threshold gradient or a yield stress, so it does not determine "
    "the gradient where nothing flows. Smooth it: write u / sqrt(dot(u, u) + eps**2) for u / |u|, "
    "with eps about 1e-6 of the typical speed."
)


def describe_failure(d: Discretisation, data: Data, point: Point, result: Eliminated) -> str:
    """The cause, the place and a remedy. Not collective."""
    cell, law = result.failed_cell, d.law
    slots = d.numbering.cell_slots[cell]
    p = np.mean(point.high[slots] + point.low[slots])
    where = f"in the cell at {d.grid.near_cell(cell)}, where p was about {p:.6g}"
    parameters = data.parameters_in(cell)
    # The slope of a law with a jump grows like 1 / |u|.
    slow, slower = (s * np.max(law.resistance(s, p, parameters)) for s in (1e-30, 1e-90))
    if 0 < 0.5 * slow < slower < np.inf:
        return _JUMP.format(where)
    return _MESSAGES[result.failure].format(where)


def newton_remedy(law: Law) -> str:
    """What to try if Newton's method does not converge."""
    if law.has_mobility:
        return (
            "A wetting front gains about one cell in a Newton step, so take shorter time steps, as "
            'Transient.run does, or raise "snes_max_it". If cells are far taller than the '
            "capillary fringe, refine the mesh or use a mobility that is less steep."
        )
    if law.resistance_depends_on_p:
        return (
            "The resistance depends on p, and may change too much from a cell to its facets. "
            + _USE_MOBILITY
        )
    return (
        'Check that G and R are monotone; then raise rtol or "snes_max_it", or give an '
        "initial_pressure."
    )


def describe_blocking(d: Discretisation, data: Data, state: State) -> str:
    """Where a cell that carries flow resists far more than at a facet's pressure. Collective.

    Returns:
        The place and a remedy, or nothing if there is no such cell.
    """
    on_facets = state.high[d.numbering.cell_slots[: d.grid.num_cells].T]
    least, greatest = on_facets.min(axis=0), on_facets.max(axis=0)
    flows = np.abs(state.fluxes[:, : d.grid.num_cells]).max(axis=0)
    cells = np.flatnonzero(flows >= _NOTICEABLE * reduced(d.comm, flows.max(initial=0.0), MPI.MAX))
    if len(cells) > _SAMPLE:
        cells = cells[np.argpartition((least - greatest)[cells], _SAMPLE)[:_SAMPLE]]
    parameters = data.parameters_in(cells)
    inside, outside = (
        np.atleast_2d(d.law.resistance(state.hints.speed, p[cells], parameters)).mean(axis=0)
        for p in (state.mean_pressures, greatest)
    )
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(inside / outside, nan=0.0, posinf=0.0)
    worst = ratios.max(initial=0.0) if len(cells) else 0.0
    limit = _BLOCKING if d.law.has_storage else _BLOCKING_STEADY
    place = d.grid.near_cell(cells[np.argmax(ratios)]) if worst > limit else ""
    worst, place = max(d.comm.allgather((worst, place)))
    return place and (
        f"The cell at {place} has {worst:.2g} times the resistance at its own pressure that it "
        "would have at one of its facets'. Such a cell holds back a front, as in dry soil, so the "
        f"flow cannot be trusted. {_USE_MOBILITY}"
    )


def explain_failure(d: Discretisation, data: Data, start: State, message: str) -> str:
    """The message of a failed solve, or its likelier cause. Collective."""
    if not d.law.resistance_depends_on_p:
        return message
    p, place = start.mean_pressures, ""
    resistance = np.atleast_2d(d.law.resistance(start.hints.speed, p, data.parameters))
    if (cells := np.flatnonzero(((resistance == 0) | np.isinf(resistance)).any(axis=0))).size:
        place = f"p = {p[cells[0]]:.6g} in the cell at {d.grid.near_cell(cells[0])}"
    if not (place := max(d.comm.allgather(place))):
        remedy = newton_remedy(d.law)
        return f"{message.removesuffix(' ' + remedy)} {describe_blocking(d, data, start) or remedy}"
    return (
        f"The solve failed from {place}, where the resistance dG/du is zero or infinite, as in "
        "an aquifer that is dry. Pass solve() an initial_pressure at which the medium conducts."
    )
