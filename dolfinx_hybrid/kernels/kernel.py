"""A compiled kernel, called with NumPy arrays."""

import contextlib
import ctypes
import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.kernels.buffers import Buffers
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.interface import Cutoff, Field, Task, check_layout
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
    BAD_MOBILITY = 6


class Cells(NamedTuple):
    """The cells to run over, and their data. Arrays over cells are padded by `padded_cells`.

    Attributes:
        size: How many there are, without the padding.
        coordinates: [node, 3].
        nodes: [cell, node of the cell].
        slots: [cell, column], where to find the cell's global unknowns in `Point.high`.
        parameters: For each of the law's, a number or an array over cells or over [point, cell].
        source: [pressure unknown, cell], the integrals of f against the pressure basis.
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
        cells: [local unknown, cell]: the fluxes and then the pressures to start from.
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
        lags_downstream: Whether the global Jacobian leaves out how a cell's mobility depends on
            the facets through which nothing enters. Those terms can make it singular.
    """

    rest_speed: float = 1e-30
    start_speed: float = 0.0
    start_pressure: float = 0.0
    added_resistance: Any = 0.0
    flux_exponent: Any = 1.0
    lags_downstream: bool = False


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


class LocalDerivatives(NamedTuple):
    """Of each cell's equations F: the momentum rows, then the mass rows, as in `template/kernel.c`.

    Attributes:
        inverse: [cell, n, n], of F's Jacobian in the cell's own unknowns: fluxes, then pressures.
        by_multipliers: [cell, n, m], the derivative of F by the cell's multipliers.
    """

    inverse: np.ndarray
    by_multipliers: np.ndarray


def padded_cells(count: int) -> np.ndarray:
    """The cells 0 to count - 1, and the last one again until the widest vector is full."""
    return np.minimum(np.arange(count + -count % MAX_LANES, dtype=np.int32), count - 1)


class Kernel:
    """The kernel of one law. Construction is collective; the methods are not, and keep no state."""

    def __init__(
        self, law: Law, elimination: Elimination, tables: Tables, compiler: Compiler
    ) -> None:
        self._library = compiler.library(kernel_source(law, elimination, tables))
        check_layout(self._library)
        self._buffers = Buffers()
        self._tables = tables

    def measure(
        self, size: int, coordinates: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The quadrature weights [point, cell], and the sign of each cell's Jacobian."""
        task = Task(size, len(nodes), _address(coordinates), _address(nodes, np.int32))
        shape, orientation = (len(self._tables.weights), len(nodes)), np.ones(len(nodes))
        for rows in (1, shape[0]):  # mostly a cell's weights are all the same
            weights = np.empty((rows, len(nodes)))
            if self._library.measure(ctypes.byref(task), rows, weights.ctypes, orientation.ctypes):
                break
        weights[:, size:] = weights[:, size - 1 : size]
        return np.broadcast_to(weights, shape), orientation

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
        size, columns = cells.size, cells.slots.shape[1]
        shapes = point.cells.shape, (size, columns, columns), (len(point.high), SUMS)
        state, matrices, sums = (self._buffers.empty(*shape) for shape in shapes)
        sums.fill(0)
        with _task(self._tables, cells, point, regularisation) as task:
            task.solve = solve
            task.diagonal = _address(diagonal) if solve == Solve.RELAXED else None
            task.state, task.matrices, task.sums = map(_address, (state, matrices, sums))
            self._library.eliminate(ctypes.byref(task))
        state[:, size:] = state[:, size - 1 : size]
        failure = Failure(task.failure)
        return Eliminated(state, matrices, sums, failure, task.failed_cell, bool(task.unsymmetric))

    def local_derivatives(
        self, cells: Cells, point: Point, regularisation: Regularisation
    ) -> LocalDerivatives:
        """Linearise each cell at `point.cells`, and solve nothing. The results are not padded.

        They are the same for all eliminations, and mean something only where `eliminate` succeeds.
        """
        n, m = len(point.cells), self._tables.num_multipliers
        inverse, by_multipliers = (np.empty((len(cells.nodes), n, k)) for k in (n, m))
        with _task(self._tables, cells, point, regularisation) as task:
            self._library.differentiate(ctypes.byref(task), inverse.ctypes, by_multipliers.ctypes)
        return LocalDerivatives(inverse[: cells.size], by_multipliers[: cells.size])

    def limit_moves(
        self,
        cells: Cells,
        point: Point,
        regularisation: Regularisation,
        diagonal: np.ndarray,
        moves: np.ndarray,
    ) -> np.ndarray:
        """For each slot, the share of its move that these cells' mobility allows.

        `diagonal` is that of the global Jacobian at the point. The law must have a mobility.
        """
        shares = np.ones(len(moves))
        with _task(self._tables, cells, point, regularisation) as task:
            task.diagonal = _address(diagonal)
            self._library.limit_moves(ctypes.byref(task), moves.ctypes, shares.ctypes)
        return shares


@contextlib.contextmanager
def _task(tables: Tables, cells: Cells, point: Point, r: Regularisation) -> Iterator[Task]:
    """The kernel's input. The arrays that it points into live as long as the context."""
    rows = len(point.cells), len(np.atleast_2d(cells.source))
    if rows != (tables.num_fluxes + tables.num_pressures, tables.num_pressures):
        raise ValueError(f"The state and the source have {rows} rows, which fit another element.")
    if len(cells.nodes) % MAX_LANES:
        raise ValueError("The kernel reads whole vectors, so its cells must be padded.")
    values = (cells.source, r.added_resistance, r.flux_exponent, *cells.parameters)
    arrays, fields = zip(*map(_field, values), strict=True)
    yield Task(
        cells.size,
        len(cells.nodes),
        _address(cells.coordinates),
        *(_address(indices, np.int32) for indices in (cells.nodes, cells.slots)),
        (Field * len(cells.parameters))(*fields[3:]),
        *fields[:3],
        *map(_address, point),
        at_start=Cutoff(max(r.start_speed, r.rest_speed), r.start_pressure),
        later=Cutoff(r.rest_speed, 0.0),
        lags_downstream=r.lags_downstream,
    )
    del arrays


def _address(array: Any, dtype: type = np.float64) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"The kernel needs a contiguous array of {dtype.__name__}.")
    return array.ctypes.data


def _field(values: Any) -> tuple[np.ndarray, Field]:
    """From a number, or an array over cells or over [point, cell]. Keep the array alive."""
    if np.ndim(values) == 0:
        array = np.full(MAX_LANES, values, dtype=np.float64)
        return array, Field(array.ctypes.data, 0, 0)
    array = np.ascontiguousarray(values, dtype=np.float64)
    return array, Field(array.ctypes.data, 1, len(array.T) if array.ndim == 2 else 0)
