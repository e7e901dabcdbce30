"""What the Krylov solver expects of a preconditioner."""

import math
from typing import Any

from petsc4py import PETSc

from dolfinx_hybrid.condensation.system import CondensedSystem


class Preconditioner:
    """Leaves the PC as the user's options make it. All methods are collective.

    Attributes:
        is_exact: Whether it needs no Krylov method around it.
        patience: The iterations after which a solve is cut short, so that it can `reconsider`.
    """

    is_exact = False
    patience = math.inf

    def options(self) -> dict[str, Any]:
        """Default PETSc options."""
        return {}

    def attach(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Set the PC up, before options are read."""

    def matrix(self, system: CondensedSystem) -> PETSc.Mat:
        """The matrix to build on. Called after each assembly."""
        return system.matrix

    def reconsider(self, pc: PETSc.PC, system: CondensedSystem) -> bool:
        """Called before `update`. True if `options` and `attach` must be applied anew."""
        return False

    def update(self, pc: PETSc.PC, system: CondensedSystem) -> None:
        """Called after each assembly."""

    def be_cautious(self) -> bool:
        """Called if it turned out indefinite. True if it now has safer `options`."""
        return False

    def record(self, iterations: int) -> None:
        """Called after each linear solve."""
