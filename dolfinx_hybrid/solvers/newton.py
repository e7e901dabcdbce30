"""Newton's method on the condensed system, by PETSc's SNES.

The SNES's vector is the change from an origin, a `State`, which has twice its digits. Our parts
enter by PETSc's hooks:

    initial guess            the first step, on linearised cells
    update                   accepts the iterate, and sets the linear solve's goal
    line search pre-check    shortens the step, which the type "basic" then takes
    convergence tests        `ErrorNorm`, for the SNES and for its KSP
"""

import logging
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.failures import newton_remedy
from dolfinx_hybrid.condensation.jacobian import Jacobian, Operator
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import Linearisation, System
from dolfinx_hybrid.errors import ConvergenceError, petsc_message
from dolfinx_hybrid.events import log, timed
from dolfinx_hybrid.kernels.kernel import Solve
from dolfinx_hybrid.solvers.callbacks import weakly
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.first_step import FirstStep
from dolfinx_hybrid.solvers.iterates import Evaluation, Iterates, Settings
from dolfinx_hybrid.solvers.linear import LinearSolver, StoppingTest
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.preconditioners import Layout, Preconditioner

_Reason = PETSc.SNES.ConvergedReason
# These need a residual that is a function of x alone, so exact cells and a fixed origin.
_PLAIN_FUNCTION = ("snes_linesearch_", "snes_mf_operator", "snes_lag_jacobian", "snes_test_jac")


class Counts(NamedTuple):
    """Global linear systems, and their Krylov iterations."""

    newton: int = 0
    linear: int = 0


class Outcome(NamedTuple):
    """Of one run.

    Attributes:
        reached: The last point. Only if it has converged are its cells sure to be exact.
        at_start: The error at the first point.
    """

    reached: Evaluation
    has_converged: bool
    at_start: ErrorNorm


