"""PETSc's smoothed aggregation on the condensed matrix itself."""

from typing import Any

from petsc4py import PETSc

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.solvers.preconditioners.base import Preconditioner

GAMG_OPTIONS = {
    "pc_gamg_threshold": 0.02,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_omega": 1 - 1e-9,  # at 1, a block variant takes entries below 1e-14 for zero
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,  # the default is absolute, so depends on units
}


class Gamg(Preconditioner):
    """GAMG with a strength threshold and Gauss-Seidel smoothing."""

    def options(self) -> dict[str, Any]:
        """Those that suit strong contrasts."""
        return GAMG_OPTIONS

    def attach(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Choose GAMG."""
        pc.setType("gamg")
