"""Chooses, step by step, how far to solve the cells and the linear system."""

import math

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.kernels.kernel import Solve

_LOOSEST = 0.05
_PATIENCE = 6
_WORTH_A_STEP = 30  # a smaller fall of the error costs less in Krylov iterations than a Newton step


class Strategy:
    """Follows one run of Newton's method.

    With exact cells the residual is the gradient of a convex energy, so a line search always makes
    progress. But near stagnation points it behaves like a square root, on which Newton's method is
    slow. Relaxed cells (docs/method.md) avoid that, so they are used until the error stops
    falling. Exact ones then take some steps, twice as many each time.

    With a mobility there is no energy, and where a water table rises in clay the residual has
    folds. Those same cautious steps pass them, by a Jacobian that `lags_downstream`.

    Attributes:
        errors: After each step.
    """

    def __init__(self, d: Discretisation, rtol: float, may_relax: bool) -> None:
        self._is_linear, self._rtol = d.is_linear, rtol
        self._may_relax = may_relax and (
            d.law.bends_with_u or d.law.relaxes_by_one_step or not all(t.is_linear for t in d.terms)
        )
        self.errors: list[float] = []
        self._goal = 5 * _LOOSEST
        self._best, self._since_best = math.inf, 0
        self._cautious_steps_left, self._turn = 0, _PATIENCE

    def record(self, error: float) -> None:
        """Note the error after a step."""
        self.errors.append(error)
        if self._cautious_steps_left:
            self._cautious_steps_left -= 1
            self._best, self._since_best = math.inf, 0
        elif error < 0.7 * self._best:
            self._best, self._since_best = error, 0
        else:
            self._since_best += 1
            if self._since_best == _PATIENCE:
                self._cautious_steps_left, self._turn = self._turn, 2 * self._turn

    @property
    def is_cautious(self) -> bool:
        """Whether the coming step is one of those that follow a lack of progress."""
        return self._cautious_steps_left > 0

    @property
    def solve(self) -> Solve:
        """How to solve the cells after the coming linear solve."""
        return Solve.RELAXED if self._may_relax and not self.is_cautious else Solve.EXACT

    @property
    def expects_the_end(self) -> bool:
        """Whether the step just solved for should converge, if the error still squares."""
        return bool(self.errors) and self._rtol < self.errors[-1] < math.sqrt(self._rtol)

    @property
    def has_stalled(self) -> bool:
        """Whether the last two steps achieved little."""
        return len(self.errors) > 2 and self.errors[-1] > 0.5 * min(self.errors[:-2])

    def linear_goal(self, error: float, round_off: float) -> float:
        """Solve about as well as a Newton step from this error can be trusted.

        A flow that is not far above its round-off is most likely zero, so the solve is tight.
        """
        final = 0.5 * self._rtol
        if self._is_linear or round_off > 1e-6:
            return final
        # What a loose solve leaves in a stagnant cell can keep the error up, so always tighten.
        self._goal = min(error * min(_LOOSEST, error), 0.2 * self._goal)
        return final if self._goal < _WORTH_A_STEP * final else self._goal
