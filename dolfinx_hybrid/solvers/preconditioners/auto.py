"""Chooses a preconditioner by cell type and matrix, and changes its mind if that is slow."""

import logging
import math
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.events import log
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners.base import Layout, Preconditioner
from dolfinx_hybrid.solvers.preconditioners.cell import Cell
from dolfinx_hybrid.solvers.preconditioners.classical import Classical
from dolfinx_hybrid.solvers.preconditioners.cycle import Cycle
from dolfinx_hybrid.solvers.preconditioners.direct import Direct, Redundant
from dolfinx_hybrid.solvers.preconditioners.direct_cost import direct_iterations
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg
from dolfinx_hybrid.solvers.preconditioners.vertex import Vertex, vertex_basis

_SAMPLE = 4096
FEWEST_UNKNOWNS = 2000  # below this, a direct solve is the fastest
_PATIENCE = 30  # iterations before a method is judged, and half of those before another is tried
_DIGITS, _SLOW = 8, 200  # a method is slow if it needs so many iterations for so many digits
_MARGIN = 2.5  # by which another method must promise to be faster


class Auto(Preconditioner):
    """Plain GAMG until it has seen a matrix.

    A method that is slow gives way to the next algebraic one. When all have been tried, the fastest
    stays. A direct solve takes over once the iterations have cost half as much as it would.
    """

    def __init__(self) -> None:
        self._chosen: Preconditioner = Gamg()
        self._next: type[Preconditioner] | None = None
        self._untried: list[type[Preconditioner]] = []
        self._needs: dict[type[Preconditioner], float] = {}  # of those that were slow
        self._direct = math.inf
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

    def gives_up(self, iteration: int, fall: float) -> bool:
        """Judge by the iterations that this rate of convergence needs."""
        kind = type(self._chosen)
        if iteration < _PATIENCE or issubclass(kind, Direct):
            return False
        needed = _DIGITS * iteration / max(-math.log10(fall + 1e-300), 1e-3)
        is_slow = iteration >= 2 * _PATIENCE and (kind is Vertex or needed > _SLOW)
        fastest = min(self._needs, key=self._needs.__getitem__, default=kind)
        has_cost_enough = iteration + 2 * _PATIENCE * len(self._needs) >= self._direct / 2
        if is_slow and self._untried and (kind is Vertex or self._direct > 2 * _SLOW):
            self._needs[kind], self._next = needed, self._untried.pop(0)
        elif (
            has_cost_enough
            and not (kind is Vertex and self._untried)
            and max(needed, iteration) > _MARGIN * self._direct
        ):
            self._next = Direct
        elif is_slow and needed > _MARGIN * self._needs.get(fastest, math.inf):
            self._needs, self._untried, self._next = {}, [], fastest
        return self._next is not None

    def reconsider(self, ksp: PETSc.KSP, layout: Layout, operator: Operator) -> bool:
        """Choose at the first matrix. A PC that the user has retyped is left alone."""
        if not self._has_looked and ksp.pc.getType() == "gamg":
            self._direct = direct_iterations(layout, operator)
            self._next = self._first_choice(layout, operator)
            algebraic = [Classical, Gamg] if Cycle.suits(layout) else [Gamg]
            self._untried = [kind for kind in algebraic if kind is not (self._next or Gamg)]
        self._has_looked = True
        if self._next is None:
            if self._chosen.reconsider(ksp, layout, operator):
                return True
            has_failed = ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_INDEFINITE_PC
            if not has_failed or self._direct == math.inf or isinstance(self._chosen, Direct):
                return False
        self._chosen, self._next = (self._next or Direct)(), None
        ksp.setConvergedReason(0)  # the new choice is not to blame for the last solve
        self._chosen.reconsider(ksp, layout, operator)
        name = type(self._chosen).__name__.lower()
        log(layout.grid.comm, logging.DEBUG, "Preconditioner: %s", name)
        return True

    def _first_choice(self, layout: Layout, operator: Operator) -> type[Preconditioner] | None:
        """None stands for plain GAMG."""
        is_small = layout.size < FEWEST_UNKNOWNS and self._direct < math.inf
        if is_small and not layout.options.chosen("pc_", "ksp_"):
            return Redundant if layout.is_symmetric else Direct
        if layout.numbering.with_cells:
            return None
        if not layout.tables.is_simplex and layout.tables.flux_degree == 1:
            return Cell if Cell.suits(layout.grid) else None
        if not _is_rough(layout, operator):
            return Vertex
        return Classical if Cycle.suits(layout) else None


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
