"""The first step of a run, for which the cells are linearised and not solved.

From rest, the prescribed pressures jump at the boundary. Cells solved exactly for such jumps would
have fluxes, and so slopes, that are far from those of the solution.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np


class FirstStep:
    """Remembers its last step, as time steps often go the same way. All methods are collective."""

    def __init__(self) -> None:
        self._last: PETSc.Vec | None = None

    def solve(
        self,
        ksp: PETSc.KSP,
        matrix: PETSc.Mat,
        right_side: PETSc.Vec,
        is_warm: bool,
        before_solve: Callable[[np.ndarray | float], None],
    ) -> np.ndarray | None:
        """The Newton step, or None if the linear solver broke down.

        `before_solve` is told the part of the step that the KSP need not find, whose image is
        taken off `right_side`.
        """
        step = matrix.createVecRight()
        guess = self._repeat_last(matrix, right_side) if is_warm else 0.0
        before_solve(guess)
        ksp.solve(right_side, step)
        if not np.isfinite(step.norm()):
            return None
        step.array[:] += guess
        self._last = step
        return step.array_r

    def _repeat_last(self, matrix: PETSc.Mat, residual: PETSc.Vec) -> np.ndarray | float:
        """The best multiple of the last step, which is taken off the residual."""
        if (last := self._last) is None:
            return 0.0
        image = matrix @ last
        if not (energy := last.dot(image)) > 0:
            return 0.0
        multiple = last.dot(residual) / energy
        residual.axpy(-multiple, image)
        return multiple * last.array_r
