"""The problem that a user states, wired to the stages that solve it."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from petsc4py import PETSc

from dolfinx.mesh import Mesh

from dolfinx_hybrid.condensation.data import DataReader
from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.kernel import Kernel
from dolfinx_hybrid.kernels.law import Elimination, Law, Storage
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.solution import Solution
from dolfinx_hybrid.solvers import preconditioners
from dolfinx_hybrid.solvers.driver import Driver
from dolfinx_hybrid.solvers.newton import Newton
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.spaces import Spaces


class HybridProblem:
    """The problem `G(u, p) + grad p = 0`, `R(p) + div u = f`. Construction is collective.

    Args:
        mesh: Of triangles, tetrahedra, quadrilaterals or hexahedra; it may be a surface in 3D.
        G: Takes the flux and the pressure, and returns a UFL vector. Strictly monotone in u.
        R: Takes the pressure, and returns a UFL scalar. Monotone. None means zero.
        f: The source: a number, Constant, Function or UFL expression. None means zero.
        bcs: `PressureBC`, `FluxBC` and `RateBC`. Boundary facets that none names are closed.
        elimination: What each cell solves for: "auto", "flux", "nested" or "coupled".
        preconditioner: "auto", "gamg", "vertex", "cell", "direct", or a `multigrid.Hierarchy`.
        rtol: The jumps in flux that may remain, relative to the fluxes.
        quadrature_degree: Of all integrals, on cells and on facets. At least 2.
        petsc_options_prefix: Of this problem's options on the command line.
        petsc_options: Options for the SNES and all below it, without the prefix.
        jit_options: DOLFINx's, such as "cache_dir", and "compiler", "flags" and "lanes".

    Attributes:
        mesh: The mesh.
        spaces: The DOLFINx spaces of flux, pressure and multiplier.
    """

    _system: CondensedSystem
    _driver: Driver
    _fields: Fields

    def __init__(
        self,
        mesh: Mesh,
        G: Callable[[Any, Any], Any],
        R: Callable[[Any], Any] | None = None,
        f: Any = None,
        *,
        bcs: Iterable[Condition] = (),
        elimination: str = "auto",
        preconditioner: Any = "auto",
        rtol: float = 1e-8,
        quadrature_degree: int = 2,
        petsc_options_prefix: str = "hybrid_",
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        _check_choice("elimination", elimination, ["auto", "flux", "nested", "coupled"])
        options = Options(petsc_options_prefix, petsc_options)
        preconditioner = _choose_preconditioner(preconditioner, options)
        if not (isinstance(rtol, Real) and 0 < rtol < 1):
            raise ValueError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
        if not (isinstance(quadrature_degree, Integral) and quadrature_degree >= 2):
            raise ValueError(
                f"quadrature_degree must be an integer of at least 2, not {quadrature_degree!r}: "
                "a lower one cannot integrate the product of two fluxes."
            )
        bcs = [bcs] if isinstance(bcs, Condition) else list(bcs)

        with timed("SetUp"):
            grid = Grid(mesh)
            law = Law(mesh.ufl_domain(), G, R)
            chosen = _choose_elimination(elimination, law)
            tables = Tables(mesh.ufl_domain().ufl_coordinate_element(), int(quadrature_degree))
            numbering = Numbering(grid, bcs, with_cells=chosen == Elimination.FLUX)
            compiler = Compiler(grid.comm, jit_options)
            kernel = Kernel(law, chosen, tables, compiler)
            reader = DataReader(grid, numbering, tables, compiler, law, f, bcs)
            self._system = CondensedSystem(grid, numbering, law, kernel, Sparse(compiler))
            newton = Newton(self._system, options, preconditioner, rtol)
            self._driver = Driver(newton, reader, needs_strict_storage=elimination == "nested")
            self.mesh: Mesh = mesh
            self.spaces: Spaces = Spaces(mesh)
            self._fields = Fields(grid, numbering, tables, self.spaces)

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc SNES. It works for as long as this problem lives."""
        return self._driver.newton.snes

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
        state = self._driver.solve(initial_pressure)
        with timed("Recover"):
            self._fields.update(self._system, state)
        krylov = self._driver.newton.krylov
        return Solution(self._fields, krylov.solves, krylov.iterations)


def _check_choice(name: str, value: Any, valid: list[str]) -> None:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. Valid are: {', '.join(map(repr, valid))}.")


def _choose_preconditioner(choice: Any, options: Options) -> preconditioners.Preconditioner:
    if not isinstance(choice, preconditioners.Preconditioner):
        _check_choice("preconditioner", choice, list(preconditioners.BY_NAME))
        if choice == "auto" and options.chosen("pc_gamg_", "mg_levels_", "mg_coarse_"):
            choice = "gamg"  # the one that those options describe
        choice = preconditioners.BY_NAME[choice]()
    return preconditioners.Preconditioner() if options.chosen("pc_type") else choice


def _choose_elimination(name: str, law: Law) -> Elimination:
    if name == "auto":
        return Elimination.NESTED if law.storage == Storage.ROOT else Elimination.COUPLED
    if name == "nested" and not law.has_storage:
        raise ValueError(
            'elimination="nested" inverts R, which must be strictly increasing, but R is zero or '
            'does not depend on p. Use "auto" or "coupled".'
        )
    return Elimination[name.upper()]
