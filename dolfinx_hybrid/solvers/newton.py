"""Newton's method on the condensed system, by PETSc's SNES."""

import logging
import os

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.exchange import reduced
from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import log
from dolfinx_hybrid.kernels.kernel import RESIDUAL, Solve
from dolfinx_hybrid.solvers.convergence import Yardstick
from dolfinx_hybrid.solvers.krylov import Krylov, weakly
from dolfinx_hybrid.solvers.line_search import search_line
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.preconditioners import Preconditioner

_Reason = PETSc.SNES.ConvergedReason
P = lambda k, d: type(d)(os.environ.get(k, d))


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
        snes.setTolerances(rtol=rtol, atol=0, stol=0, max_it=100)
        snes.setMaxKSPFailures(100)
        snes.getLineSearch().setType("basic")
        snes.setLineSearchPreCheck(weakly(self._shorten_step))
        snes.setUpdate(weakly(self._carry))
        snes.setConvergenceTest(weakly(self._test))
        self._connect()
        self.krylov = Krylov(snes.ksp, system, options, preconditioner)
        options.defaults |= preconditioner.options()
        self._solve = Solve.EXACT
        self._yardstick: Yardstick | None = None
        self._failure: str | None = None
        self._errors: list[float] = []
        with options.in_database():
            snes.setFromOptions()

    def _connect(self) -> None:
        self._x, residual = self.system.matrix.createVecs()
        self.snes.setSolution(self._x)
        self.snes.setFunction(weakly(self._function), residual)
        self.snes.setJacobian(weakly(self._jacobian), self.system.matrix)

    def solve(self, opening_speed: float, opening_pressure: float, flux_driven: bool) -> None:
        """Solve, opening with a step that is linearised at the present state of the cells.

        Args:
            opening_speed, opening_pressure: Where that step takes the slopes of G and R, if the
                state is nearer to zero than this.
            flux_driven: Whether sources and boundary fluxes, not pressures, set the speed.
        """
        self._failure, self._errors, self._yardstick = None, [], None
        try:
            with self.options.in_database():
                self._open(opening_speed, opening_pressure, flux_driven)
                self.snes.solve(None, self._x)
        except PETSc.Error as error:
            self.snes.reset()  # PETSc has left its vectors locked
            self._connect()
            if isinstance(error.__cause__ or error, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise ConvergenceError(self._failure or f"PETSc stopped the solve: {error}") from error
        finally:
            self._solve = Solve.EXACT
            self.krylov.forget()
        if self._failure or self.snes.getConvergedReason() <= 0:
            raise ConvergenceError(self._failure or self._explain())
        self._evaluate(self._x.array_r)
        self.system.keep_cells()
        self.system.state.carry()
        self._yardstick = None

    def show_multipliers(self) -> None:
        """Put the leading digits of the state in the SNES's vector, where users look for them."""
        state = self.system.state
        state.high, state.low = state.low, state.high
        self._x.array[:] = state.low[: self.system.numbering.num_owned]

    def _open(self, speed: float, pressure: float, flux_driven: bool) -> None:
        system, snes = self.system, self.snes
        start = system.state.low[: system.numbering.num_owned].copy()
        self._x.array[:] = start
        system.start_speed, system.start_pressure = speed, pressure
        system.relaxation = P("TH", 1.0)

        def linearised(step: np.ndarray | float) -> Yardstick:
            system.evaluate(start - step, Solve.LINEARISED)
            return Yardstick(system)

        yardstick = linearised(0.0)
        error = yardstick.error(yardstick.residual)
        if error <= snes.rtol:
            return
        self._errors.append(error)
        log(system.comm, logging.INFO, "Newton step 0: error %.2e", error)
        system.assemble()
        self.krylov.prepare(yardstick, self._linear_goal(error), linearised)
        step, right_side = system.matrix.createVecs()
        right_side.array[:] = yardstick.residual
        snes.ksp.solve(right_side, step)
        if not np.isfinite(step.norm()):
            raise ConvergenceError(self._explain())
        first = P("FIRST", "RELAXED")
        self._solve = Solve[first] if not system.law.has_linear_G else Solve.EXACT

        def defined_at(length: float) -> float:
            self._x.array[:] = start - length * step.array_r
            self._evaluate(self._x.array_r)
            return 0.0

        search_line(defined_at, guided=False)

    def _evaluate(self, x: np.ndarray) -> Yardstick:
        """Evaluate at x, unless that was the last point."""
        system = self.system
        moved = self._yardstick is None or not np.array_equal(x, system.state.low[: len(x)])
        if reduced(system.comm, moved, MPI.MAX) or self._yardstick is None:
            self._yardstick = None
            system.evaluate(x, self._solve)
            self._yardstick = yardstick = Yardstick(system)
            self._error = yardstick.error(yardstick.residual)
            if self._solve != Solve.EXACT and self._error <= self.snes.rtol:
                self._solve, self._yardstick = Solve.EXACT, None
                return self._evaluate(x)
        return self._yardstick

    def _linear_goal(self, error: float) -> float:
        """Solve about as well as the Newton step can be trusted."""
        final = 0.5 * self.snes.rtol
        if self.system.law.is_linear:
            return final
        error = min(error, 1.0)
        return max(final, error * min(P("ETA", 0.05), P("C", 1.0) * error))

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        try:
            residual.array[:] = self._evaluate(x.array_r).residual
        except ConvergenceError as error:
            self._failure = str(error)
            residual.set(np.inf)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        yardstick = self._evaluate(x.array_r)
        self.system.keep_cells()
        self.system.assemble()
        self.krylov.prepare(yardstick, self._linear_goal(self._error))

    def _carry(self, snes: PETSc.SNES, iteration: int) -> None:
        self._evaluate(self._x.array_r)
        self.system.state.carry()
        self._x.array[:] = self.system.state.low[: self.system.numbering.num_owned]

    def _shorten_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        system, start, direction = self.system, x.array_r.copy(), step.array_r.copy()

        def slope() -> float:
            return float(reduced(system.comm, system.sums[:, RESIDUAL] @ direction))

        first_slope = slope()
        was = self._solve
        self._solve = (
            Solve[P("MODE", "RELAXED")]
            if self._error > P("SW", 0.0) and not system.law.has_linear_G
            else Solve.EXACT
        )
        guided = (
            first_slope > 0
            and was == self._solve == Solve.EXACT
            and not system.law.is_linear
            and self._error > 0
        )

        def remaining(length: float) -> float:
            self._yardstick = None
            self._evaluate(start - length * direction)
            return slope() / first_slope if guided and self._error > self.snes.rtol else 0.0

        try:
            length = search_line(remaining, guided)
        except ConvergenceError as error:
            self._failure, length = str(error), 0.0
        if length != 1:
            log(system.comm, logging.INFO, "  shortened to %.3g", length)
        step.array[:] = length * direction
        return length != 1

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if self._failure:
            return _Reason.DIVERGED_FUNCTION_DOMAIN
        yardstick = self._evaluate(snes.getSolution().array_r)
        errors = self._errors
        errors.append(self._error)
        message = "Newton step %d: error %.2e after %d linear iterations"
        log(
            self.system.comm,
            logging.INFO,
            message,
            self.krylov.solves,
            errors[-1],
            self.krylov.iterations,
        )
        if self._solve == Solve.EXACT:
            if errors[-1] <= snes.rtol:
                return _Reason.CONVERGED_FNORM_RELATIVE
            if norms[2] < snes.atol:
                return _Reason.CONVERGED_FNORM_ABS
            stalled = len(errors) > 3 and errors[-1] > 0.5 * min(errors[:-2])
            if stalled and yardstick.error(yardstick.residual, noise_factor=1e3) <= snes.rtol:
                return _Reason.CONVERGED_FNORM_RELATIVE
        return _Reason.ITERATING

    def _explain(self) -> str:
        snes = self.snes
        reached = f"error {self._errors[-1]:.2e}, wanted {snes.rtol:.2e}" if self._errors else ""
        message = f"Newton's method failed after {self.krylov.solves} steps ({reached})"
        if (reason := snes.ksp.getConvergedReason()) < 0:
            return (
                f"{message}: the linear solver reported {_name(PETSc.KSP, reason)}. Check "
                'petsc_options, or try preconditioner="direct".'
            )
        return (
            f"{message}: SNES reported {_name(PETSc.SNES, snes.getConvergedReason())}. Check that G "
            'and R are monotone; then raise rtol or "snes_max_it", or give an initial_pressure.'
        )


def _name(solver: type, reason: int) -> str:
    names = vars(solver.ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
