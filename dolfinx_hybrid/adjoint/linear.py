"""The transposed condensed system, solved to the error by which Newton's method is judged."""

import logging

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.condensation.system import Linearisation
from dolfinx_hybrid.conditions.base import Links, pairs_in_a_cell
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import DIAGONAL, FLOW, NOISE, RESIDUAL, SUMS
from dolfinx_hybrid.mesh.batches import batches
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.linear import StoppingTest
from dolfinx_hybrid.solvers.newton import Newton

_ROUNDS = 8  # of iterative refinement
_SCALE_ERROR = 0.04  # below this error, the adjoint's fluxes are good enough to scale the norm
_EPSILON = np.finfo(np.float64).eps


class TransposedSolver:
    """Solves `A^T y = b` with the KSP of Newton's method. All methods are collective.

    Args:
        d: The discretisation.
        newton: Owns the matrix and the preconditioner.
        guesses: How many earlier solutions to start from, as for the steps of a run.
    """

    def __init__(self, d: Discretisation, newton: Newton, guesses: int = 0) -> None:
        self._discretisation, self._newton, self._guesses = d, newton, guesses
        self._earlier: list[np.ndarray] = []

    def assemble(self, at: Linearisation, held: np.ndarray) -> Operator:
        """A^T, in the place of A. PETSc cannot apply the transpose of a cycle with SOR."""
        if not at.is_symmetric:
            i, j = pairs_in_a_cell(self._discretisation.numbering.link_cells)
            links = Links(at.links.rows, at.links.columns, at.links.corners[np.lexsort((i, j))])
            at = at._replace(matrices=np.ascontiguousarray(at.matrices.swapaxes(1, 2)), links=links)
        return self._newton.assemble(at, held)

    def solve(
        self,
        operator: Operator,
        sums: np.ndarray,
        b: np.ndarray,
        shares: np.ndarray,
        rtol: float,
    ) -> np.ndarray:
        """The solution in each slot; it is zero in those that are no unknowns.

        Args:
            operator: From `assemble`.
            sums: Of the linearisation. DIAGONAL is read, and the other columns are work space.
            b: For each owned unknown.
            shares: [multiplier, owned cell], what the cells' own equations put into b.
            rtol: The jumps that may remain in the adjoint's fluxes, relative to those.
        """
        d = self._discretisation
        if not anywhere(d.comm, b):
            return np.zeros(d.numbering.size)
        y, residual = self._guess(operator, b)
        norm = self._norm(operator, sums, shares, y, residual)
        iterations, error, has_scale = 0, np.inf, norm.error < _SCALE_ERROR

        def renew(step: np.ndarray) -> ErrorNorm:
            nonlocal norm, has_scale
            norm, has_scale = self._norm(operator, sums, shares, y + step, residual), True
            return norm

        for _ in range(_ROUNDS):
            if norm.error > rtol:
                test = StoppingTest(norm, rtol, None if has_scale else renew, may_vanish=True)
                step, count = self._newton.solve_linear(operator, residual, test)
                if not anywhere(d.comm, ~np.isfinite(step)):
                    y = y + step
                residual, iterations = b - self._times(operator, y), iterations + count
            before, error = error, norm(residual)
            if not has_scale or error > 2 * rtol:
                norm = self._norm(operator, sums, shares, y, residual)
                error, has_scale = norm.error, norm.error < _SCALE_ERROR
            if error <= 2 * rtol or (error > before / 2 and norm.is_at_round_off(rtol, False)):
                message = "Adjoint: error %.2e after %d linear iterations"
                log(d.comm, logging.INFO, message, error, iterations)
                self._earlier = [y, *self._earlier][: self._guesses]
                return self._in_all_slots(y)
        raise ConvergenceError(
            f"The adjoint's linear solve stopped at error {error:.2e}, where {rtol:.2e} was asked "
            'for. Check petsc_options, or try preconditioner="direct".'
        )

    def _times(self, operator: Operator, y: np.ndarray) -> np.ndarray:
        image, comm = np.empty(len(y)), self._discretisation.comm
        sizes = operator.matrix.getSizes()[0]
        vectors = [PETSc.Vec().createWithArray(a, sizes, comm=comm) for a in (y, image)]
        operator.matrix.mult(*vectors)
        for vector in vectors:
            vector.destroy()
        return image

    def _guess(self, operator: Operator, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Galerkin's solution in the span of the earlier ones, and its residual."""
        if not self._earlier:
            return np.zeros(len(b)), b
        comm, basis = self._discretisation.comm, np.array(self._earlier)
        # They are nearly parallel. Orthogonal ones keep the digits of their differences.
        gram = reduced(comm, basis @ basis.T)
        scale = 1 / np.sqrt(gram.diagonal() + 1e-300)
        sizes, directions = np.linalg.eigh(gram * scale * scale[:, None])
        basis = (directions * scale[:, None])[:, sizes > 1e-15].T @ basis
        images = np.array([*(self._times(operator, y) for y in basis), b])
        products = reduced(comm, basis @ images.T)
        scale = 1 / np.sqrt(np.abs(products.diagonal()) + 1e-300)
        matrix, right_side = products[:, :-1] * scale * scale[:, None], products[:, -1] * scale
        weights = np.linalg.lstsq(matrix, right_side)[0] * scale
        return weights @ basis, b - weights @ images[:-1]

    def _in_all_slots(self, y: np.ndarray) -> np.ndarray:
        numbering = self._discretisation.numbering
        values = np.zeros(numbering.size)
        values[: numbering.num_owned] = y
        numbering.exchange.update_ghosts(values)
        values[numbering.tied] = values[numbering.leaders]
        return values

    def _norm(
        self,
        operator: Operator,
        sums: np.ndarray,
        shares: np.ndarray,
        y: np.ndarray,
        residual: np.ndarray,
    ) -> ErrorNorm:
        """The error of a residual, relative to the adjoint's fluxes at y."""
        d, numbering = self._discretisation, self._discretisation.numbering
        dofs, owned = numbering.cell_dofs[: d.grid.num_cells], slice(len(y))
        if not anywhere(d.comm, y):  # the fluxes are then taken to be as large as their jumps
            sums[len(y) :, RESIDUAL] = sums[len(y) :, FLOW] = sums[:, NOISE] = 0
            sums[owned, RESIDUAL], sums[owned, FLOW] = residual, np.abs(residual)
            return ErrorNorm(d, sums)
        values, flow = self._in_all_slots(y), np.zeros(numbering.size)
        for part in batches(len(dofs), dofs.shape[1]):
            fluxes = np.einsum("cij,cj->ci", operator.cells[part], values.take(dofs[part]))
            fluxes[:, : len(shares)] -= shares[:, part].T
            np.add.at(flow, dofs[part].ravel(), np.abs(fluxes, out=fluxes).ravel())
        numbering.exchange.gather(flow)
        sums[owned, RESIDUAL], sums[len(y) :, RESIDUAL] = residual, 0
        for part in batches(numbering.size, SUMS):  # each column is strided
            sums[part, FLOW] = flow[part]
            sums[part, NOISE] = _EPSILON * sums[part, DIAGONAL] * np.abs(values[part])
        return ErrorNorm(d, sums)
