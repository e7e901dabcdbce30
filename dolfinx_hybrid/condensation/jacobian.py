"""The global matrix of a linearisation."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.numbering import Unknowns
from dolfinx_hybrid.condensation.sparse import CompressedRows, Sparse
from dolfinx_hybrid.condensation.system import Linearisation
from dolfinx_hybrid.conditions.base import Links, pairs_in_a_cell
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.kernels.kernel import DIAGONAL
from dolfinx_hybrid.mesh.grid import Grid


class Operator(NamedTuple):
    """A Jacobian, as the preconditioners see it.

    Attributes:
        matrix, rows: Assembled. The next assembly reuses them.
        cells, links: The parts of which it is the sum.
        diagonal: For each slot; infinite where the value is prescribed or held.
        storage: The sum of all entries of this rank's parts, if the system feels the level.
    """

    matrix: PETSc.Mat
    rows: CompressedRows
    cells: np.ndarray
    links: Links
    diagonal: np.ndarray
    storage: float
    is_symmetric: bool

    def symmetric_parts(self) -> tuple[np.ndarray, Links]:
        """The symmetric parts of the cells' matrices and of the links."""
        if self.is_symmetric:
            return self.cells, self.links
        mean = (self.links.columns + self.links.rows) / 2
        cells = self.cells + self.cells.swapaxes(1, 2)
        cells /= 2
        return cells, Links(mean, mean, self.links.corners)


class Jacobian:
    """Owns the matrix. All methods are collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = d = discretisation
        with timed("Assemble"):
            self._assembler = create_assembler(d.grid, d.numbering, d.sparse)
        self.matrix: PETSc.Mat = self._assembler.matrix
        self._anchors = d.pieces.one_cell_each() if d.pieces.is_enclosed.any() else None

    def assemble(self, linearisation: Linearisation, held: np.ndarray) -> Operator:
        """Fill the matrix."""
        numbering, links = self._discretisation.numbering, linearisation.links
        with timed("Assemble"):
            storage = self._storage(linearisation)
            cells = self._anchored(linearisation.matrices, storage)
            self._assembler.assemble(cells, entries=link_values(links))
            diagonal = linearisation.sums[:, DIAGONAL].copy()
            numbering.exchange.update_ghosts(diagonal)
            diagonal[numbering.prescribed] = diagonal[held] = np.inf
            diagonal[numbering.tied] = diagonal[numbering.leaders]
        rows, total = self._assembler.rows, 0.0 if storage is None else float(storage.sum())
        return Operator(
            self.matrix, rows, cells, links, diagonal, total, linearisation.is_symmetric
        )

    def _storage(self, linearisation: Linearisation) -> np.ndarray | None:
        """What each cell takes up if all pressures rise by one. None if that is always zero."""
        d, matrices, links = self._discretisation, linearisation.matrices, linearisation.links
        if not d.feels_level:
            return None
        cells, size = d.numbering.link_cells, matrices.shape[1] ** 2
        totals = matrices.reshape(-1, size) @ np.ones(size)
        np.add.at(totals, cells, (links.columns + links.rows).sum(axis=1))
        np.add.at(totals, cells[pairs_in_a_cell(cells)[0]], links.corners)
        return totals

    def _anchored(self, matrices: np.ndarray, storage: np.ndarray | None) -> np.ndarray:
        """Where nothing fixes a piece's level, one diagonal entry is doubled.

        The residual of such a piece sums to zero, so this picks one of the Newton steps and
        changes none, and every preconditioner sees a regular matrix.
        """
        if self._anchors is None:
            return matrices
        pieces = self._discretisation.pieces
        is_singular = pieces.is_enclosed
        if storage is not None:
            trace = pieces.sum_cells(np.einsum("cii->c", matrices))
            is_singular = is_singular & (np.abs(pieces.sum_cells(storage)) <= 1e-14 * trace)
        if (anchors := self._anchors[is_singular & (self._anchors >= 0)]).size:
            matrices = matrices.copy()
            matrices[anchors, 0, 0] *= 2
        return matrices


def create_assembler(grid: Grid, unknowns: Unknowns, sparse: Sparse) -> Assembler:
    """For the cells' matrices as elements, and `link_values` as entries. Collective."""
    dofs, wells = unknowns.cell_dofs[: grid.num_cells], unknowns.link_wells
    i, j = pairs_in_a_cell(unknowns.link_cells)
    linked, repeated = dofs[unknowns.link_cells].ravel(), wells.repeat(dofs.shape[1])
    rows, columns = np.r_[linked, repeated, wells[i]], np.r_[repeated, linked, wells[j]]
    indices = unknowns.indices(dofs)
    return Assembler(grid.comm, sparse, indices, indices, (rows, columns))


def link_values(links: Links) -> np.ndarray:
    """All their entries in one array."""
    return np.concatenate([part.ravel() for part in links])
