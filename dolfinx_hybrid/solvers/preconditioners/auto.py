"""Chooses a preconditioner by cell type and matrix, and changes its mind if that is slow."""

import logging
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.events import log
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners.base import Preconditioner
from dolfinx_hybrid.solvers.preconditioners.cell import Cell
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg
from dolfinx_hybrid.solvers.preconditioners.vertex import Vertex

_SAMPLE = 4096
_VERTEX_PATIENCE = 60


class Auto(Preconditioner):
    """Plain GAMG until it has seen a matrix."""

    def __init__(self) -> None:
        self._chosen: Preconditioner = Gamg()
        self._has_looked = self._was_slow = False

    def options(self) -> dict[str, Any]:
        """Those of the present choice."""
        return self._chosen.options()

    def attach(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Attach the present choice."""
        self._chosen.attach(pc, system)

    def matrix(self, system: CondensedSystem) -> PETSc.Mat:
        """That of the present choice."""
        return self._chosen.matrix(system)

    def update(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Update the present choice."""
        self._chosen.update(pc, system)

    def be_cautious(self) -> bool:
        """Pass it on."""
        return self._chosen.be_cautious()

    def record(self, iterations: int) -> None:
        """Note whether patience ran out."""
        self._was_slow = iterations >= self.patience
        self._chosen.record(iterations)

    def reconsider(self, pc: PETSc.PC, system: CondensedSystem) -> bool:
        """Choose at the first matrix. A PC that the user has retyped is left alone."""
        better: Preconditioner | None = None
        if self._was_slow:
            better = Gamg()
        elif not self._has_looked and pc.getType() == "gamg" and not system.numbering.with_cells:
            if system.grid.mesh.ufl_cell().is_simplex:
                better = None if _is_rough(system) else Vertex()
            elif Cell.suits(system):
                better = Cell()
        self._has_looked, self._was_slow = True, False
        if better is None:
            return False
        log(system.comm, logging.DEBUG, "Preconditioner: %s", type(better).__name__.lower())
        self._chosen = better
        self.patience = _VERTEX_PATIENCE if isinstance(better, Vertex) else Preconditioner.patience
        return True


def _is_rough(system: CondensedSystem) -> bool:
    """Whether continuous functions miss the smooth errors, through jumps or anisotropy."""
    cells = slice(0, system.grid.num_cells, system.grid.num_cells // _SAMPLE + 1)
    matrices = system.cell_matrices[cells]
    diagonals = np.einsum("cii->ci", matrices)
    totals = system.diagonal[system.numbering.cell_dofs[cells]]
    shares = np.where(np.isfinite(totals), diagonals / totals, 1).min(axis=1, initial=1)
    # The number of directions in which a cell conducts: 1.6 on a right triangle, 1 on a needle.
    with np.errstate(all="ignore"):
        directions = 1 / ((matrices / diagonals.sum(axis=1)[:, None, None]) ** 2).sum(axis=(1, 2))
    flags = [shares < 0.1, shares < 0.01, directions < 1.1, np.ones(len(shares))]
    tenfold, hundredfold, needles, count = reduced(system.comm, np.sum(flags, axis=1))
    return bool(tenfold > 0.3 * count or hundredfold > 0.03 * count or needles > 0.2 * count)
