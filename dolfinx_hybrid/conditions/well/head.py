"""The weight of the fluid in the bores, which is at rest: `dp = -G(0, p) . dx`.

It is summed from the centre of one perforated cell to the path, and on to the centre of the next,
with each cell's own G and pressure. That is how the discrete equations hold a fluid at rest, so a
shut well beside one moves nothing.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.well.anisotropy import PRESSURES
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.mesh.paths import along

_MAX_STEPS = 20
_LAST_STEP = 1e-5  # of the head: what is left after it is of its square


class Column(NamedTuple):
    """The bores of some wells, perforation by perforation.

    Attributes:
        legs: [3, axis, perforation], from the cell's centre to where the path comes in, to where it
            leaves, and to the well's mean point.
        offsets: [axis, perforation], the `bypass_offsets`.
        anchors: For each perforation, the one of its well that is nearest to the mean height.
        parameters: The law's.
    """

    legs: np.ndarray
    offsets: np.ndarray
    anchors: np.ndarray
    parameters: dict


def legs(perforations: Perforations) -> np.ndarray:
    """Those of `Column`, for all wells."""
    wells, points, centres = perforations.wells, perforations.points, perforations.centres
    entries, exits = points.copy(), points.copy()
    for well, path in enumerate(perforations.paths):
        own = perforations.of(well)
        s, length = perforations.distances[own], perforations.lengths[own]
        between = along(path, s[:-1] + np.diff(s) * length[:-1] / (length[:-1] + length[1:]))[0]
        exits[own][:-1] = entries[own][1:] = between
    return (np.array([entries, exits, perforations.mean(points)[wells]]) - centres).swapaxes(1, 2)


def anchors(law: Law, parameters: dict, wells: np.ndarray, legs: np.ndarray) -> np.ndarray | None:
    """Those of `Column`, or None if there is no body force."""
    for p in PRESSURES:
        force, _ = _at_rest(law, parameters, np.full(len(wells), p))
        if np.isfinite(force).all() and force.any():
            order = np.lexsort((np.abs((force * legs[2, : law.dim]).sum(axis=0)), wells))
            return order[np.searchsorted(wells, wells)]
    return None


def head(law: Law, column: Column, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each perforation's pressure lies above this one of its well, and the slope of that.

    They are NaN if the fluid has no state of rest.
    """
    rise, slope = at_centres(law, column, pressure)
    if not column.offsets.any():
        return rise, slope
    forces = _at_rest(law, column.parameters, pressure + rise)
    fall, by_p = np.einsum("kn,jkn->jn", column.offsets[: law.dim], forces)
    return rise - fall, slope - by_p * (1 + slope)


def at_centres(law: Law, column: Column, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `head`, at the centres of the perforated cells."""

    def summed(forces: np.ndarray) -> np.ndarray:
        to_entry, to_exit, to_mean = np.einsum("lkn,jkn->ljn", column.legs[:, : law.dim], forces)
        rise = np.cumsum(to_entry - to_exit, axis=1) + to_exit
        return rise + (to_mean - rise)[:, column.anchors]

    rise = np.zeros(len(pressure))
    for _ in range(_MAX_STEPS):  # Newton's method
        force, by_p = _at_rest(law, column.parameters, pressure + rise)
        # Its linear equations, by Neumann's series. That gains two digits a term in 100 m of gas.
        term = total = summed(np.array([force, by_p])) - [rise, 0 * rise]
        for _ in range(200 * law.depends_on_p):
            term = summed(by_p * term[:, None])
            total = total + term
            if not (np.abs(term).max(axis=1) > 1e-15 * np.abs(total).max(axis=1)).any():
                break
        rise, (step, slope) = rise + total[0], total
        if not law.depends_on_p or not np.abs(step).max() > _LAST_STEP * np.abs(rise).max():
            return rise, slope
    return rise * np.nan, slope


def almost_at_rest(dim: int) -> np.ndarray:
    """[axis, side, 1], two opposite fluxes. G at rest may be 0 / 0, and is the mean over these."""
    return np.full((dim, 1, 1), 1e-60) * [[1], [-1]]


def _at_rest(law: Law, parameters: dict, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[axis, perforation]: G and dG/dp without flow."""
    u, both = almost_at_rest(law.dim), np.empty((2 * law.dim, 2, len(p)))
    for row, values in zip(both, law.with_slope_in_p(u, p, parameters), strict=True):
        row[:] = values
    with np.errstate(all="ignore"):
        means = (both[:, 0] + both[:, 1]) / 2
    return means[: law.dim], means[law.dim :]
