"""A compiled kernel, called with NumPy arrays. Mirrors `template/interface.h`."""

import ctypes
import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.source import kernel_source
from dolfinx_hybrid.kernels.tables import Tables

MAX_LANES = 8
RESIDUAL, FLOW, DIAGONAL, NOISE, SUMS = range(5)


class Solve(enum.IntEnum):
    """How far a cell is solved before it is linearised."""

    EXACT = 0
    LINEARISED = 1  # not at all: it keeps its last linearisation
    RELAXED = 2  # with a Robin condition on each facet, which stands for the neighbour


class Failure(enum.IntEnum):
    """Why a cell could not be solved."""

    NONE = 0
    NOT_CONVERGED = 1
    G_NOT_MONOTONE = 2
    R_NOT_MONOTONE = 3
    G_NOT_FINITE = 4
    R_NOT_FINITE = 5


class Cells(NamedTuple):
    """The cells to run over, and their data. Arrays over cells are padded by `padded_cells`.

    Attributes:
        size: How many there are, without the padding.
        coordinates: [node, 3].
        nodes: [cell, node of the cell].
        slots: [cell, column], where to find the cell's global unknowns in `Point.high`.
        parameters: For each of the law's, a number or an array over cells or over [point, cell].
        source: Each cell's integral of f.
    """

    size: int
    coordinates: np.ndarray
    nodes: np.ndarray
    slots: np.ndarray
    parameters: Sequence[Any]
    source: np.ndarray


class Point(NamedTuple):
    """Where to eliminate.

    Attributes:
        high, low: The global unknowns, each as the sum of two doubles.
        cells: [local unknown, cell]: the fluxes and then the pressure to start from.
    """

    high: np.ndarray
    low: np.ndarray
    cells: np.ndarray


@dataclass(frozen=True)
class Regularisation:
    """How to treat a law that is singular or degenerate at zero.

    Attributes:
        rest_speed: No slope of G is taken at a lower speed.
        start_speed, start_pressure: At the starting point, the slopes of G and of an infinitely
            steep R are taken no nearer to zero than this.
        added_resistance: A number, or an array over cells: c in the term `c u` that is added to G.
        flux_exponent: Likewise, m in `G ~ |u|^m`, which scales a relaxed solve's Robin terms.
    """

    rest_speed: float = 1e-30
    start_speed: float = 0.0
    start_pressure: float = 0.0
    added_resistance: Any = 0.0
    flux_exponent: Any = 1.0


class Eliminated(NamedTuple):
    """What a pass over the cells gives. The arrays mean nothing after a failure.

    Attributes:
        cells: Like `Point.cells`, at the new linearisation.
        matrices: [cell, row, column], each cell's share of the global Jacobian; not padded.
        sums: [slot, SUMS], summed over these cells.
    """

    cells: np.ndarray
    matrices: np.ndarray
    sums: np.ndarray
    failure: Failure
    failed_cell: int
    is_unsymmetric: bool


class _Field(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        ("cell_stride", ctypes.c_int64),
        ("point_stride", ctypes.c_int64),
    )


def _members(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Task(ctypes.Structure):
    _fields_ = (
        *_members(ctypes.c_int64, "cells stride"),
        *_members(ctypes.c_void_p, "coordinates nodes dofs"),
        ("parameters", ctypes.POINTER(_Field)),
        *_members(_Field, "source added_resistance flux_exponent"),
        *_members(ctypes.c_void_p, "high low start diagonal"),
        ("solve", ctypes.c_int64),
        *_members(ctypes.c_double, "start_speed start_pressure rest_speed rest_pressure"),
        *_members(ctypes.c_void_p, "state matrices sums"),
        *_members(ctypes.c_int64, "failure failed_cell unsymmetric"),
    )


def padded_cells(count: int) -> np.ndarray:
    """The cells 0 to count - 1, and the last one again until the widest vector is full."""
    return np.minimum(np.arange(count + -count % MAX_LANES, dtype=np.int32), count - 1)


class Kernel:
    """The kernel of one law. Construction is collective; the methods are not, and keep no state."""

    def __init__(
        self, law: Law, elimination: Elimination, tables: Tables, compiler: Compiler
    ) -> None:
        self._library = compiler.library(kernel_source(law, elimination, tables))
        self._num_points = len(tables.weights)

    def measure(
        self, size: int, coordinates: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The quadrature weights [point, cell], and the sign of each cell's Jacobian."""
        task = _Task(size, len(nodes), _address(coordinates), _address(nodes, np.int32))
        weights, orientation = np.ones((self._num_points, len(nodes))), np.ones(len(nodes))
        self._library.measure(ctypes.byref(task), weights.ctypes, orientation.ctypes)
        weights[:, size:] = weights[:, size - 1 : size]
        return weights, orientation

    def eliminate(
        self,
        cells: Cells,
        point: Point,
        solve: Solve,
        regularisation: Regularisation,
        diagonal: np.ndarray | None = None,
    ) -> Eliminated:
        """Solve and linearise each cell.

        A relaxed solve needs `diagonal`: for each slot that of the last global Jacobian, and
        infinite where the value is prescribed.
        """
        size, columns, r = cells.size, cells.slots.shape[1], regularisation
        state, matrices = np.empty(point.cells.shape), np.empty((size, columns, columns))
        sums = np.zeros((len(point.high), SUMS))
        values = (cells.source, r.added_resistance, r.flux_exponent, *cells.parameters)
        arrays, fields = zip(*map(_field, values), strict=True)
        task = _Task(
            size,
            len(cells.nodes),
            _address(cells.coordinates),
            *(_address(indices, np.int32) for indices in (cells.nodes, cells.slots)),
            (_Field * len(cells.parameters))(*fields[3:]),
            *fields[:3],
            *map(_address, point),
            _address(diagonal) if solve == Solve.RELAXED else None,
            solve,
            *(max(r.start_speed, r.rest_speed), r.start_pressure, r.rest_speed, 0.0),
            *map(_address, (state, matrices, sums)),
        )
        self._library.eliminate(ctypes.byref(task))
        del arrays  # which `fields` pointed into
        state[:, size:] = state[:, size - 1 : size]
        failure = Failure(task.failure)
        return Eliminated(state, matrices, sums, failure, task.failed_cell, bool(task.unsymmetric))


def _address(array: Any, dtype: type = np.float64) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"The kernel needs a contiguous array of {dtype.__name__}.")
    return array.ctypes.data


def _field(values: Any) -> tuple[np.ndarray, _Field]:
    """From a number, or an array over cells or over [point, cell]. Keep the array alive."""
    if np.ndim(values) == 0:
        array = np.full(MAX_LANES, values, dtype=np.float64)
        return array, _Field(array.ctypes.data, 0, 0)
    array = np.ascontiguousarray(values, dtype=np.float64)
    return array, _Field(array.ctypes.data, 1, len(array.T) if array.ndim == 2 else 0)
