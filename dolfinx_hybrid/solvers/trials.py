"""The points at which one solve evaluates the system."""

import contextlib

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import Solve
from dolfinx_hybrid.kernels.law import Storage
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.convergence import Yardstick
from dolfinx_hybrid.solvers.line_search import search_line
from dolfinx_hybrid.solvers.strategy import Strategy

_NEARLY = 3.0  # from this many times rtol, an exact step is sure to finish


class Trials:
    """Evaluates, judges and searches, and remembers the last point. All methods are collective.

    Attributes:
        strategy: Of this solve.
        may_settle: Whether an error that round-off explains is good enough from the start.
    """

    def __init__(self, system: CondensedSystem, rtol: float, may_relax: bool) -> None:
        self._system, self._rtol = system, rtol
        self.strategy = Strategy(system.law, rtol, may_relax)
        self.may_settle = False
        self._solve = Solve.EXACT
        self._last: Yardstick | None = None

    def evaluate(self, x: np.ndarray, solve: Solve | None = None) -> Yardstick:
        """Evaluate at x, unless that was the last point. Convergence rests on exact cells only."""
        system, solve = self._system, self._solve if solve is None else solve
        known = self._last is not None and solve == self._solve
        moved = not (known and np.array_equal(x, system.state.low[: len(x)]))
        if reduced(system.comm, moved, MPI.MAX) or self._last is None:
            self._last, self._solve = None, solve
            system.evaluate(x, solve)
            self._last = Yardstick(system)
            if solve != Solve.EXACT and self.is_converged(self._last):
                return self.evaluate(x, Solve.EXACT)
        return self._last

    def is_converged(self, yardstick: Yardstick) -> bool:
        """Whether the solve may end at this error."""
        rtol, may_settle = self._rtol, self.may_settle or self.strategy.has_stalled
        return yardstick.error <= rtol or (may_settle and yardstick.is_as_good_as_it_gets(rtol))

    def search(self, start: np.ndarray, step: np.ndarray, first_slope: float) -> float:
        """The length to go from start along minus step. Leaves the system evaluated there."""
        solve = self.strategy.solve
        # Springs tame G but not R, on whose root Newton would swing to and fro.
        has_guide = solve == Solve.EXACT or self._system.law.storage > Storage.AFFINE
        guided = first_slope > 0 and solve == self._solve and has_guide

        def remaining(length: float) -> float:
            self._last, x = None, start - length * step
            if solve != Solve.EXACT and self.strategy.expects_the_end:
                with contextlib.suppress(ConvergenceError):
                    if self.evaluate(x, Solve.EXACT).error <= _NEARLY * self._rtol:
                        return 0.0
            try:
                yardstick = self.evaluate(x, solve)
            except ConvergenceError:
                if solve == Solve.EXACT:
                    raise
                yardstick = self.evaluate(x, Solve.EXACT)  # the springs may hold a bad flux
            if not guided or self.is_converged(yardstick):
                return 0.0
            return float(reduced(self._system.comm, yardstick.residual @ step)) / first_slope

        return search_line(remaining)
