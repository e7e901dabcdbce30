"""PETSc's smoothed aggregation, set up again only as far as a changed matrix needs it."""

import math
import os, json
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.exchange import reduced
from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.kernels.kernel import DIAGONAL
from dolfinx_hybrid.solvers.preconditioners.base import Preconditioner

SOR = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_omega": 1 - 1e-9,  # at 1, a block variant takes entries below 1e-14 for zero
}
_KEEP_ALL = math.log(1.5)
_KEEP_INTERPOLATION = math.log(300)


class Gamg(Preconditioner):
    """GAMG on the condensed matrix itself."""

    def __init__(self) -> None:
        self._at_aggregation: np.ndarray | None = None
        self._at_products: np.ndarray | None = None

    def options(self) -> dict[str, Any]:
        """Only strong links aggregate at first. On coarse levels that would fill the matrices."""
        return SOR | {
            "pc_gamg_threshold": 0.05,
            "pc_gamg_threshold_scale": 0.5,
            "pc_gamg_aggressive_coarsening": 20,
            "pc_gamg_coarse_eq_limit": 500,
            "pc_gamg_reuse_interpolation": True,
            "mg_coarse_sub_pc_factor_zeropivot": 1e-300,  # the default depends on units
        } | json.loads(os.environ.get("GO", "{}"))

    def attach(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Choose GAMG."""
        pc.setType("gamg")

    def update(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Keep everything, only the interpolation, or nothing."""
        if pc.getType() == "gamg":
            pc.setReusePreconditioner(not self._renew(pc, system))

    def _renew(self, gamg: PETSc.PC, system: CondensedSystem) -> bool:
        """Whether the coarse matrices are out of date. Drops the aggregates if they are too."""
        now = _fingerprint(system)
        if self._at_aggregation is not None:
            least, greatest = _extremes(system.comm, now - self._at_products)
            if max(-least, greatest) < _KEEP_ALL:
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
    below, above = reduced(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX)
    return -below, above
