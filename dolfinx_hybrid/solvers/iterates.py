"""The points that one run of Newton's method evaluates."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.condensation.failures import newton_remedy
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import Linearisation, System
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import RESIDUAL, Solve
from dolfinx_hybrid.kernels.law import Storage
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.line_search import limited_step, search_line, trusted_length
from dolfinx_hybrid.solvers.strategy import Strategy

_NEARLY = 3.0  # from this many times rtol, an exact step is sure to finish


class Evaluation(NamedTuple):
    """A linearisation, its residual at the owned unknowns, and its error."""

    linearisation: Linearisation
    residual: np.ndarray
    norm: ErrorNorm


@dataclass(frozen=True)
class Settings:
    """Of one run.

    Attributes:
        speed: Typical of the flow.
        is_sublinear: Whether in some cell G grows more slowly than u.
        start_may_mislead: Whether the flow may be far less than the start suggests, because the
            start is a guess or because a body force holds the pressure drop.
        accepts_round_off: Whether a start whose error round-off explains is good enough.
        keeps_level: As in `solver.Request`.
        should_stop: Whether to end the run at a point that has not converged. Collective.
    """

    rtol: float
    speed: float = 1.0
    is_sublinear: bool = False
    start_may_mislead: bool = False
    accepts_round_off: bool = False
    keeps_level: bool = False
    should_stop: Callable[[Evaluation], bool] = lambda _: False


class Iterates:
    """Evaluates the system at `origin + x`, and remembers the last point. Collective throughout.

    Attributes:
        system: As given, but for the regularisation of the start once a step has been taken.
        strategy: Of this run.
    """

    def __init__(self, system: System, origin: State, settings: Settings, may_relax: bool) -> None:
        self.system, self._origin, self.settings = system, origin, settings
        self._discretisation = system.discretisation
        self.strategy = Strategy(system.discretisation, settings.rtol, may_relax)
        self._solve = Solve.EXACT
        self._diagonal: np.ndarray | None = None
        self._x = np.zeros(0)
        self._last: Evaluation | None = None
        self._last_step: tuple[np.ndarray, np.ndarray] | None = None  # and the residual before it

    def evaluate(self, x: np.ndarray, solve: Solve | None = None) -> Evaluation:
        """Evaluate at x, unless that was the last point. Convergence rests on exact cells only."""
        solve, comm = self._solve if solve is None else solve, self._discretisation.comm
        if self._last is None or solve != self._solve or anywhere(comm, x != self._x):
            self._last, self._solve, self._x = None, solve, x.copy()
            self._last = self._linearise(x, solve)
            if solve != Solve.EXACT and self.is_converged(self._last.norm):
                return self.evaluate(x, Solve.EXACT)
        return self._last

    def _linearise(self, x: np.ndarray, solve: Solve) -> Evaluation:
        state = self.system.moved(self._origin, x)
        linearisation = self.system.linearise(state, solve, self._diagonal)
        norm = ErrorNorm(self._discretisation, linearisation.sums)
        return Evaluation(linearisation, linearisation.sums[: len(x), RESIDUAL], norm)

    def predict(self, x: np.ndarray) -> Evaluation:
        """With the cells linearised at the origin's, and not solved."""
        return self._linearise(x, Solve.LINEARISED)

    def predict_at_start(self, x: np.ndarray) -> Evaluation:
        """The same. The law may hold at lower speeds only, so retreat to those."""
        for retreat in (0.3, 0.03, 1e-4):
            try:
                return self.predict(x)
            except ConvergenceError:
                if (speed := retreat * self.system.regularisation.start_speed) == 0:
                    raise
                self._regularise(start_speed=speed)
        return self.predict(x)

    def _regularise(self, **changes: Any) -> None:
        regularisation = replace(self.system.regularisation, **changes)
        self.system = replace(self.system, regularisation=regularisation)

    def use_diagonal(self, diagonal: np.ndarray) -> None:
        """Relax the cells by the Jacobian that has just been assembled."""
        self._diagonal = diagonal

    def accept(self, x: np.ndarray, move_origin: bool) -> Evaluation:
        """Start later local solves from x. If the origin moves there, that point is now x = 0."""
        reached = self.evaluate(x)
        state = reached.linearisation.state
        if move_origin:
            self._origin, self._x = state.normalised(), np.zeros(len(x))
        else:
            self._origin = replace(self._origin, cells=state.cells)
        self._regularise(start_speed=0.0, start_pressure=0.0)
        return reached

    def is_converged(self, norm: ErrorNorm) -> bool:
        """Whether the run may end at this error."""
        settings, is_start = self.settings, self._diagonal is None
        if is_start and norm.is_leaking(settings.rtol):
            return False  # the round-off may hide a small change in the data
        may_settle = (is_start and settings.accepts_round_off) or self.strategy.has_stalled
        return norm.error <= settings.rtol or (
            may_settle and norm.is_at_round_off(settings.rtol, settings.is_sublinear)
        )

    def shortened(self, x: np.ndarray, step: np.ndarray, is_first: bool = False) -> np.ndarray:
        """The part of a Newton step to subtract from x, the point last accepted."""
        d, slope = self._discretisation, 0.0
        if anywhere(d.comm, ~np.isfinite(step)):
            raise ConvergenceError(
                f"Newton's method failed: its Jacobian is singular. {newton_remedy(d.law)}"
            )
        if self.system.stiffening and not is_first:
            step = self._conjugate(x, step)
        if d.law.has_mobility:
            step = limited_step(self.system, self._origin, self._diagonal, step)
            self._regularise(lags_downstream=self.strategy.is_cautious)
        if d.law.resistance_depends_on_p and not is_first:
            cells_limit_p = d.law.relaxes_by_one_step and not d.numbering.with_cells
            if not (cells_limit_p and self.strategy.solve == Solve.RELAXED):
                step = step * trusted_length(self.system, self._origin, self.settings.speed, step)
        # With a mobility the slope is a poor guide, but Newton may circle a boundary law's root.
        may_circle = self.strategy.is_cautious and not all(term.is_linear for term in d.terms)
        if not (d.is_linear or is_first) and (may_circle or not d.law.has_mobility):
            slope = float(reduced(d.comm, self.evaluate(x).residual @ step))
        if (length := self.search(x, step, slope)) != 1:
            log(d.comm, logging.INFO, "The line search takes %.3g of the step", length)
        return length * step

    def _conjugate(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step of conjugate gradients, for which a stiffened Jacobian is the preconditioner.

        Its own step falls far short for the level of each sealed compartment. The residual is
        exact, and says by how much.
        """
        comm, solve = self._discretisation.comm, self._solve
        residual = self.evaluate(x, solve).residual.copy()
        if self._last_step:
            direction, change = self._last_step[0], self._last_step[1] - residual
            overlap, curvature = reduced(comm, [step @ change, direction @ change])
            if curvature > 0:
                step = step - overlap / curvature * direction
        before, after = reduced(comm, [residual @ step, self.evaluate(x - step).residual @ step])
        self._last_step = step.copy(), residual
        return step * before / (before - after) if before > after else step

    def search(self, x: np.ndarray, step: np.ndarray, first_slope: float) -> float:
        """The length to go from x along minus step. The point there is the last one evaluated."""
        d, solve = self._discretisation, self.strategy.solve
        # The Robin relaxation damps only G. With R' unbounded, Newton oscillates without a line
        # search, and so it does on a nonlinear boundary law.
        is_undamped = d.law.storage > Storage.AFFINE or not all(t.is_linear for t in d.terms)
        guided = first_slope > 0 and solve == self._solve and (solve == Solve.EXACT or is_undamped)

        def remaining(length: float) -> float:
            self._last, trial = None, x - length * step
            if solve != Solve.EXACT and self.strategy.expects_the_end:
                with contextlib.suppress(ConvergenceError):
                    if self.evaluate(trial, Solve.EXACT).norm.error <= _NEARLY * self.settings.rtol:
                        return 0.0
            try:
                reached = self.evaluate(trial, solve)
            except ConvergenceError:
                if solve == Solve.EXACT:
                    raise
                reached = self.evaluate(trial, Solve.EXACT)  # the predicted flux may be bad
            if not guided or self.is_converged(reached.norm):
                return 0.0
            return float(reduced(d.comm, reached.residual @ step)) / first_slope

        return search_line(remaining)
