"""The choice between CG and GMRES."""

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners import Layout
from dolfinx_hybrid.solvers.preconditioners.cycle import Cycle

_RESTART = 100
_SAMPLE = 1024
_SLIGHT_SKEW = 1e-3  # of a cell's matrix, on average
_PATIENCE, _PER_DIGIT = 15, 8  # iterations
# With these the user expects GMRES, or no solve is cut short.
_TUNED = ("ksp_gmres_", "pc_type", "ksp_rtol", "snes_ksp_ew", "snes_lag_")


class KrylovMethod:
    """CG gives way to GMRES, for good, when the Jacobian is unsymmetric. Collective throughout.

    The weight of a gas makes it only slightly so. CG then needs as many iterations, at two thirds
    of the cost. On a large system it is therefore kept for as long as it converges briskly.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._is_on_trial = self._has_failed = False

    def choose(self, ksp: PETSc.KSP, operator: Operator, is_assembled: bool) -> None:
        """Set the KSP's type for this Jacobian, unless the user has."""
        if self._is_on_trial and ksp.getConvergedReason() < 0:
            self._has_failed = True
            ksp.setConvergedReason(0)  # the preconditioner is not to blame
        self._is_on_trial = False
        if ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_BREAKDOWN:
            # GMRES's basis has lost its orthogonality. A second pass keeps it, at a cost.
            self._layout.options.keep_default("ksp_gmres_cgs_refinement_type", "refine_ifneeded")
            ksp.setFromOptions()
        if ksp.getType() != "cg" or self._layout.options.chosen("ksp_type"):
            return
        if is_assembled and operator.is_symmetric:
            return
        is_large = Cycle.suits(self._layout)
        is_tuned = self._layout.options.chosen(*_TUNED)
        if is_assembled and is_large and not (is_tuned or self._has_failed):
            self._is_on_trial = self._skew(operator) < _SLIGHT_SKEW
        if not self._is_on_trial:
            # Round-off makes a cycle in single precision slightly nonlinear.
            ksp.setType("fgmres" if is_large else "gmres")
            ksp.setGMRESRestart(_RESTART)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setFromOptions()

    def gives_up(self, ksp: PETSc.KSP, iteration: int, fall: float) -> bool:
        """Whether to cut a solve short and `choose` again, given its relative residual."""
        if self._is_on_trial and iteration >= _PATIENCE:
            self._has_failed = not fall < 10 ** ((_PATIENCE - iteration) / _PER_DIGIT)
            if self._has_failed and not fall < 1:
                ksp.getSolution().zeroEntries()
        return self._is_on_trial and self._has_failed

    def _skew(self, operator: Operator) -> float:
        cells = operator.cells[:: len(operator.cells) // _SAMPLE + 1]
        roots = np.sqrt(np.abs(np.einsum("cii->ci", cells))) + 1e-150
        skew = np.abs(cells - cells.swapaxes(1, 2)) / (roots[:, :, None] * roots[:, None])
        total, count = reduced(self._layout.grid.comm, [skew.max(axis=(1, 2)).sum(), len(cells)])
        return total / count
