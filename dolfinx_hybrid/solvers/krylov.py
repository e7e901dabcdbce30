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
        self._own_type = "preonly" if preconditioner.is_exact else "cg"
        self._residual = system.matrix.createVecRight()
        ksp.setOperators(system.matrix)
        ksp.setType(self._own_type)
        ksp.setGMRESRestart(100)
        ksp.setTolerances(rtol=_BACKSTOP, atol=0, divtol=1e30, max_it=10000)
        if not (preconditioner.is_exact or options.chosen("ksp_type")):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setPreSolve(weakly(self._before))
        ksp.setPostSolve(weakly(self._after))
        ksp.addConvergenceTest(weakly(self._test), prepend=True)
        options.set_defaults(preconditioner.options())
        preconditioner.attach(ksp.pc, system)

    def prepare(self, yardstick: Yardstick, goal: float, remeasure: Callable | None = None) -> None:
        """Call after each assembly.

        Args:
            yardstick: Measures the linear residual.
            goal: The error at which to stop.
            remeasure: Gives the yardstick after a step, where the present one means little.
        """
        self._yardstick, self._goal, self._remeasure = yardstick, goal, remeasure
        ksp = self.ksp
        ksp.setOperators(self._system.matrix)
        if ksp.getType() == self._own_type == "cg" and not self._system.is_symmetric:
            if not self._options.chosen("ksp_type"):
                self._own_type = "gmres"
                ksp.setType("gmres")
                ksp.setGMRESRestart(100)
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
                ksp.setFromOptions()
        with timed("Precondition"):
            if self._preconditioner.reconsider(ksp.pc, self._system):
                ksp.pc.setType("none")
                self._options.set_defaults(self._preconditioner.options())
                self._preconditioner.attach(ksp.pc, self._system)
                ksp.pc.setFromOptions()
            self._preconditioner.update(ksp.pc, self._system)
            ksp.setUp()

    def forget(self) -> None:
        """Drop what `prepare` was given."""
        self._yardstick = self._remeasure = None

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
            self._first_norm, self._looks = norm, 0
            reduction = self._goal / max(self._yardstick.error, 1e-300)
            self._look_at = norm * min(max(reduction, 1e-4), 0.5)
            return reasons.ITERATING
        if ksp.getType() != "cg" and norm <= _GMRES_LIMIT * self._first_norm:
            return reasons.CONVERGED_RTOL
        if iteration >= self._preconditioner.patience:
            return reasons.CONVERGED_ITS
        if not norm <= self._look_at:
            return reasons.ITERATING
        residual = ksp.buildResidual(self._residual).array_r
        error = self._yardstick.measure(residual)
        if self._remeasure and (error <= self._goal or self._looks == 0):
            self._yardstick = self._remeasure(ksp.buildSolution().array_r)
            error = self._yardstick.measure(residual)
        self._looks += 1
        if error <= self._goal:
            return reasons.CONVERGED_RTOL
        self._look_at = norm * max(self._goal / error, 1e-4)
        return reasons.ITERATING
