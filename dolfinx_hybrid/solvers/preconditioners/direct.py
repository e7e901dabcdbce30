"""A sparse direct solve."""

from typing import Any

from petsc4py import PETSc

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.solvers.preconditioners.base import Layout, Preconditioner


class Direct(Preconditioner):
    """MUMPS: Cholesky until a Jacobian is unsymmetric, and LU from then on."""

    is_exact = True

    def options(self) -> dict[str, Any]:
        """Room for fill that MUMPS does not foresee."""
        return {"mat_mumps_icntl_14": 100}

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Choose MUMPS."""
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise ValueError('preconditioner="direct" needs a PETSc with MUMPS. Use "auto".')
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")

    def update(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """Switch to LU if need be."""
        if pc.getType() == "cholesky" and not operator.is_symmetric:
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
            pc.setFromOptions()
        return operator.matrix


class Redundant(Direct):
    """PETSc's own LU on each rank, which on a small system is faster than MUMPS's messages.

    It does not pivot, so the matrix's symmetric part must be definite.
    """

    def options(self) -> dict[str, Any]:
        """The default for a zero pivot depends on units."""
        return {"redundant_pc_type": "lu", "redundant_pc_factor_zeropivot": 1e-300}

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Choose it."""
        pc.setType("redundant")
