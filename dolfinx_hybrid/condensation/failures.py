"""Says why a cell or a solve failed."""

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.kernels.kernel import Eliminated, Failure, Point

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
    parameters = {node: v[..., cell] if np.ndim(v) else v for node, v in data.parameters.items()}
    # The slope of a law with a jump grows like 1 / |u|.
    slow, slower = (s * np.max(law.resistance(s, p, parameters)) for s in (1e-30, 1e-90))
    if 0 < 0.5 * slow < slower < np.inf:
        return _JUMP.format(where)
    return _MESSAGES[result.failure].format(where)


def explain_failure(d: Discretisation, data: Data, start: State, message: str) -> str:
    """The message of a failed solve, or its likelier cause. Collective."""
    if not d.law.resistance_depends_on_p:
        return message
    p, place = start.mean_pressures, ""
    resistance = np.atleast_2d(d.law.resistance(start.hints.speed, p, data.parameters))
    if (cells := np.flatnonzero(((resistance == 0) | np.isinf(resistance)).any(axis=0))).size:
        place = f"p = {p[cells[0]]:.6g} in the cell at {d.grid.near_cell(cells[0])}"
    if not (place := max(d.comm.allgather(place))):
        return message
    return (
        f"The solve failed from {place}, where the resistance dG/du is zero or infinite, as in "
        "an aquifer that is dry. Pass solve() an initial_pressure at which the medium conducts."
    )
