"""The pressure level and the mass balance of pieces in which no pressure is prescribed."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.storage import storage_slope, stored
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import IllPosedError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import Regularisation
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.imbalance import DiscretisationError

FARTHEST_SHIFT = 1e100
_PROBES = (1.0, -1.0, 1e-10, -1e-10, 30.0, -30.0, 1e10, -1e10, 1e50, -1e50)
_ALWAYS_PROJECTED = 1e-7  # data that were stored in single precision


@dataclass
class Unbalanced(Exception):
    """Some pieces cannot balance their mass. `drift` is the sign of each one's surplus."""

    drift: np.ndarray
    message: str

    def as_error(self) -> IllPosedError:
        """For the user."""
        return IllPosedError(self.message)


def centred(system: System, state: State) -> tuple[State, float]:
    """With floating pieces at mean pressure zero, and the largest relative move. Collective."""
    if not system.is_floating.any():
        return state, 0.0
    data, pieces, p = system.data, system.discretisation.pieces, state.pressures
    totals = pieces.sum_cells(data.integrate(data.at_points(p)) * (data.volumes / data.sizes))
    means = np.where(system.is_floating, totals / pieces.sum_cells(data.volumes), 0.0)
    least, greatest = pieces.extremes(pieces.of_cell, state.mean_pressures)
    moved = float(np.max(np.abs(means) / (greatest - least + np.abs(means) + 1e-300)))
    return state.raised(-means[pieces.of_dof], -means[pieces.of_cell]), moved


class Levels:
    """Prepares enclosed pieces for a solve. All methods are collective.

    A piece's *uptake* is what R stores in it, plus what leaves it by boundary laws.
    """

    def __init__(self, d: Discretisation, discretisation_error: DiscretisationError) -> None:
        self._discretisation, self._discretisation_error = d, discretisation_error

    def balanced(
        self, data: Data, state: State, held: np.ndarray, is_cold: bool
    ) -> tuple[System, State]:
        """The system in which each piece can balance its mass, and a start at a level for that.

        Raises:
            Unbalanced: There is none.
        """
        d, pieces = self._discretisation, self._discretisation.pieces
        is_enclosed = is_floating = pieces.is_enclosed
        if is_enclosed.any() and any(term.has_limits for term in d.terms):
            is_enclosed = is_floating = is_enclosed & ~pieces.holding(held)
        if is_enclosed.any():
            supply = pieces.sum_cells(data.source) - self._sum_boundary(data.load)
            uptake, slope = self._uptake(data, state, np.zeros(pieces.count))
            is_floating = is_enclosed & (slope == 0)
            if is_floating.any():
                is_floating &= ~self._feels_level(data, state, is_floating, uptake)
                data = self._projected(data, state, np.where(is_floating, supply - uptake, 0))
            # Newton's method cannot find a level from where the uptake is flat.
            if (unsure := is_enclosed & ~is_floating & (is_cold | (slope == 0))).any():
                shifts = self._find_shifts(data, state, unsure, supply)
                state = state.raised(shifts[pieces.of_dof], shifts[pieces.of_cell])
        return System(d, data, Regularisation(), is_floating, held), state

    def refilled(self, system: System, state: State, norm: ErrorNorm, rtol: float) -> State | None:
        """If an enclosed piece has lost mass, the state at the level at which it has not.

        In a very long time step the storage is less than the round-off in the fluxes, so Newton's
        method lets the level slip. But the sum of a piece's equations holds no flux.
        """
        d, data, pieces = self._discretisation, system.data, self._discretisation.pieces
        doubtful = pieces.is_enclosed & ~system.is_floating & (norm.losses > rtol * norm.flows)
        if not (d.law.has_storage and doubtful.any()):
            return None
        doubtful &= ~pieces.holding(system.held)
        doubtful &= pieces.sum_cells(storage_slope(d.law, data, state.pressures)) > 0
        supply = pieces.sum_cells(data.source) - self._sum_boundary(data.load)
        uptake, slope = self._uptake(data, state, np.zeros(pieces.count))
        least, greatest = pieces.extremes(pieces.of_cell, state.mean_pressures)
        size = pieces.sum_cells(np.abs(data.source)) + slope * np.maximum(-least, greatest)
        allowed = 1e-11 * size + 10 * rtol * norm.flows
        if not (is_off := doubtful & (np.abs(uptake - supply) > allowed)).any():
            return None
        try:
            shifts = self._find_shifts(data, state, is_off, supply)
        except Unbalanced as imbalance:
            raise imbalance.as_error() from None
        return state.raised(shifts[pieces.of_dof], shifts[pieces.of_cell])

    def _sum_boundary(self, values: np.ndarray) -> np.ndarray:
        d = self._discretisation
        return d.pieces.sum_dofs(d.numbering.boundary_dofs, values)

    def _uptake(self, data: Data, state: State, shifts: np.ndarray) -> tuple[np.ndarray, ...]:
        """That of each piece, and its slope, with the piece's pressures raised by its shift."""
        d, pieces = self._discretisation, self._discretisation.pieces
        p = state.pressures + shifts[pieces.of_cell]
        with np.errstate(all="ignore"):
            totals = [pieces.sum_cells(of(d.law, data, p)) for of in (stored, storage_slope)]
            for term, values in zip(d.terms, data.conditions, strict=True):
                if term.fixes_level:
                    slots = values.slots
                    at = state.high[slots] + state.low[slots] + shifts[pieces.of_dof[slots]]
                    for total, part in zip(totals, term.outflow_at(values, at), strict=True):
                        total += pieces.sum_dofs(slots[:, 0], part)
        return tuple(totals)

    def _feels_level(
        self, data: Data, state: State, doubtful: np.ndarray, uptake: np.ndarray
    ) -> np.ndarray:
        """Whether each piece's uptake changes with its level, though its slope is zero now."""
        d, feels = self._discretisation, ~doubtful
        for shift in _PROBES if d.feels_level else ():
            if not feels.all():
                other = self._uptake(data, state, np.full(d.pieces.count, shift))[0]
                with np.errstate(all="ignore"):
                    feels |= np.abs(other - uptake) > 0
        return feels

    def _projected(self, data: Data, state: State, imbalance: np.ndarray) -> Data:
        """With the imbalance taken out of the source, if discretisation explains it."""
        d, pieces = self._discretisation, self._discretisation.pieces
        net = np.abs(data.source - stored(d.law, data, state.pressures))
        allowed = _ALWAYS_PROJECTED * (pieces.sum_cells(net) + self._sum_boundary(abs(data.load)))
        if (np.abs(imbalance) > allowed).any():
            allowed += self._discretisation_error(data)
            if (refused := np.abs(imbalance) > allowed).any():
                piece = int(np.argmax(refused))
                raise Unbalanced(
                    np.sign(imbalance) * refused,
                    f"The piece of the domain that holds the point {pieces.point_in(piece)} "
                    "has no pressure condition and no storage, so its sources and boundary fluxes "
                    f"must balance, but the imbalance (in minus out) is {imbalance[piece]:.6g}"
                    ". Balance them, or add a PressureBC or an R.",
                )
            worst = imbalance[np.argmax(np.abs(imbalance))]
            log(d.comm, logging.INFO, "Projected an imbalance of %.3g out of f", worst)
        density = (imbalance / pieces.sum_cells(data.volumes))[pieces.of_cell]
        return replace(data, source=data.source - data.moments(density * data.volumes / data.sizes))

    def _find_shifts(
        self, data: Data, state: State, wanted: np.ndarray, supply: np.ndarray
    ) -> np.ndarray:
        """The rise of pressure at which each piece takes up just what it is supplied with."""
        pieces = self._discretisation.pieces
        size = pieces.sum_cells(np.abs(data.source)) + np.abs(supply)
        shifts = find_shifts(partial(self._uptake, data, state), wanted, supply, size)
        if (refused := np.abs(shifts) > FARTHEST_SHIFT).any():
            piece = int(np.argmax(refused))
            cause = "It is full: put less in"
            if shifts[piece] < 0:
                cause = "It has run dry: let the sink f and the outflows ask for less"
            raise Unbalanced(
                np.sign(shifts) * refused,
                f"The piece of the domain that holds the point {pieces.point_in(piece)} has no "
                "pressure condition, and at no pressure does R store, or a RobinBC drain, the "
                f"imbalance of its sources and boundary fluxes. {cause}, or add a PressureBC.",
            )
        return shifts


