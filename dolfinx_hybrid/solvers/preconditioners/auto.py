"""Chooses a preconditioner by cell type and matrix, and changes its mind if that is slow."""

import logging
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.events import log
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners.base import Layout, Preconditioner
from dolfinx_hybrid.solvers.preconditioners.cell import Cell
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg
from dolfinx_hybrid.solvers.preconditioners.vertex import Vertex, vertex_basis

_SAMPLE = 4096
_VERTEX_PATIENCE = 60


class Auto(Preconditioner):
    """Plain GAMG until it has seen a matrix."""

    def __init__(self) -> None:
        self._chosen: Preconditioner = Gamg()
        self._has_looked = False

    def options(self) -> dict[str, Any]:
        """Those of the present choice."""
        return self._chosen.options()

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Attach the present choice."""
        self._chosen.attach(pc, layout)

    def update(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """Update the present choice."""
        return self._chosen.update(pc, operator)

    def reconsider(self, ksp: PETSc.KSP, layout: Layout, operator: Operator) -> bool:
        """Choose at the first matrix. A PC that the user has retyped is left alone."""
        better: Preconditioner | None = None
        if ksp.getIterationNumber() >= self.patience:
            better = Gamg()
        elif (
            not self._has_looked and ksp.pc.getType() == "gamg" and not layout.numbering.with_cells
        ):
            if layout.tables.is_simplex or layout.tables.flux_degree > 1:
                better = None if _is_rough(layout, operator) else Vertex()
            elif Cell.suits(layout.grid):
                better = Cell()
        self._has_looked = True
        if better is None:
            return self._chosen.reconsider(ksp, layout, operator)
        log(layout.grid.comm, logging.DEBUG, "Preconditioner: %s", type(better).__name__.lower())
        self._chosen = better
        self.patience = _VERTEX_PATIENCE if isinstance(better, Vertex) else Preconditioner.patience
        return True


def _is_rough(layout: Layout, operator: Operator) -> bool:
    """Whether continuous functions miss the smooth errors, through jumps or anisotropy."""
    cells = slice(0, layout.grid.num_cells, layout.grid.num_cells // _SAMPLE + 1)
    matrices = operator.cells[cells]
    diagonals = np.einsum("cii->ci", matrices)
    totals = operator.diagonal[layout.numbering.cell_dofs[cells]]
    shares = np.where(np.isfinite(totals), diagonals / totals, 1).min(axis=1, initial=1)
    if (tables := layout.tables).flux_degree > 1:  # the energy of linear functions, by facet means
        basis = vertex_basis(tables)
        means = np.kron(np.eye(tables.num_facets), tables.multiplier_means) @ basis
        linear = basis @ np.linalg.pinv(means, rtol=1e-8)
        matrices = linear.T @ matrices @ linear
    traces = np.einsum("cii->c", matrices)
    # In how many directions a cell conducts: 1.6 on a right triangle, 1 on a very thin one.
    with np.errstate(all="ignore"):
        directions = 1 / ((matrices / traces[:, None, None]) ** 2).sum(axis=(1, 2))
    flags = [shares < 0.1, shares < 0.01, directions < 1.1, np.ones(len(shares))]
    tenfold, hundredfold, thin, count = reduced(layout.grid.comm, np.sum(flags, axis=1))
    return bool(tenfold > 0.3 * count or hundredfold > 0.03 * count or thin > 0.2 * count)
