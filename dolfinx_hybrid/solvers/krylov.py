"""The inexact linear solves."""

import weakref
from collections.abc import Callable

from petsc4py import PETSc

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.solvers.convergence import Yardstick
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.preconditioners import Preconditioner

# In place of a user's own `ksp_rtol`, this is a backstop: the error decides when to stop.
_BACKSTOP = 1e-30
_RESTART = 100
_TRUSTED = 0.2  # below this error, the size of the flow is about right
_GMRES_LIMIT = 1e-14  # unlike CG's, its residual does not fall below round-off


def weakly(method: Callable) -> Callable:
    """A callback that does not keep its object alive from inside PETSc."""
    reference = weakref.WeakMethod(method)

    def call(*arguments: object) -> object:
        if (alive := reference()) is None:
            raise ReferenceError("This solver's HybridProblem is gone. Keep a reference to it.")
        return alive(*arguments)

    return call


class Krylov:
    """Sets a KSP up, and stops it when the linearised problem's error has reached a goal.

    Attributes:
        iterations, solves: Counters, for the caller to reset.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        system: CondensedSystem,
        options: Options,
        preconditioner: Preconditioner,
    ) -> None:
        self.ksp, self._system, self._options = ksp, system, options
        self._preconditioner = preconditioner
        self.iterations = self.solves = 0
        self._yardstick: Yardstick | None = None
        self._first_yardstick: Yardstick | None = None
        self._built_on: int | None = None
        self._residual = system.matrix.createVecRight()
        ksp.setOperators(system.matrix)
        ksp.setType("preonly" if preconditioner.is_exact else "cg")
        ksp.setTolerances(rtol=_BACKSTOP, atol=0, divtol=1e30, max_it=10000)
        if not (preconditioner.is_exact or options.chosen("ksp_type")):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setPreSolve(weakly(self._before))
        ksp.setPostSolve(weakly(self._after))
        ksp.addConvergenceTest(weakly(self._test), prepend=True)
        self._attach()

    def prepare(self, yardstick: Yardstick, goal: float, remeasure: Callable | None = None) -> None:
        """Call after each assembly.

        Args:
            yardstick: Measures the linear residual.
            goal: The error at which to stop.
            remeasure: Gives the yardstick after a step, where the present one means little.
        """
        self._yardstick, self._goal = yardstick, goal
        self._remeasure = remeasure if yardstick.error > _TRUSTED**2 else None
        ksp, system, preconditioner = self.ksp, self._system, self._preconditioner
        if (
            not system.is_symmetric
            and ksp.getType() == "cg"
            and not self._options.chosen("ksp_type")
        ):
            ksp.setType("gmres")
            ksp.setGMRESRestart(_RESTART)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setFromOptions()
        with timed("Precondition"):
            matrix = preconditioner.matrix(system)
            was_indefinite = ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_INDEFINITE_PC
            is_new = self._built_on not in (None, matrix.handle)
            if is_new or (was_indefinite and preconditioner.be_cautious()):
                self.start_afresh()
            ksp.setOperators(system.matrix, matrix)
            self._built_on = matrix.handle
            if preconditioner.reconsider(ksp.pc, system):
                ksp.pc.setType("none")
                self._is_attached = False
            if not self._is_attached:
                self._attach()
                ksp.pc.setFromOptions()
            preconditioner.update(ksp.pc, system)
            ksp.setUp()

    def _attach(self) -> None:
        self._preconditioner.attach(self.ksp.pc, self._system)
        self._options.set_defaults(self._preconditioner.options())
        self._is_attached = True

    def start_afresh(self) -> None:
        """Build the preconditioner anew for the next solve."""
        if self._preconditioner.options():  # else the PC is the user's own
            self.ksp.pc.setType("none")
        self._is_attached = False

    def forget(self) -> None:
        """Drop what `prepare` was given."""
        self._yardstick = self._first_yardstick = self._remeasure = None

    def _before(self, *_: object) -> None:
        timed("Solve").begin()

    def _after(self, ksp: PETSc.KSP, *_: object) -> None:
        timed("Solve").end()
        self.solves += 1
        self.iterations += ksp.getIterationNumber()
        self._preconditioner.record(ksp.getIterationNumber())

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if self._yardstick is None or ksp.rtol != _BACKSTOP:
            return reasons.ITERATING
        if iteration == 0:
            self._first_norm, self._first_yardstick = norm, self._yardstick
            error = self._yardstick.measure(ksp.getRhs().array_r)
            self._look_at = 0.005 * norm if self._remeasure else self._next_look(norm, error)
            return reasons.ITERATING
        if ksp.getType() != "cg" and norm <= _GMRES_LIMIT * self._first_norm:
            return reasons.CONVERGED_RTOL
        if iteration >= self._preconditioner.patience:
            return reasons.CONVERGED_ITS
        if not norm <= self._look_at:
            return reasons.ITERATING
        residual = ksp.buildResidual(self._residual).array_r
        error = self._yardstick.measure(residual)
        if self._remeasure and (error <= self._goal or self._yardstick is self._first_yardstick):
            before, self._yardstick = self._yardstick, self._remeasure(ksp.buildSolution().array_r)
            error = self._yardstick.measure(residual)
            is_shrinking = error > 0 and self._yardstick.flow < 0.5 * before.flow
            if is_shrinking and self._system.start_may_mislead:  # what is left may be error too
                self._look_at = 0.01 * norm
                return reasons.ITERATING
            if error < _TRUSTED:
                self._remeasure = None
        if error <= self._goal:
            return reasons.CONVERGED_RTOL
        self._look_at = self._next_look(norm, error)
        return reasons.ITERATING

    def _next_look(self, norm: float, error: float) -> float:
        """The residual norm at which to measure again: early, as the error may fall faster."""
        return norm * min(max(30 * self._goal / (error + 1e-300), 1e-4), 1)
