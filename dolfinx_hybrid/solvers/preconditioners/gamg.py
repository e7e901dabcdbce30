"""PETSc's smoothed aggregation, set up again only as far as a changed matrix needs it."""

import enum
import functools
import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler
from dolfinx_hybrid.condensation.jacobian import Operator, create_assembler, link_values
from dolfinx_hybrid.conditions.base import Links
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners.base import Layout, Preconditioner
from dolfinx_hybrid.solvers.preconditioners.coarsening import Method
from dolfinx_hybrid.solvers.preconditioners.cycle import Cycle, Transfer

_SOR = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_omega": 1 - 1e-9,  # at 1, a block variant takes entries below 1e-14 for zero
}
# These Krylov methods apply the preconditioner's transpose, which PETSc's SOR does not have.
_NEED_TRANSPOSE = ("bicg", "cgne", "cgls", "lsqr")
_JACOBI = {"mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"}
_KEEP_ALL_TYPICAL = math.log(1.15)
_KEEP_ALL_WORST = math.log(4)
_KEEP_INTERPOLATION = math.log(300)
_KEEP_CLASSICAL_STORAGE = math.log(4)


class Renewal(enum.IntEnum):
    """How much of a hierarchy is out of date."""

    NOTHING = 0
    MATRICES = 1
    ALL = 2


