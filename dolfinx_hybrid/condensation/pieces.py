"""The connected pieces of the domain. Each has a pressure level and a mass balance of its own."""

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.mesh.exchange import count_below, reduced
from dolfinx_hybrid.mesh.grid import Grid


class Pieces:
    """Labels from 0 to `count - 1`, the same on all ranks. Construction is collective.

    Attributes:
        of_cell: For each padded cell.
        of_dof: For each slot.
        is_enclosed: For each piece, whether it has no prescribed multiplier.
    """

    def __init__(self, grid: Grid, numbering: Numbering, sparse: Sparse) -> None:
        self._grid = grid
        comm = grid.comm
        joined = numbering.cell_dofs
        if numbering.wells:  # a well joins the cells that it claims
            links = joined[numbering.link_cells]
            links[:, 0] = numbering.link_wells
            joined = np.vstack([joined, links])
        count, local = sparse.groups(joined, numbering.tied.start)
        local = np.append(local, local[numbering.leaders])
        own = count_below(comm, count) + np.arange(count, dtype=np.float64)
        labels = own.copy()
        while comm.size > 1:  # the lowest label spreads across one border between ranks each time
            shared = numbering.exchange.agree(labels[local], MPI.MIN)
            lowered = np.flatnonzero(shared < labels[local])
            np.minimum.at(labels, local[lowered], shared[lowered])
            if reduced(comm, len(lowered)) == 0:
                break
        roots = np.concatenate(comm.allgather(own[labels == own]))
        self.count = len(roots)
        self.of_dof = np.searchsorted(roots, labels).astype(np.int32)[local]
        self.of_cell = self.of_dof[numbering.cell_dofs[:, 0]]
        prescribed = self.of_dof[numbering.prescribed]
        self.is_enclosed = reduced(comm, np.bincount(prescribed, minlength=self.count)) == 0

    def local_sum(self, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """This rank's sum of the values in each piece."""
        if self.count == 1:
            return np.array([values.sum()])
        return np.bincount(labels, values, minlength=self.count).astype(np.float64)

    def sum_cells(self, values: np.ndarray) -> np.ndarray:
        """The sum in each piece of values over cells or [row, cell], padded or not. Collective."""
        owned, values = (
            slice(self._grid.num_cells),
            values.sum(axis=0) if values.ndim > 1 else values,
        )
        return reduced(self._grid.comm, self.local_sum(self.of_cell[owned], values[owned]))

    def sum_dofs(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum in each piece of values on these unknowns. Collective."""
        return reduced(self._grid.comm, self.local_sum(self.of_dof[dofs], values))

    def holding(self, dofs: np.ndarray) -> np.ndarray:
        """For each piece, whether any rank has one of these unknowns in it. Collective."""
        return self.sum_dofs(dofs, np.ones(len(dofs))) > 0

    def extremes(self, labels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value in each piece; infinite if it has none. Collective."""
        greatest = np.full((2, self.count), -np.inf)
        np.maximum.at(greatest[0], labels, -values)
        np.maximum.at(greatest[1], labels, values)
        greatest = reduced(self._grid.comm, greatest, MPI.MAX)
        return -greatest[0], greatest[1]

    def one_cell_each(self) -> np.ndarray:
        """For each piece, one cell on one rank, and -1 on the others. Collective."""
        grid = self._grid
        cells = np.full(self.count, -1)
        cells[self.of_cell[: grid.num_cells]] = np.arange(grid.num_cells)
        holder = reduced(grid.comm, np.where(cells >= 0, grid.comm.rank, -1), MPI.MAX)
        return np.where(holder == grid.comm.rank, cells, -1)

    def point_in(self, piece: int) -> str:
        """A position in the piece, for a message. Collective."""
        cell = self.one_cell_each()[piece]
        return max(self._grid.comm.allgather(self._grid.near_cell(cell) if cell >= 0 else ""))
