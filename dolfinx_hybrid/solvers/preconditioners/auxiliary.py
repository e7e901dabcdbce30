"""Two levels: a smoother on the multipliers, and GAMG on a smaller auxiliary space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler
from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.condensation.sparse import CompressedRows
from dolfinx_hybrid.conditions.base import Links
from dolfinx_hybrid.solvers.preconditioners.base import Layout
from dolfinx_hybrid.solvers.preconditioners.cycle import Transfer
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg

AddUp = Callable[..., CompressedRows]  # `Assembler.assemble` or `Assembler.summed`


class Auxiliary(Gamg, ABC):
    """PCMG of two levels, or a `Cycle` that begins with the same two."""

    inner_prefix = "mg_coarse_"

    def options(self) -> dict[str, Any]:
        """Those of the smoother and of the inner GAMG."""
        inner = {self.inner_prefix + key: value for key, value in super().options().items()}
        return (
            self._smoother()
            | inner
            | {"pc_use_amat": False, "mg_coarse_ksp_type": "preonly", "mg_coarse_pc_type": "gamg"}
        )

    @abstractmethod
    def _create(self, layout: Layout) -> tuple[Assembler, Assembler]:
        """The prolongation and the auxiliary matrix, the latter still without values."""

    @abstractmethod
    def _fill(self, cells: np.ndarray, links: Links, add_up: AddUp) -> Transfer:
        """Their values for the current Jacobian."""

    def attach(self, pc: PETSc.PC, layout: Layout) -> None:
        """Make the two levels."""
        if layout.numbering.with_cells:
            raise ValueError(
                'This preconditioner is for multipliers alone. With elimination="flux", use '
                '"auto", "gamg" or "direct".'
            )
        self._layout = layout
        self._spaces = self._create(layout)
        super().attach(pc, layout)

    def _attach_petscs(self, pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._spaces[0].matrix)
        pc.getMGCoarseSolve().setOperators(self._spaces[1].matrix)

    def _transfer(self, parts: tuple[np.ndarray, Links], operator: Operator) -> Transfer:
        return self._fill(*parts, Assembler.summed)

    def _update_petscs(self, pc: PETSc.PC, operator: Operator) -> PETSc.Mat:
        """The smoother always sees the current matrix, and the auxiliary level may lag."""
        parts = self._parts(operator)
        if pc.getType() == "mg" and self._renew(pc.getMGCoarseSolve().pc, operator):
            self._fill(*parts, Assembler.assemble)
        return self._assembled(parts).matrix if self._symmetrised else operator.matrix