def find_shifts(
    uptake_at: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    wanted: np.ndarray,
    supply: np.ndarray,
    size: np.ndarray,
) -> np.ndarray:
    """For each piece, the shift at which its uptake is its supply, by Newton's method or bisection.

    Args:
        uptake_at: Gives each piece's uptake, which rises with its shift, and the slope of that.
        wanted: The pieces to search for. The others' shift is zero.
        supply: For each piece.
        size: Of the terms whose round-off limits the accuracy.

    Returns:
        The shifts. Where the uptake is flat at the supply, as behind a closed valve, that is the
        nearest of many. One beyond `FARTHEST_SHIFT` means that there is none.
    """
    shifts, last = np.zeros(len(supply)), np.full(len(supply), np.inf)
    below, above = -last, last
    with np.errstate(all="ignore"):
        while True:
            uptake, slope = uptake_at(shifts)
            excess = uptake - supply
            is_root = np.abs(excess) <= 1e-15 * size
            too_high = np.where(is_root | np.isnan(excess), shifts > 0, excess > 0)
            below, above = np.where(too_high, below, shifts), np.where(too_high, shifts, above)
            middle = _halfway(below, above)
            searching = wanted & ~(is_root & ((slope > 0) | (shifts == 0))) & (middle > below)
            if not searching.any():
                return shifts
            newton = shifts - excess / slope
            trusted = (newton > below) & (newton < above) & (np.abs(excess) < 0.3 * last)
            shifts = np.where(searching, np.where(trusted, newton, middle), shifts)
            last = np.where(trusted, np.abs(excess), np.inf)


def _halfway(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In the order of the doubles, so that 64 bisections find a root of any size."""

    def flip(bits: np.ndarray) -> np.ndarray:
        return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)

    i, j = flip(a.view(np.int64)), flip(b.view(np.int64))
    return flip((i >> 1) + (j >> 1) + (i & j & 1)).view(np.float64)
