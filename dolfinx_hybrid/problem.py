"""The problem that a user states, with its last good solution."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx.mesh import Mesh

from dolfinx_hybrid.adjoint.inputs import Copies
from dolfinx_hybrid.adjoint.steady import SteadyGradient
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.model import Model
from dolfinx_hybrid.solution import Solution
from dolfinx_hybrid.spaces import Spaces


class HybridProblem:
    """The problem `G(u, p) + grad p = 0`, `R(p) + div u = f`. Construction is collective.

    Args:
        mesh: Of triangles, tetrahedra, quadrilaterals or hexahedra; it may be a surface in 3D.
        G: Takes the flux and the pressure, and returns a UFL vector. Strictly monotone in u.
        R: Takes the pressure, and returns a UFL scalar. Monotone. None means zero.
        f: The source: a number, Constant, Function or UFL expression. None means zero.
        degree: 1, 2 or 3, of the RT flux as Basix counts. Pressure and multiplier have one less.
        thickness: Of a 2D mesh, like f in kind; `2 * pi * x[0]` makes it axisymmetric. Laws and
            data stay per true volume and area, and the solution's u is flux times thickness.
        bcs: Boundary conditions and wells. Boundary facets that none names are closed.
        mobility: Takes the pressure, and returns a positive UFL scalar, such as a relative
            permeability. G then gets `u / mobility`, from the pressures on the cell's facets.
        elimination: What each cell solves for: "auto", "flux", "nested" or "coupled".
        preconditioner: "auto", "gamg", "vertex", "cell", "direct", or a `multigrid.Hierarchy`.
        rtol: The jumps in flux that may remain, relative to the fluxes.
        quadrature_degree: Of all integrals, on cells and on facets. At least, and by default,
            twice the degree.
        petsc_options_prefix: Of this problem's options on the command line.
        petsc_options: Options for the SNES and all below it, without the prefix.
        jit_options: DOLFINx's, such as "cache_dir", and "compiler", "flags" and "lanes".

    Attributes:
        mesh: The mesh.
        spaces: The DOLFINx spaces of flux, pressure and multiplier.
    """

    def __init__(
        self,
        mesh: Mesh,
        G: Callable[[Any, Any], Any],
        R: Callable[[Any], Any] | None = None,
        f: Any = None,
        *,
        degree: int = 1,
        thickness: Any = None,
        bcs: Iterable[Condition] = (),
        mobility: Callable[[Any], Any] | None = None,
        elimination: str = "auto",
        preconditioner: Any = "auto",
        rtol: float = 1e-8,
        quadrature_degree: int | None = None,
        petsc_options_prefix: str = "hybrid_",
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._model = Model(
            mesh,
            G,
            R,
            f,
            degree=degree,
            thickness=thickness,
            bcs=bcs,
            mobility=mobility,
            elimination=elimination,
            preconditioner=preconditioner,
            rtol=rtol,
            quadrature_degree=quadrature_degree,
            petsc_options_prefix=petsc_options_prefix,
            petsc_options=petsc_options,
            jit_options=jit_options,
        )
        self.mesh: Mesh = mesh
        self.spaces: Spaces = Spaces(mesh, int(degree))
        self._fields = Fields(self._model.discretisation, self.spaces)
        self._gradient = SteadyGradient(self._model, self._fields)
        self._state: State | None = None
        self._solved_for: Copies | None = None

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc SNES. It works for as long as this problem lives."""
        return self._model.solver.newton.snes

    def solve(self, initial_pressure: Any = None) -> Solution:
        """Solve with the current values of all coefficients and boundary data. Collective.

        Nothing is compiled again. After an error the last good solution is untouched.

        Args:
            initial_pressure: A number, Constant, Function or UFL expression to start from.
                By default the solve starts from the last solution.

        Raises:
            ConvergenceError: A cell or Newton's method failed.
            IllPosedError: A piece of the domain cannot balance its mass.
            ValueError: Some data are NaN or infinite.
        """
        model, start = self._model, self._state
        data = model.read()
        if initial_pressure is not None:
            start = model.state_at(data, initial_pressure)
        result = model.solve(data, start)
        self._state, self._solved_for = result.state, self._gradient.inputs.copy(self._solved_for)
        self._fields.update(result)
        return Solution(self._fields, result.newton_iterations, result.linear_iterations)

    def gradient(self, functional: Any, controls: Any, *, rtol: float | None = None) -> list[Any]:
        """The exact derivatives of a functional of the last solution, by one linear solve.

        Collective.

        Args:
            functional: A UFL form in the solution's `u`, `p`, `multiplier` and the controls. Or a
                function that takes the solution, and computes a number with NumPy from its
                `outflow`, `well_pressure`, `mean_pressure` and `pressure_at`. Or a list to sum.
            controls: Constants and Functions that the problem's laws and data hold.
            rtol: Of the linear solve. By default the problem's.

        Returns:
            For a Constant its derivative, a float or an array. For a Function, a Function that
            holds the derivative by each of its coefficients.

        Raises:
            ValueError: The data have changed since the last solve, or a control is not used.
            ConvergenceError: The linear solve failed.
        """
        return self._gradient(functional, controls, self._solved_for, rtol)
