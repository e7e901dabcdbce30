"""The pressure level and the mass balance of pieces that no pressure condition touches."""

import logging

import numpy as np

from dolfinx_hybrid.condensation.data import Data, DataReader
from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.errors import IllPosedError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import Kernel
from dolfinx_hybrid.kernels.law import Elimination
from dolfinx_hybrid.spaces import is_cellwise

_PROBES = (1.0, -1.0, 1e-10, -1e-10, 30.0, -30.0, 1e10, -1e10, 1e50, -1e50)
_ALWAYS_PROJECTED = 1e-7  # data that were stored in single precision


def _shift_levels(system: CondensedSystem, shifts: np.ndarray) -> None:
    """Raise the pressure in each piece, and keep every digit of its differences."""
    state, pieces = system.state, system.pieces
    remainder = state.low
    state.low = shifts[pieces.of_dof]
    state.carry()
    state.low += remainder
    state.cells[-1] += shifts[pieces.of_cell]


def centre_levels(system: CondensedSystem) -> float:
    """Move floating pieces to mean pressure zero. Returns the largest relative move. Collective."""
    if not system.floats.any():
        return 0.0
    volumes, pieces, p = system.data.volumes, system.pieces, system.state.cells[-1]
    means = np.where(system.floats, pieces.sum_cells(volumes * p) / pieces.sum_cells(volumes), 0.0)
    least, greatest = pieces.extremes(pieces.of_cell, p)
    _shift_levels(system, -means)
    return float(np.max(np.abs(means) / (greatest - least + np.abs(means) + 1e-300)))


