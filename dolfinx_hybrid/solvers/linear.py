"""The inexact linear solves."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.solvers.callbacks import weakly
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.krylov import KrylovMethod
from dolfinx_hybrid.solvers.preconditioners import Layout, Preconditioner

_Reason = PETSc.KSP.ConvergedReason
_TRUSTED = 0.2  # below this error, the size of the flow is about right
_CG_LIMIT, _GMRES_LIMIT = 1e-30, 1e-14  # unlike CG's, GMRES's residual stops at round-off


class StoppingTest:
    """Stops one linear solve when the linearised problem's error has reached a goal.

    Args:
        norm: Measures the linear residual.
        goal: The error at which to stop.
        renew: Gives the norm after a step, for a start at which the flow has a wrong size.
        may_vanish: Whether that flow may be far too large, as when there is none.
    """

    def __init__(
        self,
        norm: ErrorNorm,
        goal: float,
        renew: Callable[[np.ndarray], ErrorNorm] | None = None,
        may_vanish: bool = False,
    ) -> None:
        self._norm, self._goal, self._may_vanish = norm, goal, may_vanish
        self._renew = renew if norm.error > _TRUSTED**2 else None
        self._is_renewed = False

    def __call__(self, ksp: PETSc.KSP, iteration: int, size: float, work: PETSc.Vec) -> int:
        """The KSP's reason, given its own residual norm. Collective."""
        if iteration == 0:
            self._first_size, error = size, self._norm(ksp.getRhs().array_r)
            self._check_at = 0.005 * size if self._renew else self._next_check(size, error)
            return _Reason.ITERATING
        if size <= (_CG_LIMIT if ksp.getType() == "cg" else _GMRES_LIMIT) * self._first_size:
            return _Reason.CONVERGED_RTOL
        if not size <= self._check_at:
            return _Reason.ITERATING
        residual = ksp.buildResidual(work).array_r
        error = self._norm(residual)
        if self._renew and (error <= self._goal or not self._is_renewed):
            flow, self._is_renewed = self._norm.flow, True
            self._norm = self._renew(ksp.buildSolution().array_r)
            error = self._norm(residual)
            if self._may_vanish and error > 0 and self._norm.flow < 0.5 * flow:
                self._check_at = 0.01 * size  # the flow that is left may be error too
                return _Reason.ITERATING
            if error < _TRUSTED:
                self._renew = None
        if error <= self._goal:
            return _Reason.CONVERGED_RTOL
        self._check_at = self._next_check(size, error)
        return _Reason.ITERATING

    def _next_check(self, size: float, error: float) -> float:
        """The residual norm at which to measure again: early, as the error may fall faster."""
        return size * min(max(30 * self._goal / (error + 1e-300), 1e-4), 1)


class LinearSolver:
    """Sets up a KSP and its preconditioner for each Jacobian. All methods are collective."""

    def __init__(
        self, ksp: PETSc.KSP, matrix: PETSc.Mat, layout: Layout, preconditioner: Preconditioner
    ) -> None:
        self.ksp, self._layout, self._options = ksp, layout, layout.options
        self._preconditioner, self._method = preconditioner, KrylovMethod(layout)
        self._test: StoppingTest | None = None
        self._built_on: PETSc.Mat | None = None
        self._is_attached = False
        self._is_lagged = self._options.chosen("snes_lag_")  # so a cut-short solve gains nothing
        self._work = matrix.createVecRight()
        ksp.setOperators(matrix)
        ksp.setType("preonly" if preconditioner.is_exact else "cg")
        ksp.setTolerances(rtol=0, atol=0, divtol=1e30, max_it=10000)
        if not (preconditioner.is_exact or self._options.chosen("ksp_type")):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.addConvergenceTest(weakly(self._converged), prepend=True)
        self._attach()

    def stop_by(self, test: StoppingTest | None) -> None:
        """For the next solve. With None, only the KSP's own tolerances stop it."""
        self._test = test

    def prepare(self, operator: Operator, matrix: PETSc.Mat, may_lag: bool = False) -> PETSc.Mat:
        """Set up to solve with `matrix`, and return the one that the preconditioner is built on.

        Args:
            operator: The Jacobian.
            matrix: Its assembled matrix, or PETSc's matrix-free one.
            may_lag: Whether to leave an existing preconditioner as it is.
        """
        ksp, preconditioner = self.ksp, self._preconditioner
        self._method.choose(ksp, operator, is_assembled=matrix.handle == operator.matrix.handle)
        if may_lag and self._is_attached and self._built_on is not None:
            return self._built_on
        with timed("Precondition"):
            if preconditioner.reconsider(ksp, self._layout, operator):
                ksp.pc.setType("none")
                self._is_attached = False
            if not self._is_attached:
                self._attach()
                ksp.pc.setFromOptions()
            self._built_on = preconditioner.update(ksp.pc, operator)
            ksp.setOperators(matrix, self._built_on)
            ksp.pc.setReusePreconditioner(False)
            ksp.setUp()
        return self._built_on

    def _attach(self) -> None:
        self._preconditioner.attach(self.ksp.pc, self._layout)
        self._options.set_defaults(self._preconditioner.options())
        self._is_attached = True

    def recover(self, error: BaseException) -> None:
        """After an exception, take a new PC: the old one still counts that solve as unfinished."""
        if isinstance(error, PETSc.Error):
            # A multigrid cycle that failed still points to the KSP's vectors. Destroying it would
            # free them a second time, so it is kept for good.
            self.ksp.pc.incRef()
        self._renew()

    def renew_if_failed(self) -> None:
        """Take a new PC if its factorisation met a singular matrix, as it would fail again."""
        if anywhere(self._layout.grid.comm, self.ksp.pc.getFailedReason() != 0):
            self._renew()

    def _renew(self) -> None:
        old, new = self.ksp.pc, PETSc.PC().create(self._layout.grid.comm)
        new.setOptionsPrefix(old.getOptionsPrefix())
        if not self._preconditioner.options() and old.getType():  # the user's own
            new.setType(old.getType())
        self.ksp.setPC(new)
        self._is_attached = False

    def _converged(self, ksp: PETSc.KSP, iteration: int, size: float) -> int:
        if self._test is None:
            return _Reason.ITERATING
        if iteration == 0:
            self._first_size = self._least_size = size
        self._least_size = min(self._least_size, size)
        reason = self._test(ksp, iteration, size, self._work)
        if reason != _Reason.ITERATING or self._is_lagged:
            return reason
        fall, best_fall = np.divide([size, self._least_size], self._first_size or 1)
        gives_up = self._method.gives_up(ksp, iteration, fall)
        gives_up = gives_up or self._preconditioner.gives_up(iteration, best_fall)
        return _Reason.CONVERGED_ITS if gives_up else reason
