"""The condensed system: what is left once each cell's unknowns are eliminated."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.pieces import Pieces
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.kernels.kernel import (
    DIAGONAL,
    NOISE,
    RESIDUAL,
    SUMS,
    Cells,
    Failure,
    Kernel,
    Point,
    Regularisation,
    Solve,
)
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid

_REST = 1e-30  # of the typical speed: no slope of G is taken nearer to rest
_NOT_FINITE = (
    "{} is NaN or infinite in the cell at {{}}, where p was about {{:.6g}}, and no shorter step "
    "helped. The law has left its domain, or divides by a coefficient that is zero there. Check "
    "the data, or pass solve() an initial_pressure inside the domain."
)
_MESSAGES = {
    Failure.NOT_CONVERGED: "The local Newton solve did not converge in the cell at {}, where p "
    "was about {:.6g}. Check that G and R are continuous and monotone, and that G is unbounded.",
    Failure.G_NOT_MONOTONE: "G is not strictly monotone in the cell at {}, where p was about "
    "{:.6g}: dG/du is not positive definite there. Check the signs of its coefficients, and "
    "that the cell is not thinner than 1e-7 of its length.",
    Failure.R_NOT_MONOTONE: "R is not monotone in the cell at {}, where p was about {:.6g}: it "
    "falls as p rises. Check the signs of its coefficients.",
    Failure.G_NOT_FINITE: _NOT_FINITE.format("G"),
    Failure.R_NOT_FINITE: _NOT_FINITE.format("R"),
}


@dataclass
class State:
    """A point of the whole discrete problem.

    The global unknowns are `high + low`. Twice the digits resolve the small differences that
    drive the flow on a huge pressure level, or in very conductive cells.

    Attributes:
        high, low: For each local unknown or prescribed multiplier.
        cells: [facet, cell] of outward fluxes, and a last row of pressures; padded.
    """

    high: np.ndarray
    low: np.ndarray
    cells: np.ndarray

    def copy(self) -> "State":
        """An independent copy."""
        return State(self.high.copy(), self.low.copy(), self.cells.copy())

    def carry(self) -> None:
        """Move all that fits from `low` to `high`, exactly (Knuth's two-sum)."""
        total = self.high + self.low
        moved = total - self.high
        self.low -= moved
        np.subtract(total, moved, out=moved)
        self.high -= moved
        self.low += self.high
        self.high = total


class CondensedSystem:
    """The residual and Jacobian in the owned global unknowns. All methods are collective.

    Attributes:
        state: `low` is the point last evaluated, and `cells` the last linearisation.
        sums: [owned unknown, SUMS] at the point last evaluated.
        diagonal: For each local unknown, that of the matrix last assembled.
        cell_matrices: [cell, n, n] there.
        solved_cells: The cells' unknowns there.
        start_may_mislead: Whether the flow may be far less than the start suggests, because the
            start is a guess or because a body force holds the pressure drop.
        floats: For each piece, whether nothing fixes its pressure level.
        softens: Whether in some cell G grows more slowly than u.
        speed: Typical of the flow.
        start_speed, start_pressure: The last linearisation takes the slopes of G, and of an
            infinitely steep R, no nearer to zero than this, until `keep_cells` replaces it.
    """

    data: Data
    state: State
    law_fields: tuple

    def __init__(
        self,
        grid: Grid,
        numbering: Numbering,
        law: Law,
        kernel: Kernel,
        sparse: Sparse,
    ) -> None:
        self.sparse = sparse
        self.grid, self.numbering, self.law, self.kernel = grid, numbering, law, kernel
        self.comm = grid.comm
        self.pieces = Pieces(grid, numbering, sparse)
        self.speed, self.start_speed, self.start_pressure = 1.0, 0.0, 0.0
        self.diagonal = np.full(numbering.size, np.inf)
        self.floats = np.zeros(self.pieces.count, dtype=bool)
        self.is_symmetric = True
        self.softens = self.start_may_mislead = self._is_assembled = False
        dofs = numbering.cell_dofs[: grid.num_cells]
        self._assembler = self._create_assembler()
        self._symmetric_assembler: Assembler | None = None
        self.matrix: PETSc.Mat = self._assembler.matrix
        self.cell_matrices = np.empty((*dofs.shape, dofs.shape[1]))
        self.solved_cells = np.empty((grid.cell_facets.shape[1] + 1, len(grid.cells)))
        self.local_sums = np.empty((numbering.size, SUMS))
        self.sums = self.local_sums[: numbering.num_owned]
        self._anchors = self.pieces.one_cell_each() if self.pieces.is_enclosed.any() else None

    def _create_assembler(self) -> Assembler:
        with timed("Assemble"):
            indices = self.numbering.indices(self.numbering.cell_dofs[: self.grid.num_cells])
            return Assembler(self.comm, self.sparse, indices, indices)

    def evaluate(self, low: np.ndarray, solve: Solve) -> None:
        """Eliminate the cells' unknowns at `state.high + low`.

        Raises:
            ConvergenceError: A cell failed.
        """
        numbering, state = self.numbering, self.state
        self._is_assembled = False
        with timed("Eliminate"):
            state.low[: numbering.num_owned] = low
            numbering.exchange.update_ghosts(state.low)
            grid, data = self.grid, self.data
            outcome = self.kernel.eliminate(
                Cells(
                    grid.num_cells,
                    grid.mesh.geometry.x,
                    grid.cell_nodes,
                    numbering.cell_dofs,
                    list(data.parameters.values()),
                    data.source,
                ),
                Point(state.high, state.low, state.cells),
                solve,
                Regularisation(
                    _REST * self.speed, self.start_speed, self.start_pressure, *self.law_fields
                ),
                self.diagonal,
            )
            self.solved_cells, self.cell_matrices, self.local_sums = outcome[:3]
            self.sums = self.local_sums[: numbering.num_owned]
        flags = [self.comm.rank if outcome.failure else -1, outcome.is_unsymmetric]
        failed_rank, unsymmetric = reduced(self.comm, flags, MPI.MAX)
        if failed_rank >= 0:
            message = None
            if outcome.failure:
                dofs = numbering.cell_dofs[outcome.failed_cell]
                p = np.mean(state.high[dofs] + state.low[dofs])
                where = self.grid.near_cell(outcome.failed_cell)
                message = _MESSAGES[outcome.failure].format(where, p)
            raise ConvergenceError(self.comm.bcast(message, root=int(failed_rank)))
        self.is_symmetric = not (unsymmetric or self.law.depends_on_p)
        numbering.exchange.gather(self.local_sums)
        self.sums[numbering.boundary_dofs, RESIDUAL] += self.data.load
        if self.floats.any():
            self._spread_round_off()

    def _spread_round_off(self) -> None:
        """Make a floating piece's residual sum to zero, or its round-off piles up at the anchor."""
        owned = np.arange(len(self.sums))
        total, noise = (self.pieces.sum_dofs(owned, self.sums[:, k]) for k in (RESIDUAL, NOISE))
        share = np.where(self.floats & (np.abs(total) < noise), total / (noise + 1e-300), 0)
        self.sums[:, RESIDUAL] -= share[self.pieces.of_dof[owned]] * self.sums[:, NOISE]

    def keep_cells(self) -> None:
        """Start later local solves from the point last evaluated."""
        self.state.cells[:] = self.solved_cells
        self.start_speed = self.start_pressure = 0.0

    def assemble(self) -> None:
        """Fill `matrix` with the Jacobian at the point last evaluated."""
        if self._is_assembled:
            return
        self._is_assembled = True
        with timed("Assemble"):
            if self._anchors is not None:
                self._anchor_free_levels(self._anchors)
            self._assembler.assemble(self.cell_matrices)
            self.diagonal[: len(self.sums)] = self.sums[:, DIAGONAL]
            self.numbering.exchange.update_ghosts(self.diagonal)

    def symmetric_part(self) -> PETSc.Mat:
        """After `assemble`, that part of `matrix`. It replaces `cell_matrices` too."""
        if self.is_symmetric and self._symmetric_assembler is None:
            return self.matrix
        self._symmetric_assembler = self._symmetric_assembler or self._create_assembler()
        self.cell_matrices += self.cell_matrices.swapaxes(1, 2)
        self.cell_matrices /= 2
        self._symmetric_assembler.assemble(self.cell_matrices)
        return self._symmetric_assembler.matrix

    def _anchor_free_levels(self, anchors: np.ndarray) -> None:
        """Where nothing fixes a piece's level, tie one unknown down.

        The residual of such a piece sums to zero, so this picks one of the Newton steps and
        changes none, and every preconditioner sees a regular matrix.
        """
        matrices, pieces = self.cell_matrices, self.pieces
        free = pieces.is_enclosed
        if self.law.has_storage:
            storage = pieces.sum_cells(np.einsum("cij->c", matrices))
            free = free & (
                np.abs(storage) <= 1e-14 * pieces.sum_cells(np.einsum("cii->c", matrices))
            )
        matrices[anchors[free & (anchors >= 0)], 0, 0] *= 2

    def stored(self, p: np.ndarray) -> np.ndarray:
        """Each cell's integral of R at these pressures. Not collective."""
        return self.data.integrate(self.law.stored(p, self.data.parameters))
