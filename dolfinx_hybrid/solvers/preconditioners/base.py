"""What the Krylov solver expects of a preconditioner."""

from typing import Any

from petsc4py import PETSc

from dolfinx_hybrid.condensation.system import CondensedSystem


class Preconditioner:
    """Leaves the PC as the user's options make it. All methods are collective."""

    is_exact = False

    def options(self) -> dict[str, Any]:
        """Default PETSc options."""
        return {}

    def attach(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Set the PC up, before options are read."""

    def update(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Called after each assembly."""

    def record(self, iterations: int) -> None:
        """Called after each linear solve."""
