"""What the linear solver expects of a preconditioner."""

from typing import Any, NamedTuple

from petsc4py import PETSc

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.preconditioners.routines import Routines


class Layout(NamedTuple):
    """What all of a problem's Jacobians share.

    Attributes:
        is_symmetric: Whether they are, but for a skew part of dG/du.
        feels_level: Whether their rows may have a sum, as by storage.
        size: The number of unknowns on all ranks.
    """

    grid: Grid
    tables: Tables
    numbering: Numbering
    sparse: Sparse
    is_symmetric: bool
    feels_level: bool
    size: int
    routines: Routines
    options: Options

    @classmethod
    def of(cls, d: Discretisation, options: Options) -> "Layout":
        """Collective."""
        size = d.comm.allreduce(d.numbering.num_owned)
        parts = d.grid, d.tables, d.numbering, d.sparse
        return cls(*parts, d.is_symmetric, d.feels_level, size, Routines(d.compiler), options)


class Preconditioner:
    """Leaves the PC as the user's options make it. All methods are collective.

    Attributes:
        is_exact: Whether it needs no Krylov method around it.
    """

    is_exact = False

    def options(self) -> dict[str, Any]:
        """Default PETSc options."""
        return {}

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Give the PC its type and structure, before options are read."""

    def gives_up(self, iteration: int, fall: float) -> bool:
        """Whether to cut a solve short and `reconsider`, given its least relative residual."""
        return False

    def reconsider(self, ksp: PETSc.KSP, layout: Layout, operator: Operator) -> bool:
        """Whether to attach anew, given how the last solve went and the next Jacobian."""
        return False

    def update(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """The matrix to build on. PETSc sets the PC up again if that has changed."""
        return operator.matrix
