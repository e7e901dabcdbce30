"""The routines of `sparse.c`, called with NumPy arrays."""

import ctypes
from importlib import resources
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.kernels.compiler import Compiler


class Pattern(NamedTuple):
    """Compressed rows in two blocks, and where each element's entries go.

    Attributes:
        rows: [element, row], as given.
        offsets: [element, row, column], the place within that row of the first block. A byte takes
            a quarter of the memory of a slot.
        spilled: [n, 2], for each entry that has no such place: its flat index, and its slot in the
            values of both blocks.
    """

    starts: np.ndarray
    indices: np.ndarray
    far_starts: np.ndarray
    far_indices: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    spilled: np.ndarray


class Block(NamedTuple):
    """Compressed sparse rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class CompressedRows(NamedTuple):
    """One rank's rows of a matrix.

    Attributes:
        near: In the owned columns.
        far: In the others, numbered as in `ghosts`.
        ghosts: Their global indices, sorted.
    """

    near: Block
    far: Block
    ghosts: np.ndarray

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.near.starts) - 1


def shorten(array: np.ndarray, length: int) -> None:
    """Free the rest of an array of which there are no views. Its address may change."""
    array.resize((length, *array.shape[1:]), refcheck=False)


class Sparse:
    """Construction is collective; the methods are not."""

    def __init__(self, compiler: Compiler) -> None:
        source = (resources.files(__package__) / "sparse.c").read_text()
        self._library = compiler.library(f"#define INDEX {np.dtype(PETSc.IntType)}_t\n{source}")

    def pattern(
        self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], split: int
    ) -> Pattern:
        """Of the sum of elements with these [element, row] and [element, column] indices.

        Negative indices are left out, and so are rows beyond the shape.
        """
        rows, columns = (np.ascontiguousarray(a, dtype=np.int32) for a in (rows, columns))
        entries = rows.size * columns.shape[1]
        if entries >= 2**31:
            raise MemoryError("One rank holds too many cells. Use more ranks.")
        scratch = [np.zeros(n, np.int32) for n in (shape[0] + 1, rows.size, shape[1], shape[1])]
        # Untouched pages cost nothing, so allow for the most that there could be.
        starts, far_starts = (np.zeros(shape[0] + 1, PETSc.IntType) for _ in range(2))
        indices, far_indices = (np.empty(entries, PETSc.IntType) for _ in range(2))
        blocks = starts, indices, far_starts, far_indices
        offsets = np.empty((*rows.shape, columns.shape[1]), np.uint8)
        spilled = np.empty((entries, 2), np.int32)
        spills = self._library.find_pattern(
            ctypes.c_int64(len(rows)),
            rows.shape[1],
            columns.shape[1],
            rows.ctypes,
            columns.ctypes,
            shape[0],
            split,
            *(array.ctypes for array in (*scratch, *blocks, offsets, spilled)),
        )
        shorten(indices, starts[-1])
        shorten(far_indices, far_starts[-1])
        shorten(spilled, spills)
        return Pattern(*blocks, rows, offsets, spilled)

    def add_elements(
        self, pattern: Pattern, first: int, values: np.ndarray, totals: np.ndarray
    ) -> None:
        """Add the elements from `first` on to the matrix's values, but for spilled entries."""
        which = slice(first, first + len(values))
        rows, offsets = pattern.rows[which], pattern.offsets[which]
        values = np.ascontiguousarray(values, dtype=np.float64).reshape(offsets.shape)
        arrays = (array.ctypes for array in (rows, offsets, pattern.starts, values, totals))
        sizes = ctypes.c_int64(rows.size), offsets.shape[2], len(pattern.starts) - 1
        self._library.add_lines(*sizes, *arrays)

    def add_at(self, slots: np.ndarray, values: np.ndarray, totals: np.ndarray) -> None:
        """Add each value to `totals[slot]`."""
        values = np.ascontiguousarray(values, dtype=np.float64).reshape(slots.shape)
        self._library.add_at(ctypes.c_int64(len(slots)), slots.ctypes, values.ctypes, totals.ctypes)

    def first_mentions(self, indices: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """These indices without repeats, and for each one below `size` whether it is among them."""
        indices = np.ascontiguousarray(indices, np.int32)
        seen, listed = np.zeros(size, bool), np.empty(size + 1, np.int32)
        count = self._library.list_first_mentions(
            ctypes.c_int64(indices.size), indices.ctypes, seen.ctypes, listed.ctypes
        )
        return listed[:count], seen

    def groups(self, elements: np.ndarray, size: int) -> tuple[int, np.ndarray]:
        """How many groups the indices below `size` form, joined by elements, and their labels."""
        elements, labels = np.ascontiguousarray(elements, np.int32), np.empty(size, np.int32)
        count = self._library.label_groups(
            ctypes.c_int64(len(elements)), elements.shape[1], elements.ctypes, size, labels.ctypes
        )
        return count, labels

    def sum_by_group(
        self, values: np.ndarray, divisors: np.ndarray, labels: np.ndarray, count: int
    ) -> np.ndarray:
        """[column, 3, group]: the sums of v^2, (v / divisor)^2 and v, for one or four columns v."""
        values, totals = np.ascontiguousarray(values), np.zeros((count, 3, 4))
        self._library.sum_by_group(
            ctypes.c_int64(len(values)),
            values.shape[1],
            values.ctypes,
            divisors.ctypes,
            ctypes.c_int64(divisors.strides[0] // divisors.itemsize),
            labels.ctypes,
            totals.ctypes,
        )
        return totals.T[: values.shape[1]]
