"""Parallel matrices that are sums of dense elements.

PETSc's COO interface does the same, but takes five times as long to find the pattern, and keeps
several times the memory.
"""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.sparse import Block, CompressedRows, Sparse
from dolfinx_hybrid.mesh.exchange import Exchange, count_below

_ELEMENTS_AT_ONCE = 1 << 12  # so that transformed ones stay in the cache


class Indices(NamedTuple):
    """The rows, or the columns, of some elements.

    Attributes:
        local: [element, i]. Owned indices come first.
        to_global: For each local index; negative to leave it out.
        num_owned: How many this rank owns.
    """

    local: np.ndarray
    to_global: np.ndarray
    num_owned: int


class Assembler:
    """A matrix whose pattern is found once. Construction and all methods are collective.

    `entries` are the local rows and columns of a few single entries beside the elements.

    Attributes:
        rows: This rank's part of the matrix.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        sparse: Sparse,
        rows: Indices,
        columns: Indices,
        entries: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._sparse = sparse
        if entries is not None and len(entries[0]):
            rows, columns = _with_entries(rows, entries[0]), _with_entries(columns, entries[1])
        self._height, self._width = rows.local.shape[1], columns.local.shape[1]
        first_column = count_below(comm, columns.num_owned)
        received = self._plan_exchange(comm, rows, columns)
        received_rows = received[:, :1] - count_below(comm, rows.num_owned)

        # Number the columns as PETSc stores them: owned ones, then the others in global order.
        ghosts = columns.to_global[columns.num_owned :]
        named = np.concatenate([ghosts, received[:, 1:].ravel()])
        renamed = np.where(named < 0, -1, named - first_column)
        is_far = (named >= 0) & ((renamed < 0) | (renamed >= columns.num_owned))
        far, position = np.unique(named[is_far], return_inverse=True)
        renamed[is_far] = columns.num_owned + position
        owned = np.arange(columns.num_owned, dtype=np.int32)
        names = np.append(owned, renamed[: len(ghosts)].astype(np.int32))
        element_rows, element_columns = rows.local, names[columns.local]
        if len(received):  # each received row becomes an element of its own
            padding = np.full((len(received), rows.local.shape[1] - 1), -1)
            element_rows = np.vstack(
                [element_rows, np.hstack([received_rows, padding])], dtype=np.int32
            )
            received_columns = renamed[len(ghosts) :].reshape(-1, self._width)
            element_columns = np.vstack([element_columns, received_columns], dtype=np.int32)

        shape = (rows.num_owned, columns.num_owned + len(far))
        pattern = sparse.pattern(element_rows, element_columns, shape, columns.num_owned)
        size = self._height * self._width
        elements, entry = np.divmod(pattern.spilled[:, 0], size)
        self._spilled_elements, among = np.unique(elements, return_inverse=True)
        self._spilled_entries = among * size + entry
        self._pattern, self._far = pattern, far.astype(np.int64)
        self._values, self.rows = self._zeros()
        self._comm, self._num_columns = comm, columns.num_owned

    def _zeros(self) -> tuple[np.ndarray, CompressedRows]:
        """The values of both blocks, and the rows that view them."""
        pattern, near = self._pattern, len(self._pattern.indices)
        values = np.zeros(near + len(pattern.far_indices))
        return values, CompressedRows(
            Block(pattern.starts, pattern.indices, values[:near]),
            Block(pattern.far_starts, pattern.far_indices, values[near:]),
            self._far,
        )

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The same values for PETSc. The first use is collective."""
        near, far, ghosts = self.rows
        arrays: tuple = tuple(near)
        if self._comm.size > 1:
            arrays = (arrays, (far.starts, ghosts[far.columns].astype(PETSc.IntType), far.values))
        sizes = ((self.rows.size, None), (self._num_columns, None))
        return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=self._comm)

    def _plan_exchange(self, comm: MPI.Comm, rows: Indices, columns: Indices) -> np.ndarray:
        """Send the elements' ghost rows to their owners. Returns [row, its columns...], global."""
        lines = np.flatnonzero(rows.local >= rows.num_owned)
        targets = rows.to_global[rows.local.ravel()[lines]]
        order = np.argsort(targets)[np.count_nonzero(targets < 0) :]
        self._sent, targets = lines[order], targets[order]
        counts = np.diff(np.searchsorted(targets, np.cumsum([0, *comm.allgather(rows.num_owned)])))
        incoming, places = np.empty_like(counts), np.empty_like(counts)
        comm.Alltoall(counts, incoming)
        self._num_received = int(incoming.sum())
        comm.Alltoall(
            count_below(comm, self._num_received) + np.cumsum(incoming) - incoming, places
        )
        places = np.repeat(places - (np.cumsum(counts) - counts), counts) + np.arange(len(targets))
        self._exchange = Exchange(comm, self._num_received, places)
        their_columns = columns.to_global[columns.local[self._sent // rows.local.shape[1]]]
        return self._send(np.column_stack([targets, their_columns])).astype(np.int64)

    def _send(self, lines: np.ndarray) -> np.ndarray:
        buffer = np.zeros((self._num_received + len(lines), lines.shape[1]))
        buffer[self._num_received :] = lines
        self._exchange.gather(buffer)
        return buffer[: self._num_received]

    def assemble(
        self,
        elements: np.ndarray,
        transform: np.ndarray | None = None,
        entries: np.ndarray | None = None,
    ) -> CompressedRows:
        """Replace the matrix's values by the sum of the elements, and return `rows`.

        Args:
            elements: Their values, [element, row, column].
            transform: Multiplies each flattened element from the right first.
            entries: The values of the single entries.
        """
        self._values.fill(0)
        self._add(elements, transform, entries, self._values)
        if "matrix" in vars(self):
            self.matrix.assemble()  # tells PETSc that the values have changed
        return self.rows

    def summed(
        self,
        elements: np.ndarray,
        transform: np.ndarray | None = None,
        entries: np.ndarray | None = None,
    ) -> CompressedRows:
        """The same sum in new arrays, for a matrix that is not worth its memory for long."""
        totals, rows = self._zeros()
        self._add(elements, transform, entries, totals)
        return rows

    def _add(
        self,
        elements: np.ndarray,
        transform: np.ndarray | None,
        entries: np.ndarray | None,
        totals: np.ndarray,
    ) -> None:
        sparse, pattern, size = self._sparse, self._pattern, self._height * self._width
        flat = elements.reshape(-1, size if transform is None else len(transform))
        singles = np.zeros((0 if entries is None else len(entries), size))
        singles[:, 0] = entries

        def values(which: slice | np.ndarray) -> np.ndarray:
            return flat[which] if transform is None else flat[which] @ transform

        def picked(which: np.ndarray, others: np.ndarray) -> np.ndarray:
            """These elements, of which those beyond the given ones are among the others."""
            is_other, result = which >= len(flat), np.empty((len(which), size))
            result[is_other] = others[which[is_other] - len(flat)]
            result[~is_other] = values(which[~is_other])
            return result

        sent, rows = np.divmod(self._sent, self._height)
        lines = picked(sent, singles).reshape(-1, self._height, self._width)
        received = np.zeros((self._num_received, size))
        received[:, : self._width] = self._send(lines[np.arange(len(sent)), rows])
        others = np.vstack([singles, received])
        for first in range(0, len(flat), _ELEMENTS_AT_ONCE):
            sparse.add_elements(
                pattern, first, values(slice(first, first + _ELEMENTS_AT_ONCE)), totals
            )
        sparse.add_elements(pattern, len(flat), others, totals)
        spilled = picked(self._spilled_elements, others).take(self._spilled_entries)
        sparse.add_at(pattern.spilled[:, 1].copy(), spilled, totals)


def _with_entries(indices: Indices, single: np.ndarray) -> Indices:
    """Each entry becomes an element whose other rows or columns are left out."""
    elements = np.full((len(single), indices.local.shape[1]), len(indices.to_global), np.int32)
    elements[:, 0] = single
    local, to_global = np.vstack([indices.local, elements]), np.append(indices.to_global, -1)
    return Indices(local, to_global, indices.num_owned)
