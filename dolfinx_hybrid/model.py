"""Wires the stages together."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

from dolfinx.mesh import Mesh

from dolfinx_hybrid.condensation.data import Data, DataReader
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.failures import describe_blocking
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.errors import check_rtol, on_all_ranks
from dolfinx_hybrid.events import timed, warn
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.kernel import Point
from dolfinx_hybrid.kernels.law import Elimination, Law, Storage
from dolfinx_hybrid.kernels.tables import MAX_DEGREE, Tables
from dolfinx_hybrid.mesh.coefficients import require_finite
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.mesh.thickness import Thickness
from dolfinx_hybrid.solvers import preconditioners
from dolfinx_hybrid.solvers.imbalance import DiscretisationError
from dolfinx_hybrid.solvers.levels import Levels
from dolfinx_hybrid.solvers.newton import Newton
from dolfinx_hybrid.solvers.options import Options
from dolfinx_hybrid.solvers.result import Result
from dolfinx_hybrid.solvers.solver import Request, Solver
from dolfinx_hybrid.solvers.start import state_at_rest


class Model:
    """The stages of a solve, for `HybridProblem` and `Transient`. Collective throughout.

    It takes the arguments of `HybridProblem`, and keeps no solution.
    """

    discretisation: Discretisation
    reader: DataReader
    solver: Solver
    _has_solved: bool
    _warns_of_blocking: bool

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
        _check_choice("elimination", elimination, ["auto", "flux", "nested", "coupled"])
        self._options = options = Options(petsc_options_prefix, petsc_options)
        preconditioner = _choose_preconditioner(preconditioner, options)
        check_rtol(rtol)
        degree, quadrature_degree = _check_degrees(degree, quadrature_degree)
        self._has_solved = False
        bcs = [bcs] if isinstance(bcs, Condition) else list(bcs)

        with timed("SetUp"):
            grid = Grid(mesh)
            tables = Tables(mesh.ufl_domain().ufl_coordinate_element(), quadrature_degree, degree)
            compiler = Compiler(grid.comm, jit_options)
            if thickness is not None:
                thickness = Thickness(grid, tables, compiler, thickness)
                G, R = thickness.resistance(G), thickness.storage(R)
            law = Law(mesh.ufl_domain(), G, R, mobility)
            chosen = _choose_elimination(elimination, law, degree)
            self.discretisation = d = Discretisation(
                grid, tables, compiler, law, chosen, bcs, thickness
            )
            self._warns_of_blocking = law.resistance_depends_on_p
            self.reader = DataReader(d, f)
            newton = Newton(d, options, preconditioner, rtol)
            levels = Levels(d, DiscretisationError(d, self.reader))
            self.solver = Solver(d, newton, levels, needs_strict_storage=elimination == "nested")

    def read(self) -> Data:
        """The current values of all coefficients and boundary data."""
        with timed("Data"):
            return self.reader.read()

    def state_at(self, data: Data, pressure: Any, name: str = "initial_pressure") -> State:
        """At rest, with the cells' pressures nearest to a number, Constant, Function or UFL."""
        grid, evaluate = self.discretisation.grid, self.reader.evaluator(pressure, name)
        with on_all_ranks(grid.comm):
            (values,) = evaluate(grid.cells)
            require_finite(grid, values, grid.cells, name)
        return state_at_rest(self.discretisation, data.project(values))

    def solve(self, data: Data, start: State | None, request: Request | None = None) -> Result:
        """Solve from a state, or from rest. See `Solver.solve`."""
        result = self.solver.solve(data, start, request or Request())
        if result.newton_iterations:
            self._options.warn_of_unused()
        self._warn_once(data, result)
        return result

    def _warn_once(self, data: Data, result: Result) -> None:
        """Of a problem that has a solution, but probably not the one that the user meant."""
        d, state = self.discretisation, result.state
        if not self._has_solved and result.system:
            self._has_solved = True
            cells, point = result.system.cells(), Point(state.high, state.low, state.cells)
            for advice in filter(None, [term.advice(cells, point) for term in d.terms]):
                warn(advice)
        if self._warns_of_blocking and (blocked := describe_blocking(d, data, state)):
            self._warns_of_blocking = False
            warn(blocked)


def _check_choice(name: str, value: Any, valid: list[str]) -> None:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. Valid are: {', '.join(map(repr, valid))}.")


def _check_degrees(degree: Any, quadrature_degree: Any) -> tuple[int, int]:
    if isinstance(degree, bool) or not (
        isinstance(degree, Integral) and 0 < int(degree) <= MAX_DEGREE
    ):
        raise ValueError(
            f"degree must be an integer from 1 to {MAX_DEGREE}, not {degree!r}. It counts as Basix "
            "does: 1 is the lowest-order Raviart-Thomas element, RT0."
        )
    least = 2 * int(degree)
    if quadrature_degree is None:
        return int(degree), least
    if not (isinstance(quadrature_degree, Integral) and int(quadrature_degree) >= least):
        raise ValueError(
            f"quadrature_degree must be an integer of at least {least}, not {quadrature_degree!r}: "
            f"a lower one cannot integrate the product of two fluxes of degree {degree}."
        )
    return int(degree), int(quadrature_degree)


def _choose_preconditioner(choice: Any, options: Options) -> preconditioners.Preconditioner:
    if not isinstance(choice, preconditioners.Preconditioner):
        _check_choice("preconditioner", choice, list(preconditioners.BY_NAME))
        if choice == "auto" and options.chosen("pc_gamg_", "mg_levels_", "mg_coarse_"):
            choice = "gamg"  # the one that those options describe
        choice = preconditioners.BY_NAME[choice]()
    return preconditioners.Preconditioner() if options.chosen("pc_type") else choice


def _choose_elimination(name: str, law: Law, degree: int) -> Elimination:
    if name == "auto":
        is_gas = law.storage == Storage.ROOT and degree == 1
        return Elimination.NESTED if is_gas else Elimination.COUPLED
    if name == "nested" and not law.has_storage:
        raise ValueError(
            'elimination="nested" inverts R, which must be strictly increasing, but R is zero or '
            'does not depend on p. Use "auto" or "coupled".'
        )
    return Elimination[name.upper()]
