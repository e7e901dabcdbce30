"""Newton's method for the nonconforming equation, by PETSc's SNES."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.pieces import Pieces
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.errors import ConvergenceError, check_rtol, petsc_message
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.nonconforming.cells import CellLaw, compile_at
from dolfinx_hybrid.nonconforming.equation import Equation
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.spaces import Spaces

_DEFAULTS = {
    "snes_max_it": 100,
    # The equation minimises a convex energy, so search on its slope.
    "snes_linesearch_type": "bisection",
    "snes_linesearch_rtol": 0.1,
    "snes_linesearch_atol": 0,
    "snes_linesearch_ltol": 1e-12,
}
_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}


@dataclass(frozen=True, eq=False)
class NonconformingSolution:
    """The result of `NonconformingProblem.solve`. Later solves leave its Functions alone.

    Attributes:
        psi: In Crouzeix-Raviart plus bubbles. Its unknown on a facet is its mean there, which is
            the hybrid method's multiplier.
        u: The flux `-P G^-1(grad psi)`, in broken RT0.
        p: The cell means of psi, in DG0.
        newton_iterations: How many linear systems the solve took.
    """

    psi: fem.Function
    u: fem.Function
    p: fem.Function
    newton_iterations: int


class NonconformingProblem:
    """The problem of `HybridProblem` as one equation for psi. Construction is collective.

    It shares neither kernel nor solver with `HybridProblem`, and is much slower: it is for study
    and for checking.

    Args:
        mesh: Of straight-sided triangles or tetrahedra.
        G: As for `HybridProblem`, but it must not depend on p.
        R: Monotone, with a finite slope at every iterate. None means zero.
        f: The source: a number, Constant, Function or UFL expression. None means zero.
        degree: Must be 1.
        bcs: `PressureBC` and `FluxBC`. Without R, each piece of the domain needs a `PressureBC`.
        rtol: The largest residual that may remain, relative to the largest flux or source.
        quadrature_degree: Of the integrals of G, R and the data.
        petsc_options_prefix: Of this problem's options on the command line.
        petsc_options: For the SNES and all below it. The default linear solver is MUMPS.
        jit_options: As for `HybridProblem`.
    """

    def __init__(
        self,
        mesh: Mesh,
        G: Callable[[Any, Any], Any],
        R: Callable[[Any], Any] | None = None,
        f: Any = None,
        *,
        degree: int = 1,
        bcs: Iterable[Condition] = (),
        rtol: float = 1e-8,
        quadrature_degree: int = 2,
        petsc_options_prefix: str = "nonconforming_",
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        if degree != 1:
            raise ValueError("NonconformingProblem needs degree=1. Use HybridProblem.")
        check_rtol(rtol)
        bcs = [bcs] if isinstance(bcs, Condition) else list(bcs)
        self._grid = grid = Grid(mesh)
        cell, order = mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree
        if cell not in ("triangle", "tetrahedron") or order != 1:
            raise ValueError(
                f"NonconformingProblem needs triangles or tetrahedra of degree 1, not {cell} "
                f"cells of degree {order}. Use HybridProblem and reconstruct_pressure()."
            )
        for bc in bcs:
            if isinstance(bc, Condition) and not bc.only_prescribes:
                kind = type(bc).__name__
                raise ValueError(f"NonconformingProblem takes no {kind}. Use HybridProblem.")
        self._compiler = compiler = Compiler(grid.comm, jit_options)
        self._law = CellLaw(grid, compiler, G, quadrature_degree)
        sparse = Sparse(compiler)
        numbering = Numbering(grid, sparse, self._law.tables, bcs, with_cells=False)
        if R is None and Pieces(grid, numbering, sparse).is_enclosed.any():
            raise ValueError(
                "Without R, NonconformingProblem needs a PressureBC on each piece of the domain. "
                "Add one, or use HybridProblem."
            )
        self._options = Options(petsc_options_prefix, petsc_options)
        self._options.set_defaults(_DEFAULTS | ({} if self._options.chosen("pc_type") else _DIRECT))
        placed = [(bc, numbering.place(index)) for index, bc in enumerate(bcs)]
        self._equation = Equation(self._law, compiler, R, f, placed)
        self._rtol, self._spaces = rtol, Spaces(mesh)

    def solve(self, initial_pressure: Any = None) -> NonconformingSolution:
        """Solve with the current values of all coefficients and boundary data. Collective.

        Args:
            initial_pressure: A number, Constant, Function or UFL expression to start from. By
                default, the middle of the range of the prescribed pressures.

        Raises:
            ConvergenceError: A cell or Newton's method failed.
        """
        equation, grid = self._equation, self._grid
        is_fixed, given = equation.read()
        psi = fem.Function(equation.psi.function_space, name="psi")
        if initial_pressure is not None:
            points = psi.function_space.element.interpolation_points
            name = "initial_pressure"
            psi.interpolate(compile_at(grid, self._compiler, initial_pressure, (), points, name))
        else:
            ends = [(sign * given).max(initial=-np.inf) for sign in (1, -1)]
            top, minus_bottom = reduced(grid.comm, ends, MPI.MAX)
            psi.x.array[:] = (top - minus_bottom) / 2 if np.isfinite(top) else 0.0
        psi.x.array[is_fixed] = given
        steps = self._run_newton(psi.x.array[: equation.num_owned])

        psi.x.array[:] = equation.psi.x.array
        p = equation.p.copy()
        p.name = "pressure"
        p.x.scatter_forward()
        u = self._law.as_function(equation.outflows, self._spaces.flux)
        return NonconformingSolution(psi, u, p, steps)

    def _run_newton(self, start: np.ndarray) -> int:
        """Leave the equation at its solution, and count the steps."""
        equation, rtol, reasons = self._equation, self._rtol, PETSc.SNES.ConvergedReason
        stalled: list[bool] = []

        def function(snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
            residual.array[:] = equation.residual(x.array_r)

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
            equation.residual(x.array_r)
            equation.assemble(matrix)

        def test(snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            equation.residual(snes.getSolution().array_r)
            if equation.error <= rtol:
                return reasons.CONVERGED_FNORM_RELATIVE
            # With no flow, or on a huge level, psi runs out of digits before the residual is small.
            stalled.append(iteration > 0 and snes.getSolutionUpdate().norm() <= 1e-14 * norms[0])
            return reasons.CONVERGED_SNORM_RELATIVE if all(stalled[-2:]) else reasons.ITERATING

        matrix, snes = equation.create_matrix(), PETSc.SNES().create(self._grid.comm)
        x, residual = matrix.createVecs()
        x.array[:] = start
        snes.setOptionsPrefix(self._options.prefix)
        matrix.setOptionsPrefix(self._options.prefix)
        snes.setFunction(function, residual)
        snes.setJacobian(jacobian, matrix)
        snes.setConvergenceTest(test)
        try:
            with self._options.in_database(self._grid.comm):
                snes.setFromOptions()
                snes.solve(None, x)
            if (reason := snes.getConvergedReason()) <= 0:
                name = next(name for name, value in vars(reasons).items() if value == reason)
                raise ConvergenceError(
                    f"Newton's method for psi failed after {snes.getIterationNumber()} steps "
                    f"(error {equation.error:.2e}, wanted {rtol:.2e}): SNES reported {name}. Check "
                    "that G and R are monotone; then raise rtol, or give an initial_pressure."
                )
            equation.residual(x.array_r)
            if steps := snes.getIterationNumber():
                self._options.warn_of_unused()
            return steps
        except PETSc.Error as error:
            if error.__cause__ is not None:  # raised by a callback
                raise error.__cause__ from None
            raise ConvergenceError(f"PETSc stopped the solve: {petsc_message(error)}.") from None
        finally:
            snes.destroy()
