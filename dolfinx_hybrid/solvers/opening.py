"""The first step of a solve, which is linearised at the present state of the cells."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import Solve
from dolfinx_hybrid.solvers.convergence import Yardstick


class Opening:
    """Remembers its last step, as time steps often go the same way. All methods are collective."""

    def __init__(self, system: CondensedSystem) -> None:
        self._system = system
        self._last: PETSc.Vec | None = None

    def linearise(self, start: np.ndarray) -> Yardstick:
        """Evaluate at the start. The law may hold at lower speeds only, so retreat to those."""
        for retreat in (0.3, 0.03, 1e-4):
            try:
                return self._evaluate(start)
            except ConvergenceError:
                self._system.start_speed *= retreat
                if self._system.start_speed == 0:
                    raise
        return self._evaluate(start)

    def find_step(
        self, start: np.ndarray, yardstick: Yardstick, ksp: PETSc.KSP, prepare: Callable
    ) -> np.ndarray | None:
        """What to take off the start, or None if the linear solver broke down.

        Args:
            start: The point of `linearise`.
            yardstick: What that returned.
            ksp: The linear solver.
            prepare: Makes it ready; takes the yardstick, and a way to renew that after a step.
        """
        step, right_side = self._system.matrix.createVecs()
        right_side.array[:] = yardstick.residual
        guess: np.ndarray | float = 0.0
        prepare(yardstick, lambda rest: self._evaluate(start - (guess + rest)))
        if yardstick.error < 1:
            guess = self._repeat_last(right_side)
        ksp.solve(right_side, step)
        if not np.isfinite(step.norm()):
            return None
        step.array[:] += guess
        self._last = step
        return step.array_r

    def _evaluate(self, x: np.ndarray) -> Yardstick:
        self._system.evaluate(x, Solve.LINEARISED)
        return Yardstick(self._system)

    def _repeat_last(self, residual: PETSc.Vec) -> np.ndarray | float:
        """The best multiple of the last step, which is taken off the residual."""
        if (last := self._last) is None:
            return 0.0
        image = self._system.matrix @ last
        if not (energy := last.dot(image)) > 0:
            return 0.0
        multiple = last.dot(residual) / energy
        residual.axpy(-multiple, image)
        return multiple * last.array_r
