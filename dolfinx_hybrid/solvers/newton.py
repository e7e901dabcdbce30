"""Newton's method on the condensed system, by PETSc's SNES."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.exchange import reduced
from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import Solve
from dolfinx_hybrid.kernels.law import Storage
from dolfinx_hybrid.solvers.convergence import Yardstick
from dolfinx_hybrid.solvers.krylov import Krylov, weakly
from dolfinx_hybrid.solvers.line_search import search_line, trusted_length
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.preconditioners import Preconditioner
from dolfinx_hybrid.solvers.strategy import Strategy

_Reason = PETSc.SNES.ConvergedReason
_NEARLY = 3.0  # from this many times rtol, an exact step is sure to finish


class Newton:
    """Drives `system.state` to a solution. All methods are collective.

    During a solve the SNES's vector is `state.low`, a correction to `state.high`. Afterwards it
    holds the multipliers, and its callbacks are the exact condensed residual and Jacobian.
    """

    def __init__(
        self, system: CondensedSystem, options: Options, preconditioner: Preconditioner, rtol: float
    ) -> None:
        self.system, self.options = system, options
        self.snes = snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(options.prefix)
        system.matrix.setOptionsPrefix(options.prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=rtol, atol=0, stol=0, max_it=100)
        snes.setMaxKSPFailures(8)  # a cut-short solve still gives a useful step
        snes.getLineSearch().setType("basic")  # takes the step that the pre-check has shortened
        self._own_line_search = snes.getLineSearch().getType()
        snes.setLineSearchPreCheck(weakly(self._shorten_step))
        snes.setUpdate(weakly(self._carry))
        snes.setConvergenceTest(weakly(self._test))
        self._connect()
        self.krylov = Krylov(snes.ksp, system, options, preconditioner)
        self._strategy = Strategy(system.law, rtol, may_relax=False)
        self._solve = Solve.EXACT
        self._last: Yardstick | None = None
        self._failure: str | None = None
        self._was_vague = False  # the last solution was only as good as round-off allowed
        self._last_opening: PETSc.Vec | None = None
        try:
            with options.in_database(system.comm):
                snes.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of the solver's options: {error}") from None

    def _connect(self) -> None:
        self._x, residual = self.system.matrix.createVecs()
        self.snes.setSolution(self._x)
        self.snes.setFunction(weakly(self._function), residual)
        self.snes.setJacobian(weakly(self._jacobian), self.system.matrix)

    @property
    def _searches_itself(self) -> bool:
        """False if the user has chosen another SNES or line search."""
        snes = self.snes
        is_newton = snes.getType() == "newtonls"
        return is_newton and snes.getLineSearch().getType() == self._own_line_search

    def solve(self) -> float:
        """Solve, opening with a step that is linearised at the present state of the cells.

        Returns:
            The share of the fluxes that round-off may account for.
        """
        system, snes = self.system, self.snes
        PETSc.garbage_cleanup(system.comm)  # in parallel, dropped vectors wait for this
        self._failure, self._last = None, None
        self._strategy = Strategy(system.law, snes.rtol, self._searches_itself)
        self._x.array[:] = system.state.low[: system.numbering.num_owned]
        try:
            with self.options.in_database(system.comm):
                self._open()
                snes.solve(None, self._x)
            if self._failure or snes.getConvergedReason() <= 0:
                raise ConvergenceError(self._failure or self._explain())
            reached = self._evaluate(self._x.array_r, Solve.EXACT)
            self._was_vague = system.softens or reached.error > snes.rtol
        except BaseException as error:
            if isinstance(error, ConvergenceError):
                raise
            snes.reset()  # PETSc has left its vectors locked
            self._connect()
            self.krylov.start_afresh()
            if not isinstance(error, PETSc.Error):
                raise
            if error.__cause__ is not None:  # raised in a callback, as by Ctrl-C
                raise error.__cause__ from None
            raise ConvergenceError(self._failure or f"PETSc stopped the solve: {error}") from error
        finally:
            self._solve, self._last = Solve.EXACT, None
            self.krylov.forget()
        system.keep_cells()
        system.state.carry()
        return reached.round_off

    def show_multipliers(self) -> None:
        """Put the leading digits of the state in the SNES's vector, where users look for them."""
        state = self.system.state
        state.high, state.low = state.low, state.high
        self._x.array[:] = state.low[: self.system.numbering.num_owned]

    def _open(self) -> None:
        system, start = self.system, self._x.array_r.copy()

        def linearised(step: np.ndarray | float) -> Yardstick:
            system.evaluate(start - step, Solve.LINEARISED)
            return Yardstick(system)

        for retreat in (0.3, 0.03, 1e-4, 0):  # the law may hold at lower speeds only
            try:
                yardstick = linearised(0.0)
                break
            except ConvergenceError:
                system.start_speed *= retreat
                if system.start_speed == 0:
                    raise
        if self._is_converged(yardstick):
            return
        log(system.comm, logging.INFO, "Newton step 0: error %.2e", yardstick.error)
        step, right_side = system.matrix.createVecs()
        right_side.array[:] = yardstick.residual
        self._prepare_linear_solve(yardstick, lambda rest: linearised(guess + rest))
        guess = self._repeat_last_opening(right_side) if yardstick.error < 1 else 0.0
        self.snes.ksp.solve(right_side, step)
        if not np.isfinite(step.norm()):
            raise ConvergenceError(self._explain())
        step.array[:] += guess
        length = self._search(start, step.array_r, first_slope=0.0)
        self._x.array[:] = start - length * step.array_r
        self._last_opening = step

    def _repeat_last_opening(self, residual: PETSc.Vec) -> np.ndarray | float:
        """The best multiple of it, taken off the residual. Time steps often go the same way."""
        if (last := self._last_opening) is None:
            return 0.0
        image = self.system.matrix @ last
        if not (energy := last.dot(image)) > 0:
            return 0.0
        multiple = last.dot(residual) / energy
        residual.axpy(-multiple, image)
        return multiple * last.array_r

    def _evaluate(self, x: np.ndarray, solve: Solve | None = None) -> Yardstick:
        """Evaluate at x, unless that was the last point. Convergence rests on exact cells only."""
        system, solve = self.system, self._solve if solve is None else solve
        known = self._last is not None and solve == self._solve
        moved = not (known and np.array_equal(x, system.state.low[: len(x)]))
        if reduced(system.comm, moved, MPI.MAX) or self._last is None:
            self._last, self._solve = None, solve
            system.evaluate(x, solve)
            self._last = Yardstick(system)
            if solve != Solve.EXACT and self._is_converged(self._last):
                return self._evaluate(x, Solve.EXACT)
        return self._last

    def _is_converged(self, yardstick: Yardstick) -> bool:
        rtol = self.snes.rtol
        may_settle = self._strategy.has_stalled or (self._was_vague and self.krylov.solves == 0)
        return yardstick.error <= rtol or (may_settle and yardstick.is_as_good_as_it_gets(rtol))

    def _search(self, start: np.ndarray, step: np.ndarray, first_slope: float) -> float:
        """The length to go from start along minus step. Leaves the system evaluated there."""
        solve = self._strategy.solve
        # Springs tame G but not R, on whose root Newton would swing to and fro.
        has_guide = solve == Solve.EXACT or self.system.law.storage > Storage.AFFINE
        guided = first_slope > 0 and solve == self._solve and has_guide

        def remaining(length: float) -> float:
            self._last, x = None, start - length * step
            if solve != Solve.EXACT and self._strategy.expects_the_end:
                with contextlib.suppress(ConvergenceError):
                    if self._evaluate(x, Solve.EXACT).error <= _NEARLY * self.snes.rtol:
                        return 0.0
            try:
                yardstick = self._evaluate(x, solve)
            except ConvergenceError:
                if solve == Solve.EXACT:
                    raise
                yardstick = self._evaluate(x, Solve.EXACT)  # the springs may hold a bad flux
            if not guided or self._is_converged(yardstick):
                return 0.0
            return float(reduced(self.system.comm, yardstick.residual @ step)) / first_slope

        return search_line(remaining)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        try:
            residual.array[:] = self._evaluate(x.array_r).residual
        except ConvergenceError as error:
            self._failure = str(error)
            residual.set(np.inf)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        yardstick = self._evaluate(x.array_r)
        self.system.keep_cells()
        self._prepare_linear_solve(yardstick)

    def _prepare_linear_solve(
        self, yardstick: Yardstick, remeasure: Callable | None = None
    ) -> None:
        self.system.assemble()
        goal = self._strategy.linear_goal(yardstick.error, yardstick.round_off)
        self.krylov.prepare(yardstick, goal, remeasure)
        if (operators := self.snes.ksp.getOperators()) != self.snes.getJacobian()[:2]:
            self.snes.setJacobian(weakly(self._jacobian), *operators)

    def _carry(self, snes: PETSc.SNES, iteration: int) -> None:
        if self._searches_itself:
            self.system.state.carry()
            self._x.array[:] = self.system.state.low[: self.system.numbering.num_owned]

    def _shorten_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        system = self.system
        if not self._searches_itself:
            return False
        start, direction = x.array_r, step.array_r.copy()
        first_slope = 0.0
        if system.law.resistance_depends_on_p:
            direction *= trusted_length(system, direction)
        elif not system.law.is_linear:
            first_slope = float(reduced(system.comm, self._evaluate(start).residual @ direction))
        try:
            length = self._search(start, direction, first_slope)
        except ConvergenceError as error:
            self._failure, length = str(error), 0.0
        if length != 1:
            log(system.comm, logging.INFO, "The line search takes %.3g of the step", length)
        step.array[:] = length * direction
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if self._failure:
            return _Reason.DIVERGED_FUNCTION_DOMAIN
        yardstick, krylov = self._evaluate(snes.getSolution().array_r), self.krylov
        message = "Newton step %d: error %.2e after %d linear iterations"
        log(
            self.system.comm,
            logging.INFO,
            message,
            krylov.solves,
            yardstick.error,
            krylov.iterations,
        )
        if self._is_converged(yardstick):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if norms[2] < snes.atol:
            return _Reason.CONVERGED_FNORM_ABS
        self._strategy.record(yardstick.error)
        return _Reason.ITERATING

    def _explain(self) -> str:
        snes, errors = self.snes, self._strategy.errors
        message = f"Newton's method failed after {self.krylov.solves} steps"
        if errors:
            message += f", at error {errors[-1]:.2e} where rtol is {snes.rtol:.2e}"
        if (reason := snes.ksp.getConvergedReason()) < 0:
            return (
                f"{message}: the linear solver reported {_name(PETSc.KSP, reason)}. Check "
                'petsc_options, or try preconditioner="direct".'
            )
        return (
            f"{message}: SNES reported {_name(PETSc.SNES, snes.getConvergedReason())}. Check "
            'that G and R are monotone; then raise rtol or "snes_max_it", or give an '
            "initial_pressure."
        )


def _name(solver: Any, reason: int) -> str:
    names = vars(solver.ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
