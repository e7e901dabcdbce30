"""One level of a multigrid cycle, in the storage of `cycle.c`."""

import ctypes
import enum
from collections.abc import Callable
from ctypes import byref, c_void_p
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.sparse import CompressedRows, shorten
from dolfinx_hybrid.mesh.exchange import Exchange, count_below
from dolfinx_hybrid.solvers.preconditioners.routines import pointers

_SLICE = 8  # as in cycle.c


class Smoother(enum.IntEnum):
    """Of a level."""

    JACOBI = 0  # added to the correction, so the level keeps only a diagonal
    ONE_WAY = 1  # Gauss-Seidel forward before the correction, and backward after it
    SYMMETRIC = 2  # both ways each time, at one and a half times the cost


class _Level(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("smoother", "slices", "count", "spare")),
        *((name, c_void_p) for name in ("rows", "places", "scales")),
        *((name, c_void_p * 2) for name in ("lower", "upper", "prolongation")),
        *((name, c_void_p) for name in ("b", "x", "partial")),
    ]


class Level:
    """Construction and all methods are collective.

    Args:
        routines: Those of `cycle.c`.
        real: The precision that they were compiled for.
        comm: The ranks.
        matrix: Gives the pattern.
        finer: The prolongation from this level, unless it is the finest.
        smoother: That of the last level is not used.

    Attributes:
        greatest_scale: Of `scales`, on all ranks.
    """

    def __init__(
        self,
        routines: ctypes.CDLL,
        real: type,
        comm: MPI.Comm,
        matrix: CompressedRows,
        finer: CompressedRows | None,
        smoother: Smoother,
    ) -> None:
        is_swept = smoother != Smoother.JACOBI
        self._routines, self._is_swept, count = routines, is_swept, matrix.size
        self._comm, self._has_far_weights = comm, False
        if is_swept:
            rows, places = np.empty(_SLICE * count, np.int32), np.empty(count, np.int32)
            size = routines.order_rows(count, pointers(*matrix.near), rows.ctypes, places.ctypes)
            shorten(rows, size)
        else:
            rows = np.arange(count + -count % _SLICE, dtype=np.int32)
            size, places, rows[count:] = len(rows), rows[:count], -1
        ghosts = matrix.ghosts if is_swept else matrix.ghosts[:0]
        self._ghosts = ghosts = ghosts if finer is None else np.union1d(ghosts, finer.ghosts)
        self._scales = np.empty(count + len(ghosts))
        self._natural = self._exchange = None
        if comm.size > 1:
            self._natural, names = Exchange(comm, count, ghosts), self._scales
            np.add(places, np.float64(count_below(comm, size)), out=names[:count])
            self._natural.update_ghosts(names)
            self._exchange = Exchange(comm, size, names[count:].astype(np.int64))

        self._size, spare = size, size + len(ghosts)
        self._b, self._x = (np.zeros(spare + _SLICE, real) for _ in range(2))
        self._struct = struct = _Level(smoother, size // _SLICE, count, spare)
        self._address = byref(struct)
        self._arrays: dict[str, Any] = {"rows": rows, "places": places, "scales": self._scales}
        self._arrays |= {"b": self._b, "x": self._x}
        if smoother == Smoother.SYMMETRIC:
            self._arrays["partial"] = np.empty(size, real)
        for name, array in self._arrays.items():
            setattr(struct, name, array.ctypes.data)

    def set_matrix(self, matrix: CompressedRows, diagonal: np.ndarray | None = None) -> None:
        """Take the values of a matrix with this level's pattern, or else a diagonal."""
        if diagonal is None:
            self._routines.find_scales(matrix.size, pointers(*matrix.near), self._scales.ctypes)
        else:
            np.divide(1, np.sqrt(diagonal), out=self._scales[: matrix.size])
        if self._natural:
            self._natural.update_ghosts(self._scales)
        self.greatest_scale = self._comm.allreduce(float(self.scales.max(initial=0)), MPI.MAX)
        if self._is_swept:
            self._fill(self._routines.fill_matrix, matrix, self, "lower", "upper")

    @property
    def scales(self) -> np.ndarray:
        """One over the root of the diagonal, for the owned rows. Not collective."""
        return self._scales[: self._struct.count]

    def set_prolongation(self, matrix: CompressedRows, coarser: "Level") -> None:
        """Call it after `set_matrix` on both levels."""
        self._has_far_weights = self._comm.allreduce(len(matrix.ghosts)) > 0
        self._fill(self._routines.fill_prolongation, matrix, coarser, "prolongation")

    def _fill(self, routine: Any, matrix: CompressedRows, columns: "Level", *parts: str) -> None:
        rows = pointers(*matrix.near, *matrix.far)
        if parts[0] not in self._arrays:
            room = self._routines.room_for(self._address, rows)
            line = np.dtype([("columns", np.int32, _SLICE), ("values", self._x.dtype, _SLICE)])
            for part in parts:
                starts = np.zeros(self._struct.slices + 1, np.int32)
                arrays = starts, np.empty(room, line)
                self._arrays[part] = arrays
                setattr(self._struct, part, pointers(*arrays))
        ghosts = np.searchsorted(columns._ghosts, matrix.ghosts).astype(np.int32)
        routine(self._address, columns._address, rows, ghosts.ctypes)
        for part in parts:
            starts, lines = self._arrays[part]
            shorten(lines, starts[-1] + 1)
            setattr(self._struct, part, pointers(starts, lines))

    def read_b(self, b: np.ndarray, factor: float) -> None:
        """Set the right side to `factor * b`."""
        self._routines.read_b(self._address, b.ctypes, ctypes.c_double(factor))

    def write_x(self, x: np.ndarray, factor: float) -> None:
        """Set x to the solution times `factor`."""
        self._routines.write_x(self._address, x.ctypes, ctypes.c_double(factor))

    def descend(self, coarser: "Level") -> None:
        """Smooth from zero, and make the residual the coarser level's right side."""
        if self._is_swept:
            self._x[self._size :] = 0
            self._routines.smooth_from_zero(self._address)
            self._update_ghosts()
        coarser._b.fill(0)
        self._routines.restrict_residual(self._address, coarser._address)
        if coarser._exchange and self._has_far_weights:
            coarser._exchange.gather(coarser._b)

    def ascend(self, coarser: "Level") -> None:
        """Add the coarser level's solution, and smooth."""
        if self._has_far_weights:
            coarser._update_ghosts()
        self._routines.add_correction(self._address, coarser._address)
        if self._is_swept:
            self._update_ghosts()
            self._routines.smooth(self._address)

    def solve_by(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """On the last level, which is not swept: apply a function of the unscaled right side."""
        scales = self.scales
        self._x[: len(scales)] = solve(self._b[: len(scales)] / scales) / scales

    def _update_ghosts(self) -> None:
        if self._exchange:
            self._exchange.update_ghosts(self._x)