class Gamg(Preconditioner):
    """GAMG on the condensed matrix itself.

    Attributes:
        methods: If there are any, a large system gets a `Cycle` that coarsens by them first.
        inner_prefix: Of GAMG's options.
    """

    methods: tuple[Method, ...] = ()
    inner_prefix = ""

    def __init__(self) -> None:
        self._at_aggregation: np.ndarray | None = None
        self._at_products: np.ndarray | None = None
        self._may_be_unsymmetric = True
        self._is_cautious = False
        self._symmetrised: Assembler | None = None
        self._copy: PETSc.Mat = None
        self._cycle: Cycle | None = None

    def options(self) -> dict[str, Any]:
        """Only strong links aggregate, which fills coarse matrices unless levels shrink fast."""
        is_dense = self._is_classical  # a W-cycle then costs too much
        return self._smoother() | {
            "pc_use_amat": False,
            "pc_gamg_threshold": 0.0413,  # not round, so round-off breaks no tie between two links
            "pc_gamg_graph_symmetrize": self._may_be_unsymmetric,
            "pc_gamg_threshold_scale": 0.7,
            "pc_gamg_aggressive_coarsening": 20,
            "pc_mg_cycle_type": "v" if self._may_be_unsymmetric or is_dense else "w",
            "pc_gamg_coarse_eq_limit": 500,
            "pc_gamg_esteig_ksp_max_it": 5,
            "pc_gamg_reuse_interpolation": True,
            "mg_coarse_sub_pc_factor_zeropivot": 1e-300,  # the default depends on units
        }

    def _smoother(self) -> dict[str, Any]:
        if self._layout.options.value("ksp_type") in _NEED_TRANSPOSE:
            return _JACOBI
        if self._is_cautious:
            return _SOR | {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2}
        return _SOR

    def reconsider(self, ksp: PETSc.KSP, layout: Layout, operator: Operator) -> bool:
        """Sweeps on each rank alone can diverge across strong links, so Chebyshev damps them.

        SOR also diverges on a strongly skew G. The symmetric part is definite if G is free of p,
        so the preconditioner is then built on that.
        """
        was_indefinite = ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_INDEFINITE_PC
        is_skew = layout.is_symmetric and not operator.is_symmetric
        if is_skew and self._symmetrised is None:
            self._symmetrised = create_assembler(layout.grid, layout.numbering, layout.sparse)
            return True
        if was_indefinite and not self._is_cautious:
            self._is_cautious = True
            return True
        return False

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Choose our cycle, or PETSc's."""
        self._layout, self._at_aggregation, self._cycle = layout, None, None
        self._may_be_unsymmetric = not layout.is_symmetric
        if self.methods and Cycle.suits(layout) and not self._is_cautious:
            self._cycle = Cycle(layout, self.methods, pc.getOptionsPrefix() + self.inner_prefix)
            pc.setType("python")
            pc.setPythonContext(self._cycle)
        else:
            self._attach_petscs(pc)

    def _attach_petscs(self, pc: PETSc.PC) -> None:
        pc.setType("gamg")

    def update(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """Renew as much as need be."""
        if not (self._cycle and pc.getType() == "python" and pc.getPythonContext() is self._cycle):
            return self._update_petscs(pc, operator)
        if renewal := self._review(operator):
            parts = self._parts(operator)
            rows = self._assembled(parts).rows if self._symmetrised else operator.rows
            transfer = functools.partial(self._transfer, parts, operator)
            self._cycle.update(rows, transfer, renewal == Renewal.ALL)
        return operator.matrix

    def _transfer(self, parts: tuple[np.ndarray, Links], operator: Operator) -> Transfer | None:
        return None

    def _update_petscs(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """A copy of the Jacobian. PETSc keeps the PC for as long as that is not renewed."""
        if pc.getType() != "gamg" or self._renew(pc, operator):
            if self._symmetrised:
                self._copy = self._assembled(self._parts(operator)).matrix
            elif self._copy is None:
                self._copy = operator.matrix.copy()
            else:
                operator.matrix.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self._copy

    def _parts(self, operator: Operator) -> tuple[np.ndarray, Links]:
        return operator.symmetric_parts() if self._symmetrised else (operator.cells, operator.links)

    def _assembled(self, parts: tuple[np.ndarray, Links]) -> Assembler:
        assert self._symmetrised is not None
        self._symmetrised.assemble(parts[0], entries=link_values(parts[1]))
        return self._symmetrised

    def _renew(self, gamg: PETSc.PC, operator: Operator) -> bool:
        """Whether the coarse matrices are out of date. Drops the aggregates if they are too."""
        was_built = self._at_aggregation is not None
        if (renewal := self._review(operator)) == Renewal.ALL and was_built:
            gamg.setType("none")
            gamg.setType("gamg")
            gamg.setFromOptions()
        return renewal != Renewal.NOTHING

    def _review(self, operator: Operator) -> Renewal:
        """What the caller must now renew."""
        now, comm = _fingerprint(self._layout, operator), self._layout.grid.comm
        if self._at_aggregation is not None:
            change = now - self._at_products
            least, greatest = _extremes(comm, change)
            squares, count = reduced(comm, [change @ change, len(change)])
            in_storage = abs(change[-1]) if self._layout.feels_level else 0
            typical = max(math.sqrt(squares / max(count, 1)), in_storage / 3)
            if typical < _KEEP_ALL_TYPICAL and max(-least, greatest) < _KEEP_ALL_WORST:
                return Renewal.NOTHING
            least, greatest = _extremes(comm, now - self._at_aggregation)
            if greatest - least <= _KEEP_INTERPOLATION and not self._has_lost_storage(now):
                self._at_products = now
                return Renewal.MATRICES
        self._at_aggregation = self._at_products = now
        return Renewal.ALL

    def _has_lost_storage(self, now: np.ndarray) -> bool:
        """Classical weights sum to less than one by the storage, so they suit no longer steps."""
        if not (self._is_classical and self._layout.feels_level) or self._at_aggregation is None:
            return False
        return bool(self._at_aggregation[-1] - now[-1] > _KEEP_CLASSICAL_STORAGE)

    @property
    def _is_classical(self) -> bool:
        return self._cycle is not None and Method.CLASSICAL in self.methods


def _fingerprint(layout: Layout, operator: Operator) -> np.ndarray:
    """Logarithms of the diagonal, and of the storage, which smooth errors feel however small."""
    diagonal = operator.matrix.getDiagonal().array
    np.abs(diagonal, out=diagonal)
    # A change of control must renew the coarse matrices.
    diagonal[np.isinf(operator.diagonal[: len(diagonal)])] *= 10
    diagonal += 1e-300
    logs = np.empty(len(diagonal) + layout.feels_level, dtype=np.float32)
    np.log(diagonal, out=logs[: len(diagonal)])
    if layout.feels_level:
        storage, trace = reduced(layout.grid.comm, [operator.storage, diagonal.sum()])
        logs[-1] = np.log(abs(storage) + 1e-9 * trace + 1e-300)
    return logs


def _extremes(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    below, above = reduced(
        comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX
    )
    return -below, above
