"""Newton's method on the condensed system, by PETSc's SNES."""

import logging
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import Solve
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.convergence import Yardstick
from dolfinx_hybrid.solvers.krylov import Krylov, weakly
from dolfinx_hybrid.solvers.line_search import trusted_length
from dolfinx_hybrid.solvers.opening import Opening
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.preconditioners import Preconditioner
from dolfinx_hybrid.solvers.trials import Trials

_Reason = PETSc.SNES.ConvergedReason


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
        self._opening = Opening(system)
        self._trials = Trials(system, rtol, may_relax=False)
        self._failure: str | None = None
        self._was_vague = False  # the last solution was only as good as round-off allowed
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
        self._failure = None
        self._trials = Trials(system, snes.rtol, may_relax=self._searches_itself)
        self._trials.may_settle = self._was_vague and self.krylov.solves == 0
        self._x.array[:] = system.state.low[: system.numbering.num_owned]
        try:
            with self.options.in_database(system.comm):
                self._open()
                snes.solve(None, self._x)
            if self._failure or snes.getConvergedReason() <= 0:
                raise ConvergenceError(self._failure or self._explain())
            reached = self._trials.evaluate(self._x.array_r, Solve.EXACT)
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
            self._trials = Trials(system, snes.rtol, may_relax=False)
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
        start, trials = self._x.array_r.copy(), self._trials
        yardstick = self._opening.linearise(start)
        if trials.is_converged(yardstick):
            return
        log(self.system.comm, logging.INFO, "Newton step 0: error %.2e", yardstick.error)
        step = self._opening.find_step(start, yardstick, self.snes.ksp, self._prepare_linear_solve)
        if step is None:
            raise ConvergenceError(self._explain())
        self._x.array[:] = start - trials.search(start, step, first_slope=0.0) * step

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        try:
            residual.array[:] = self._trials.evaluate(x.array_r).residual
        except ConvergenceError as error:
            self._failure = str(error)
            residual.set(np.inf)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        yardstick = self._trials.evaluate(x.array_r)
        self.system.keep_cells()
        self._prepare_linear_solve(yardstick)

    def _prepare_linear_solve(
        self, yardstick: Yardstick, remeasure: Callable | None = None
    ) -> None:
        self._trials.may_settle = False
        self.system.assemble()
        goal = self._trials.strategy.linear_goal(yardstick.error, yardstick.round_off)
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
            first_slope = float(
                reduced(system.comm, self._trials.evaluate(start).residual @ direction)
            )
        try:
            length = self._trials.search(start, direction, first_slope)
        except ConvergenceError as error:
            self._failure, length = str(error), 0.0
        if length != 1:
            log(system.comm, logging.INFO, "The line search takes %.3g of the step", length)
        step.array[:] = length * direction
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if self._failure:
            return _Reason.DIVERGED_FUNCTION_DOMAIN
        yardstick, krylov = self._trials.evaluate(snes.getSolution().array_r), self.krylov
        message = "Newton step %d: error %.2e after %d linear iterations"
        log(
            self.system.comm,
            logging.INFO,
            message,
            krylov.solves,
            yardstick.error,
            krylov.iterations,
        )
        if self._trials.is_converged(yardstick):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if norms[2] < snes.atol:
            return _Reason.CONVERGED_FNORM_ABS
        self._trials.strategy.record(yardstick.error)
        return _Reason.ITERATING

    def _explain(self) -> str:
        snes, errors = self.snes, self._trials.strategy.errors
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
