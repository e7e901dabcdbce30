"""Geometric multigrid, by PETSc's PCMG with Galerkin coarse matrices."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.solvers.preconditioners.base import Layout, Preconditioner
from dolfinx_hybrid.solvers.preconditioners.geometric_refinement import Refinement
from dolfinx_hybrid.solvers.preconditioners.geometric_transfer import create_prolongations

# Up to here, a factor on each rank costs less than the messages of a parallel solve.
_FEW_CELLS = 1000


class Geometric(Preconditioner):
    """One cycle. What belongs to one problem is kept on its PC, so problems can share this.

    Args:
        refinements: From the coarsest mesh to the problem's.
    """

    def __init__(self, refinements: Sequence[Refinement]) -> None:
        self._refinements = refinements

    def options(self) -> dict[str, Any]:
        """Symmetric Gauss-Seidel, and a direct solve on the coarsest mesh."""
        options = {
            "pc_mg_galerkin": "both",
            "pc_use_amat": False,
            # Plain sweeps may diverge where a rank has few rows, as on coarse levels.
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_ksp_max_it": 2,
            "mg_levels_pc_type": "sor",
        }
        topology = self._refinements[0].coarse.mesh.topology
        if topology.index_map(topology.dim).size_global <= _FEW_CELLS:
            return options | {
                "mg_coarse_pc_type": "redundant",
                "mg_coarse_redundant_pc_factor_zeropivot": 1e-300,  # the default depends on units
            }
        if PETSc.Sys.hasExternalPackage("mumps"):
            return options | {
                "mg_coarse_pc_type": "lu",
                "mg_coarse_pc_factor_mat_solver_type": "mumps",
                "mg_coarse_mat_mumps_icntl_14": 100,
            }
        return options | {"mg_coarse_pc_type": "gamg"}

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Make the transfers for this problem's conditions and unknowns."""
        if layout.tables.flux_degree > 1:
            raise ValueError('A multigrid Hierarchy needs degree=1. Use preconditioner="auto".')
        if layout.grid.mesh is not self._refinements[-1].mesh:
            raise ValueError(
                "The problem's mesh is not the finest mesh of its multigrid Hierarchy. State the "
                "problem, with its coefficients and facets, on `hierarchy.mesh`."
            )
        prolongations = create_prolongations(self._refinements, layout.grid, layout.numbering)
        pc.setType("mg")
        pc.setMGLevels(len(prolongations) + 1)
        if layout.numbering.with_cells:  # with bubbles, a V-cycle worsens from level to level
            pc.setMGCycleType(PETSc.PC.MGCycleType.W)
        pc.setAttr("prolongations", prolongations)
        self._hand_over(pc)

    def update(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """Hand the transfers over again, as PETSc drops them when a failed solver is reset."""
        self._hand_over(pc)
        return operator.matrix

    def _hand_over(self, pc: PETSc.PC) -> None:
        prolongations = pc.getAttr("prolongations")
        if pc.getType() != "mg":
            return
        if pc.getMGLevels() != len(prolongations) + 1:
            raise ValueError(
                'The Hierarchy sets the number of levels. Remove the option "pc_mg_levels".'
            )
        for level, prolongation in enumerate(prolongations, start=1):
            pc.setMGInterpolation(level, prolongation)
