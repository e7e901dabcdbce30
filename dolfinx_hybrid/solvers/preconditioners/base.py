"""What the linear solver expects of a preconditioner."""

import math
from typing import Any, NamedTuple

from petsc4py import PETSc

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid


class Layout(NamedTuple):
    """What all of a problem's Jacobians share.

    Attributes:
        is_symmetric: Whether they are, but for a skew part of dG/du.
        feels_level: Whether their rows may have a sum, as by storage.
    """

    grid: Grid
    tables: Tables
    numbering: Numbering
    sparse: Sparse
    is_symmetric: bool
    feels_level: bool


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

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Give the PC its type and structure, before options are read."""

    def reconsider(self, ksp: PETSc.KSP, layout: Layout, operator: Operator) -> bool:
        """Whether to attach anew, given how the last solve went and the next Jacobian."""
        return False

    def update(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """The matrix to build on. PETSc sets the PC up again if that has changed."""
        return operator.matrix