class Newton:
    """Owns the PETSc objects. All methods are collective.

    Attributes:
        counts: Of all runs so far, failed ones too.
    """

    _iterates: Iterates
    _at_start: ErrorNorm

    def __init__(
        self, d: Discretisation, options: Options, preconditioner: Preconditioner, rtol: float
    ) -> None:
        self._comm, self._options, self._jacobian = d.comm, options, Jacobian(d)
        self.counts = self._before = Counts()
        self.snes = snes = PETSc.SNES().create(d.comm)
        snes.setOptionsPrefix(options.prefix)
        self._jacobian.matrix.setOptionsPrefix(options.prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=rtol, atol=0, stol=0, max_it=100)
        snes.setMaxKSPFailures(8)  # a cut-short solve still gives a useful step
        snes.getLineSearch().setType("basic")
        self._own_line_search = snes.getLineSearch().getType()
        snes.setInitialGuess(weakly(self._take_first_step))
        snes.setUpdate(weakly(self._accept))
        snes.setLineSearchPreCheck(weakly(self._shorten_step))
        snes.setConvergenceTest(weakly(self._test))
        self._connect()
        layout = Layout.of(d, options)
        self._linear = LinearSolver(snes.ksp, self._jacobian.matrix, layout, preconditioner)
        self._first_step = FirstStep()
        self._linear_solve = ExitStack()  # open from the Jacobian to the next callback
        self._failure: str | None = None
        self._is_running = self._is_own_method = self._was_stopped = False
        try:
            with options.in_database(d.comm):
                snes.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(
                f"PETSc refused one of the solver's options: {petsc_message(error)}"
            ) from None

    def _connect(self) -> None:
        self._x, residual = self._jacobian.matrix.createVecs()
        self.snes.setSolution(self._x)
        self.snes.setFunction(weakly(self._function), residual)
        self.snes.setJacobian(weakly(self._assemble), self._jacobian.matrix)

    def run(self, system: System, start: State, settings: Settings) -> Outcome:
        """Iterate until the error is within `settings.rtol`, or `settings.should_stop` says so."""
        snes = self.snes
        PETSc.garbage_cleanup(self._comm)  # in parallel, dropped vectors wait for this
        self._failure, self._before, self._is_running = None, self.counts, True
        self._is_own_method = (
            snes.getType() == "newtonls"
            and snes.getLineSearch().getType() == self._own_line_search
            and not self._options.chosen(*_PLAIN_FUNCTION)
        )
        self._iterates = iterates = Iterates(system, start, settings, self._is_own_method)
        self._was_stopped = False
        self._x.zeroEntries()
        try:
            with self._options.in_database(self._comm):
                snes.solve(None, self._x)
            if self._failure or snes.getConvergedReason() <= 0:
                raise ConvergenceError(self._failure or self._explain())
            has_converged = not self._was_stopped
            solve = Solve.EXACT if has_converged else None
            return Outcome(iterates.evaluate(self._x.array_r, solve), has_converged, self._at_start)
        except ConvergenceError:
            self._linear.renew_if_failed()
            raise
        except BaseException as error:
            self._linear.recover(_first_cause(error))
            snes.reset()  # PETSc has left its vectors locked
            self._connect()
            _raise_cause(error, self._failure)
        finally:
            self._end_linear_solve()
            self._is_running = False
            self._iterates = Iterates(iterates.system, start, Settings(settings.rtol), False)

    def expose(self, system: System, state: State) -> None:
        """Let the SNES's vector hold the unknowns, and its callbacks be the exact system."""
        numbering, high = system.discretisation.numbering, state.high.copy()
        owned = high[: numbering.num_owned].copy()
        high[: numbering.num_free], high[system.held] = 0, state.high[system.held]
        self._x.array[:] = owned
        self._iterates = Iterates(
            system, replace(state, high=high), Settings(self.snes.rtol), False
        )

    def contrast(self) -> float:
        """The greatest entry on the last Jacobian's diagonal over the least. One before any."""
        if not self._jacobian.matrix.isAssembled():
            return 1.0
        diagonal = self._jacobian.matrix.getDiagonal()
        diagonal.abs()
        return diagonal.max()[1] / (diagonal.min()[1] + 1e-300)

    def assemble(self, linearisation: Linearisation, held: np.ndarray) -> Operator:
        """Fill the Jacobian, outside a run."""
        return self._jacobian.assemble(linearisation, held)

    def solve_linear(
        self, operator: Operator, right_side: np.ndarray, test: StoppingTest
    ) -> tuple[np.ndarray, int]:
        """With that Jacobian, outside a run. Returns the solution and the Krylov iterations."""
        snes, (x, b) = self.snes, operator.matrix.createVecs()
        b.array[:] = right_side
        with ExitStack() as stack:
            stack.enter_context(self._options.in_database(self._comm))
            stack.callback(snes.setUseEW, snes.getUseEW())  # the user's tolerances are for Newton
            stack.callback(snes.ksp.setTolerances, snes.ksp.rtol, snes.ksp.atol)
            stack.callback(self._linear.stop_by, None)
            snes.setUseEW(False)
            snes.ksp.setTolerances(0, 0)
            self._linear.stop_by(test)
            try:
                self._linear.prepare(operator, operator.matrix)
                with timed("Solve"):
                    snes.ksp.solve(b, x)
            except BaseException as error:
                self._linear.recover(_first_cause(error))
                _raise_cause(error, None)
            self._linear.renew_if_failed()
        return x.array_r, snes.ksp.getIterationNumber()

    def _take_first_step(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        if not self._is_running:
            return
        snes.setIterationNumber(0)
        iterates, zero = self._iterates, np.zeros(x.local_size)
        try:
            start = iterates.predict_at_start(zero)
            self._at_start = start.norm
            if iterates.is_converged(start.norm):
                return
            log(self._comm, logging.INFO, "Newton step 0: error %.2e", start.norm.error)
            norm, matrix = start.norm, self._jacobian.matrix
            self._prepare(start, matrix, iteration=0)
            right_side = snes.getFunction()[0]  # the SNES has no use for it yet
            right_side.array[:] = start.residual
            del start  # its matrices are large

            def norm_at(x: np.ndarray) -> ErrorNorm:
                try:
                    return iterates.predict(x).norm
                except ConvergenceError:  # a condition's law fails there; the step will be cut
                    return norm

            def aim(guess: np.ndarray | float) -> None:
                self._aim(norm, lambda rest: norm_at(-guess - rest))
                self._linear_solve.enter_context(timed("Solve"))

            step = self._first_step.solve(snes.ksp, matrix, right_side, norm.error < 1, aim)
            self._end_linear_solve()
            if step is None:
                raise ConvergenceError(self._explain())
            x.array[:] = -iterates.shortened(zero, step, is_first=True)
        except ConvergenceError as error:
            self._failure = str(error)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        try:
            if self._failure and self._is_own_method:
                raise ConvergenceError(self._failure)
            residual.array[:] = self._iterates.evaluate(x.array_r).residual
        except ConvergenceError as error:
            self._failure = str(error) if self._is_running else None
            residual.set(np.inf)

    def _accept(self, snes: PETSc.SNES, iteration: int) -> None:
        x = snes.getSolution()
        self._aim(self._iterates.accept(x.array_r, move_origin=self._is_own_method).norm)
        if self._is_own_method:
            x.zeroEntries()

    def _aim(self, norm: ErrorNorm, renew: Any = None) -> None:
        """Set the next linear solve's goal, unless the user has given it a tolerance."""
        goal = self._iterates.strategy.linear_goal(norm.error, norm.round_off)
        test = StoppingTest(norm, goal, renew, self._iterates.settings.start_may_mislead)
        is_users = self.snes.getUseEW() or self._options.chosen("ksp_rtol")
        self._end_linear_solve()
        self._linear.stop_by(None if is_users else test)
        self._linear_solve.callback(self._linear.stop_by, None)
        self._linear_solve.callback(self._count)

    def _assemble(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        if J.handle != self._jacobian.matrix.handle:
            J.assemble()  # moves a matrix-free Jacobian to x
        built_on = self._prepare(self._iterates.evaluate(x.array_r), J, snes.getIterationNumber())
        if built_on.handle != P.handle:
            snes.setJacobian(weakly(self._assemble), J, built_on)
        if self._is_running:
            self._linear_solve.enter_context(timed("Solve"))

    def _prepare(self, at: Evaluation, matrix: PETSc.Mat, iteration: int) -> PETSc.Mat:
        operator = self._jacobian.assemble(at.linearisation, self._iterates.system.held)
        self._iterates.use_diagonal(operator.diagonal)
        lag = int(self._options.value("snes_lag_preconditioner") or 1)
        return self._linear.prepare(operator, matrix, may_lag=lag < 0 or iteration % lag > 0)

    def _count(self) -> None:
        iterations = self.snes.ksp.getIterationNumber()
        self.counts = Counts(self.counts.newton + 1, self.counts.linear + iterations)

    def _end_linear_solve(self) -> None:
        self._linear_solve.close()

    def _shorten_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        self._end_linear_solve()
        if not self._is_own_method:
            return False
        try:
            step.array[:] = self._iterates.shortened(x.array_r, step.array_r)
        except ConvergenceError as error:
            self._failure = str(error)
            step.zeroEntries()
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._end_linear_solve()
        if self._failure:
            return _Reason.DIVERGED_FUNCTION_DOMAIN
        iterates = self._iterates
        reached = iterates.evaluate(snes.getSolution().array_r)
        steps, iterations = np.subtract(self.counts, self._before)
        message = "Newton step %d: error %.2e after %d linear iterations"
        log(self._comm, logging.INFO, message, steps, reached.norm.error, iterations)
        if iterates.is_converged(reached.norm):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if norms[2] < snes.atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iterates.settings.should_stop(reached):
            self._was_stopped = True
            return _Reason.CONVERGED_ITS
        iterates.strategy.record(reached.norm.error)
        return _Reason.ITERATING

    def _explain(self) -> str:
        self._end_linear_solve()
        snes, errors = self.snes, self._iterates.strategy.errors
        message = f"Newton's method failed after {self.counts.newton - self._before.newton} steps"
        if errors:
            message += (
                f", at error {errors[-1]:.2e} where rtol is {self._iterates.settings.rtol:.2e}"
            )
        if (reason := snes.ksp.getConvergedReason()) < 0:
            return (
                f"{message}: the linear solver reported {_name(PETSc.KSP, reason)}. Check "
                'petsc_options, or try preconditioner="direct".'
            )
        name, law = (
            _name(PETSc.SNES, snes.getConvergedReason()),
            self._iterates.system.discretisation.law,
        )
        return f"{message}: SNES reported {name}. {newton_remedy(law)}"


def _first_cause(error: BaseException) -> BaseException:
    """What a callback raised, as on Ctrl-C, or else PETSc's own error."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


def _raise_cause(error: BaseException, failure: str | None) -> NoReturn:
    if not isinstance(cause := _first_cause(error), PETSc.Error):
        raise cause from None
    raise ConvergenceError(
        failure
        or f"PETSc stopped the solve: {petsc_message(cause)}. Check petsc_options, or try "
        'preconditioner="direct".'
    ) from None


def _name(solver: Any, reason: int) -> str:
    names = vars(solver.ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
