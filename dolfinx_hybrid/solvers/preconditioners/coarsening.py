"""One level of algebraic multigrid, by `coarsening.c`."""

import ctypes
import enum

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.sparse import Block, CompressedRows, shorten
from dolfinx_hybrid.mesh.exchange import Exchange, count_below
from dolfinx_hybrid.solvers.preconditioners.routines import pointers

_WIDTH = 4  # as in coarsening.c


class Method(enum.Enum):
    """Each value is the share of a row's greatest link from which a link is strong."""

    CLASSICAL = 0.2  # Ruge and Stueben's, which follows jumps in the medium
    AGGREGATION = 0.25  # smoothed, which shrinks a level four times as much


class Coarsening:
    """An interpolation that suits a matrix. Construction and `product` are collective.

    A row interpolates from its own rank only, so only the product communicates.

    Attributes:
        coarse_size: This rank's number of coarse unknowns.
        prolongation: From those.
    """

    def __init__(
        self, routines: ctypes.CDLL, comm: MPI.Comm, matrix: CompressedRows, method: Method
    ) -> None:
        self._routines, count = routines, matrix.size
        rows, entries = pointers(*matrix.near, *matrix.far), len(matrix.near.values) + 1
        starts, ends, kind, places = (np.zeros(count + 2, np.int32) for _ in range(4))
        strong, nodes = (np.empty(n, np.int32) for n in (entries, 9 * count + 6))
        near = _room(count, _WIDTH * count)
        graph = starts.ctypes, strong.ctypes, kind.ctypes
        routines.find_strong(count, rows, ctypes.c_double(method.value), *graph)
        if method is Method.AGGREGATION:
            self.coarse_size = routines.aggregate(count, *graph, ends.ctypes)
            interpolate = routines.smooth_aggregates
        else:
            dependents, interpolate = np.empty_like(strong), routines.interpolate
            self.coarse_size = routines.split(
                count, *graph, ends.ctypes, dependents.ctypes, nodes.ctypes
            )
        work = places.ctypes, nodes.ctypes, np.empty(count + 2).ctypes
        interpolate(count, rows, *graph, *work, pointers(*near))
        near = _trimmed(near)
        self.prolongation = CompressedRows(near, _room(count, 0), np.zeros(0, np.int64))
        self._of_ghosts, self._ghosts = self._fetch_rows(comm, matrix.ghosts)

    def _fetch_rows(self, comm: MPI.Comm, ghosts: np.ndarray) -> tuple[Block, np.ndarray]:
        """The prolongation's rows for these ghosts, and the global indices of their columns."""
        if comm.size == 1:
            return _room(0, 0), ghosts
        (starts, columns, values), count = self.prolongation.near, self.prolongation.size
        exchange, first = Exchange(comm, count, ghosts), count_below(comm, self.coarse_size)
        is_wanted = np.zeros(count + len(ghosts))
        is_wanted[count:] = 1
        exchange.gather(is_wanted)
        wanted = np.flatnonzero(is_wanted[:count])
        entries = starts[wanted, None] + np.arange(_WIDTH)
        row, k = np.nonzero(entries < starts[wanted + 1, None])
        lines = np.zeros((count + len(ghosts), 2 * _WIDTH))  # untouched pages cost nothing
        lines[wanted[row], k] = columns[entries[row, k]] + np.int64(first)
        lines[wanted[row], _WIDTH + k] = values[entries[row, k]]
        exchange.update_ghosts(lines)
        names, weights = np.split(lines[count:], 2, axis=1)
        far, places = np.unique(names[weights != 0].astype(np.int64), return_inverse=True)
        ends = np.append(0, np.count_nonzero(weights, axis=1).cumsum())
        block = Block(
            ends.astype(PETSc.IntType), places.astype(PETSc.IntType), weights[weights != 0]
        )
        return block, far

    def product(self, matrix: CompressedRows) -> CompressedRows:
        """P^T A P, for a matrix with the first one's pattern. The columns are not sorted."""
        near = self.prolongation.near
        transposed = _room(self.coarse_size + 1, len(near.values))
        self._routines.transpose(
            matrix.size, self.coarse_size, pointers(*near), pointers(*transposed)
        )
        blocks = (
            self._triple(transposed, matrix.near, near, self.coarse_size),
            self._triple(transposed, matrix.far, self._of_ghosts, len(self._ghosts)),
        )
        return CompressedRows(*blocks, self._ghosts)

    def _triple(self, r: Block, a: Block, p: Block, width: int) -> Block:
        room = 4 * len(a.values)
        while room:
            kinds = (np.float64, np.int32, np.int8)
            work = [np.zeros(n + 1, kind) for n in (len(p.starts), width) for kind in kinds]
            product, factors = (
                _room(self.coarse_size, room),
                (pointers(*x) for x in (r, a, p, work)),
            )
            if self._routines.galerkin(
                self.coarse_size, *factors, ctypes.c_int64(room), pointers(*product)
            ):
                return _trimmed(product)
            room *= 4
        return _room(self.coarse_size, 0)


def _room(rows: int, entries: int) -> Block:
    starts, columns = np.zeros(rows + 1, PETSc.IntType), np.empty(entries, PETSc.IntType)
    return Block(starts, columns, np.empty(entries))


def _trimmed(block: Block) -> Block:
    shorten(block.columns, block.starts[-1])
    shorten(block.values, block.starts[-1])
    return block