class Levels:
    """Prepares enclosed pieces for a solve. All methods are collective."""

    def __init__(self, system: CondensedSystem, reader: DataReader) -> None:
        self._system, self._reader = system, reader
        self._finer: tuple[DataReader, Kernel] | None = None

    def prepare(self, cold: bool) -> np.ndarray:
        """Balance each enclosed piece. Returns which pieces float, as they store nothing.

        Raises:
            IllPosedError: A piece cannot be balanced.
        """
        system, pieces = self._system, self._system.pieces
        if not pieces.is_enclosed.any():
            return pieces.is_enclosed
        data, p = system.data, system.state.cells[-1]
        supply = pieces.sum_cells(data.source) - self._sum_boundary(data.load)
        slope = self._storage_slope(p)
        floats = pieces.is_enclosed & (slope == 0)
        if floats.any():
            stored = system.stored(p)
            floats &= ~self._stores(floats, stored)
            imbalance = np.where(floats, supply - pieces.sum_cells(stored), 0)
            self._project_out(imbalance, stored)
        # Newton's method cannot find a level from where R is flat.
        if (unsure := pieces.is_enclosed & ~floats & (cold | (slope == 0))).any():
            _shift_levels(system, self._find_shifts(unsure, supply))
        return floats

    def _sum_boundary(self, values: np.ndarray) -> np.ndarray:
        return self._system.pieces.sum_dofs(self._system.numbering.boundary_dofs, values)

    def _storage_slope(self, p: np.ndarray) -> np.ndarray:
        system = self._system
        slopes = system.law.storage_slope(p, system.data.parameters)
        return system.pieces.sum_cells(system.data.integrate(slopes))

    def _stores(self, doubtful: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Whether R changes with p anywhere in each piece, though its slope is zero now."""
        system = self._system
        stores = ~doubtful
        for p in _PROBES if system.law.has_storage else ():
            if stores.all():
                break
            with np.errstate(all="ignore"):
                change = np.abs(system.stored(np.full_like(stored, p)) - stored)
            stores |= system.pieces.sum_cells((change > 0).astype(float)) > 0
        return stores

    def _project_out(self, imbalance: np.ndarray, stored: np.ndarray) -> None:
        system, pieces, data = self._system, self._system.pieces, self._system.data
        size = pieces.sum_cells(np.abs(data.source - stored)) + self._sum_boundary(
            np.abs(data.load)
        )
        allowed = _ALWAYS_PROJECTED * size
        if (np.abs(imbalance) > allowed).any():
            allowed += self._discretisation_error()
            if (refused := np.flatnonzero(np.abs(imbalance) > allowed)).size:
                raise IllPosedError(
                    f"The piece of the domain that holds the point {pieces.point_in(refused[0])} "
                    "has no pressure condition and no storage, so its sources and boundary fluxes "
                    f"must balance, but the imbalance (in minus out) is {imbalance[refused[0]]:.6g}"
                    ". Balance them, or add a PressureBC or an R."
                )
            worst = imbalance[np.argmax(np.abs(imbalance))]
            log(system.comm, logging.INFO, "Projected an imbalance of %.3g out of f", worst)
        density = imbalance / pieces.sum_cells(data.volumes)
        data.source = data.source - density[pieces.of_cell] * data.volumes

    def _discretisation_error(self) -> np.ndarray:
        """How far each piece's balance may be off although the exact data balance."""
        system, reader, data = self._system, self._reader, self._system.data
        functions = reader.source.functions + [
            function for value in reader.fluxes for function in value.coefficients.functions
        ]
        error = np.zeros(system.pieces.count)
        if not any(function.ufl_element().is_quadrature for function in functions):
            fine = self._read_finer()
            error += 2 * system.pieces.sum_cells(np.abs(fine.source - data.source))
            error += 2 * self._sum_boundary(np.abs(fine.load - data.load))
        is_surface = system.law.dim > reader.tables.dim
        if is_surface or not all(map(is_cellwise, functions)):
            error += self._second_order_error()
        return error

    def _read_finer(self) -> Data:
        if self._finer is None:
            reader = self._reader.with_degree(self._reader.tables.degree + 5)
            kernel = Kernel(
                reader.law,
                Elimination.COUPLED,
                reader.tables,
                reader.compiler,
            )
            self._finer = reader, kernel
        return self._finer[0].read(self._finer[1])

    def _second_order_error(self) -> np.ndarray:
        """What interpolating f, or a surface, may cost: its variance in cells over its size."""
        system, data = self._system, self._system.data
        (f,) = self._reader.source(system.grid.cells)
        variance = system.pieces.sum_cells(data.integrate((f - data.source / data.volumes) ** 2))
        square = system.pieces.sum_cells(data.integrate(f**2))
        mean_square = square / system.pieces.sum_cells(data.volumes)
        return 2 * variance / np.sqrt(np.maximum(mean_square, 1e-300))

    def _find_shifts(self, wanted: np.ndarray, supply: np.ndarray) -> np.ndarray:
        """The rise of pressure at which each piece stores just what it is supplied with."""
        system, pieces = self._system, self._system.pieces
        shifts, last = np.zeros(pieces.count), np.full(pieces.count, np.inf)
        below, above = -last, last
        size = pieces.sum_cells(np.abs(system.data.source)) + np.abs(supply)
        with np.errstate(all="ignore"):
            while True:
                p = system.state.cells[-1] + shifts[pieces.of_cell]
                excess = pieces.sum_cells(system.stored(p)) - supply
                too_high = (excess > 0) | (np.isnan(excess) & (shifts > 0))
                below, above = np.where(too_high, below, shifts), np.where(too_high, shifts, above)
                middle = _halfway(below, above)
                searching = wanted & ~(np.abs(excess) <= 1e-15 * size) & (middle > below)
                if not searching.any():
                    break
                newton = shifts - excess / self._storage_slope(p)
                trusted = (newton > below) & (newton < above) & (np.abs(excess) < 0.3 * last)
                shifts = np.where(searching, np.where(trusted, newton, middle), shifts)
                last = np.where(trusted, np.abs(excess), np.inf)
        if (refused := np.flatnonzero(np.abs(shifts) > 1e100)).size:
            raise IllPosedError(
                f"The piece of the domain that holds the point {pieces.point_in(refused[0])} has "
                "no pressure condition, and at no pressure does R store the imbalance (in minus "
                f"out) of its sources and boundary fluxes, {supply[refused[0]]:.6g}. Add a "
                "PressureBC."
            )
        return shifts


def _halfway(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In the order of the doubles, so that 64 bisections find a root of any size."""

    def flip(bits: np.ndarray) -> np.ndarray:
        return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)

    i, j = flip(a.view(np.int64)), flip(b.view(np.int64))
    return flip((i >> 1) + (j >> 1) + (i & j & 1)).view(np.float64)
