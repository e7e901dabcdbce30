"""PETSc's smoothed aggregation, set up again only as far as a changed matrix needs it."""

import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.kernels.kernel import DIAGONAL
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners.base import Preconditioner

_SOR = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_omega": 1 - 1e-9,  # at 1, a block variant takes entries below 1e-14 for zero
}
_KEEP_ALL_TYPICAL = math.log(1.15)
_KEEP_ALL_WORST = math.log(4)
_KEEP_INTERPOLATION = math.log(300)


class Gamg(Preconditioner):
    """GAMG on the condensed matrix itself."""

    def __init__(self) -> None:
        self._at_aggregation: np.ndarray | None = None
        self._at_products: np.ndarray | None = None
        self._may_be_unsymmetric = True
        self._is_cautious = False

    def options(self) -> dict[str, Any]:
        """Only strong links aggregate, which fills coarse matrices unless levels shrink fast."""
        return self._smoother() | {
            "pc_use_amat": False,
            "pc_gamg_threshold": 0.0413,  # not round, so round-off breaks no tie between two links
            "pc_gamg_graph_symmetrize": self._may_be_unsymmetric,
            "pc_gamg_threshold_scale": 0.7,
            "pc_gamg_aggressive_coarsening": 20,
            "pc_mg_cycle_type": "v" if self._may_be_unsymmetric else "w",
            "pc_gamg_coarse_eq_limit": 500,
            "pc_gamg_esteig_ksp_max_it": 5,
            "pc_gamg_reuse_interpolation": True,
            "mg_coarse_sub_pc_factor_zeropivot": 1e-300,  # the default depends on units
        }

    def _smoother(self) -> dict[str, Any]:
        if self._is_cautious:
            return _SOR | {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2}
        return _SOR

    def be_cautious(self) -> bool:
        """Sweeps on each rank alone can diverge across strong links. Chebyshev damps them."""
        was_cautious, self._is_cautious = self._is_cautious, True
        return not was_cautious

    def attach(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Choose GAMG."""
        self._begin(system)
        pc.setType("gamg")

    def _begin(self, system: CondensedSystem) -> None:
        self._at_aggregation = None
        self._may_be_unsymmetric = system.law.depends_on_p

    def matrix(self, system: CondensedSystem) -> PETSc.Mat:
        """SOR diverges on a strongly skew G. The symmetric part is definite if G is free of p."""
        return system.matrix if system.law.depends_on_p else system.symmetric_part()

    def update(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Keep everything, only the interpolation, or nothing."""
        if pc.getType() == "gamg":
            pc.setReusePreconditioner(not self._renew(pc, system))

    def _renew(self, gamg: PETSc.PC, system: CondensedSystem) -> bool:
        """Whether the coarse matrices are out of date. Drops the aggregates if they are too."""
        now = _fingerprint(system)
        if self._at_aggregation is not None:
            change = now - self._at_products
            least, greatest = _extremes(system.comm, change)
            squares, count = reduced(system.comm, [change @ change, len(change)])
            in_storage = abs(change[-1]) if system.law.has_storage else 0
            typical = max(math.sqrt(squares / max(count, 1)), in_storage / 3)
            if typical < _KEEP_ALL_TYPICAL and max(-least, greatest) < _KEEP_ALL_WORST:
                return False
            least, greatest = _extremes(system.comm, now - self._at_aggregation)
            if greatest - least > _KEEP_INTERPOLATION:
                gamg.setType("none")
                gamg.setType("gamg")
                gamg.setFromOptions()
                self._at_aggregation = None
        if self._at_aggregation is None:
            self._at_aggregation = now
        self._at_products = now
        return True


def _fingerprint(system: CondensedSystem) -> np.ndarray:
    """Logarithms of the diagonal, and of the storage, which smooth errors feel however small."""
    diagonal = system.sums[:, DIAGONAL]
    logs = np.empty(len(diagonal) + system.law.has_storage, dtype=np.float32)
    logs[: len(diagonal)] = np.log(diagonal + 1e-300)
    if system.law.has_storage:
        storage, trace = reduced(system.comm, [system.cell_matrices.sum(), diagonal.sum()])
        logs[-1] = np.log(abs(storage) + 1e-9 * trace + 1e-300)
    return logs


def _extremes(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    below, above = reduced(
        comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX
    )
    return -below, above
