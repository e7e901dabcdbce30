"""The implicit equation of a stage, and all else that time stepping asks of the solver."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.storage import storage_slope, stored
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.conditions.derivatives import Graphs
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.kernels.calling import call_law, is_law
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.mesh.boundary import project_on_facets
from dolfinx_hybrid.mesh.coefficients import lower_scalar, require_finite
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.model import Model
from dolfinx_hybrid.solution import Solution
from dolfinx_hybrid.solvers.result import Result
from dolfinx_hybrid.solvers.scales import Scales
from dolfinx_hybrid.solvers.solver import Request
from dolfinx_hybrid.solvers.start import pressures_beside, state_at_rest
from dolfinx_hybrid.spaces import Spaces
from dolfinx_hybrid.transient.records import Stage, TimeLevel
from dolfinx_hybrid.transient.signals import Parts, find_parts


class Equations:
    """`G(u, p) + grad p = 0`, `(storage(p) - known mass) / length + div u = f`.

    A subclass may check data and results, and show the user another pressure than the unknown p.
    Construction and all methods are collective, unless they only convert arrays.

    Attributes:
        bcs: As the user gave them.
        has_vacuum: Whether the storage is infinitely steep at p = 0, as that of a gas is.
        fields, solution: Show `shown_level`, the one last passed to `show`.
        clock, inverse_length: The data that it sets for each solve.
        references: DG0 Functions that were made from the initial state, and so are saved with it.
    """

    def __init__(
        self,
        mesh: Mesh,
        G: Callable[[Any, Any], Any],
        storage: Callable[[Any], Any],
        f: Any,
        bcs: Iterable[Condition],
        clock: fem.Constant | None,
        options: Mapping[str, Any],
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
        if not is_law(storage):
            raise TypeError("storage must be a callable, such as `lambda p: storativity * p`.")
        parameters = inspect.signature(Model).parameters.values()
        valid = [option.name for option in parameters if option.kind == option.KEYWORD_ONLY]
        if unknown := set(options) - set(valid):
            raise TypeError(f"Unknown options {sorted(unknown)}. Valid are: {', '.join(valid)}.")
        self.bcs = [bcs] if isinstance(bcs, Condition) else list(bcs)
        self.references: dict[str, fem.Function] = {}
        self.clock, self._x = clock, mesh.geometry.x.copy()
        self.inverse_length = inverse = fem.Function(fem.functionspace(mesh, ("DG", 0)))

        def R(p: Any) -> Any:
            return inverse * call_law(storage, "storage(p)", (), p)

        self.model = Model(mesh, G, R, f, bcs=list(map(self.restated, self.bcs)), **options)
        self.discretisation = d = self.model.discretisation
        self.grid, self.comm, self.pieces = d.grid, d.comm, d.pieces
        self.spaces = Spaces(mesh, d.tables.flux_degree)
        self.fields = Fields(d, self.spaces)
        self.solution = Solution(self.fields, 0, 0)

    def restated(self, bc: Condition) -> Condition:
        """The condition for the unknown p."""
        return bc

    def to_unknown(self, pressure: Any) -> Any:
        """From the user's pressure to p."""
        return pressure

    def to_pressure(self, p: Any) -> Any:
        """The inverse of `to_unknown`."""
        return p

    def shown(self, p: Any) -> Any:
        """The pressure that the user reads."""
        return p

    def check(self, stage: Stage, when: str) -> None:
        """Raise an IllPosedError if the solution is outside the model."""

    @property
    def rtol(self) -> float:
        """The user's."""
        return float(self.model.solver.newton.snes.rtol)

    @cached_property
    def timed_parts(self) -> Parts:
        """What depends on the clock in the laws, the source and the conditions."""
        d, source = self.discretisation, lower_scalar(self.model.reader.f, "f")
        graphs = [Graphs([*d.law.parameters]), Graphs([source])]
        graphs += [own for term in d.terms for own in term.graphs or ()]
        return find_parts(d, graphs if self.clock is not None else [], self.clock)

    def counts(self) -> np.ndarray:
        """Newton steps and Krylov iterations so far. Not collective."""
        return np.array(self.model.solver.counts)

    def read(self, length: Any = 1.0) -> Data:
        """The data now, with `R = storage / length`. That is a number, or an array over cells."""
        if anywhere(self.comm, not np.array_equal(self.grid.mesh.geometry.x, self._x)):
            raise ValueError("The mesh has moved. Move it before the flow is made.")
        self.write(self.inverse_length, 1 / length)
        return self.model.read()

    def data_at(self, time: float, length: float) -> Data:
        """Those that `solve` has read and checked before. The clock stays at this time."""
        self._set_clock(time)
        self.write(self.inverse_length, 1 / length)
        return self.model.read()

    def initial_level(self, time: float, pressure: Any) -> TimeLevel:
        """At rest, with the pressures nearest to this one, but for those that are prescribed."""
        d, pressures = self.discretisation, self.project(self.read(), pressure)
        self.initial_data = data = self.read()  # with the `references` that `project` has set
        law, state = d.law, self.at_rest(pressures, self._on_facets(pressure))
        state.high[d.numbering.prescribed] = data.prescribed
        near, nearer = (
            storage_slope(law, data, np.full_like(state.pressures, p)).sum(axis=0)
            for p in (1e-100, 1e-200)
        )
        self.has_vacuum = anywhere(self.comm, nearer > 2 * near)
        mass = stored(law, data, state.pressures)
        if anywhere(self.comm, ~np.isfinite(mass)):
            raise ValueError(
                "storage(initial_pressure) is NaN or infinite. Start inside its domain."
            )
        return TimeLevel(time, Result.of_state(self.discretisation, data, state), mass)

    def project(self, data: Data, pressure: Any) -> np.ndarray:
        """[pressure unknown, padded cell], from the user's initial pressure."""
        return self.model.state_at(self.for_projection(data), pressure).pressures

    def for_projection(self, data: Data) -> Data:
        """With the quadrature weights by which the initial pressure is projected.

        The true ones keep its mass. But in a fluid at rest, the discrete pressure is the projection
        on the reference cell. The two differ in a box that is no parallelepiped.
        """
        d = self.discretisation
        state = state_at_rest(d, np.ones((d.tables.num_pressures, len(d.grid.cells))))
        if not Scales(d, data, state).body_force() > 0:
            return data
        return replace(
            data, weights=np.outer(d.tables.weights / d.tables.weights.sum(), data.sizes)
        )

    def _on_facets(self, pressure: Any) -> np.ndarray | None:
        """[owned cell, multiplier], nearest to this pressure. None if that is constant in cells."""
        d, name = self.discretisation, "initial_pressure"
        unknown = self.to_unknown(as_expression(pressure, (), name))
        evaluate = self.model.reader.evaluator(unknown, name, d.tables.all_facet_points)
        with on_all_ranks(self.comm):
            (values,) = evaluate(d.grid.cells[: d.grid.num_cells])
            require_finite(d.grid, values, d.grid.cells[: d.grid.num_cells], name)
        if np.ndim(values) < 2:
            return None
        by_facet = np.split(values, d.tables.num_facets)
        return np.hstack([project_on_facets(d.tables, part) for part in by_facet])

    def at_rest(self, pressures: np.ndarray, on_facets: np.ndarray | None = None) -> State:
        """With these cell pressures. Each facet and well has the mean of what its cells give it.

        That is `on_facets` [owned cell, multiplier], and by default the cell's own pressure.
        """
        numbering = self.discretisation.numbering
        state = state_at_rest(self.discretisation, pressures)
        dofs, beside = pressures_beside(self.discretisation, state, on_facets)
        excess = beside - state.high[dofs]  # exactly zero if uniform
        total, count = (
            numbering.exchange.agree(np.bincount(dofs, weights, numbering.size).astype(float))
            for weights in (excess, None)
        )
        high = state.high + total / np.maximum(count, 1)
        high[numbering.tied] = high[numbering.leaders]
        return replace(state, high=high)

    def solve(
        self,
        time: float,
        length: Any,
        known: np.ndarray,
        guess: State,
        request: Request | None = None,
    ) -> Stage:
        """Solve with the data at `time`. An infinite `length` drops the storage from a cell."""
        is_steady, law = np.ndim(length) > 0 or length == np.inf, self.discretisation.law
        self._set_clock(time)
        try:
            data = self.read(length)
            mass_data, factor = (self.read(), 1.0) if is_steady else (data, length)
        finally:
            self._set_clock(self.shown_level.time)
        request = replace(request or Request(), own_source=data.source)
        result = self.model.solve(
            replace(data, source=data.source + known / length), guess, request
        )

        def mass_at(p: Any) -> np.ndarray:
            if np.ndim(p) == 0:
                return factor * mass_data.moments(law.stored(np.float64(p), mass_data.parameters))
            return factor * stored(law, mass_data, np.broadcast_to(p, known.shape))

        system = result.system
        light: dict = {"data": self.initial_data, "system": None}  # levels are kept for long
        evaluated = result.evaluated and replace(result.evaluated, **light)
        result = replace(result, evaluated=evaluated, **light)
        level = TimeLevel(time, result, mass_at(result.state.pressures))
        gross_flow = result.gross_flow + self.total(np.abs(data.source.sum(axis=0)))
        return Stage(level, data, self.total(data.source), gross_flow, mass_at, system)

    def sealed_pieces(self) -> np.ndarray:
        """For each piece, whether no condition is sure to fix its pressure level.

        A well with a rate does so only once it has reached its limit.
        """
        d, is_fixed, data = self.discretisation, np.zeros(self.pieces.count), self.initial_data
        for term, values in zip(d.terms, data.conditions, strict=True):
            if term.fixes_level:
                is_fixed[self.pieces.of_dof[values.slots]] = 1
        dofs = data.limits.dofs
        has_rate = np.isin(dofs, d.numbering.owned_wells) & np.isfinite(data.limits.outflow)
        is_fixed[self.pieces.of_dof[dofs[~has_rate]]] = 1
        return self.pieces.is_enclosed & (reduced(self.comm, is_fixed) == 0)

    def show(self, level: TimeLevel) -> None:
        """Put an accepted level into `solution`, and its time on the clock."""
        self.shown_level = level
        self._set_clock(level.time)
        self.fields.update(level.result)

    def own_condition(self, bc: Condition) -> Condition:
        """The solver's counterpart of one of the user's conditions. Not collective."""
        for given, own in zip(self.bcs, self.discretisation.bcs, strict=True):
            if given is bc:
                return own
        raise ValueError("Pass one of the objects in this flow's bcs, and not a copy of it.")

    def find_well(self, well: Any) -> Condition:
        """The solver's counterpart of a well, or of the one with just these facets."""
        if any(well is bc for bc in self.bcs):
            return self.own_condition(well)
        d = self.discretisation
        named = np.flatnonzero(self.grid.marked(getattr(well, "facets", well), "well"))
        for place, pressure in zip(d.places, self.fields.result.well_pressures, strict=True):
            differs = not np.array_equal(named, place.facets.indices) or len(place.cells) > 0
            if not np.isnan(pressure) and not anywhere(self.comm, differs):
                return d.bcs[place.index]
        raise ValueError("well must be one of the flow's wells, or all the facets of a RateBC.")

    def in_cells(self, function: fem.Function) -> np.ndarray:
        """[unknown, padded cell], the values of a DG Function. Not collective."""
        return function.x.array[function.function_space.dofmap.list[self.grid.cells].T]

    def write(self, function: fem.Function, values: Any) -> None:
        """Set a DG0 Function in the owned cells, from a number or an array over padded cells."""
        dofs = function.function_space.dofmap.list[self.grid.cells, 0] if np.ndim(values) else ...
        function.x.array[dofs] = values

    def total(self, values: np.ndarray) -> float:
        """The sum over all ranks of an array whose last axis is the padded cells."""
        return float(reduced(self.comm, values[..., : self.grid.num_cells].sum()))

    def greatest(self, values: np.ndarray) -> float:
        """Over all ranks."""
        return float(reduced(self.comm, values.max(initial=-np.inf), MPI.MAX))

    def extremes(self, state: State) -> tuple[float, float]:
        """The lowest and the highest p, in cells and on facets."""
        values = np.append(state.high, state.pressures)
        return -self.greatest(-values), self.greatest(values)

    def _set_clock(self, time: float) -> None:
        if self.clock is not None:
            self.clock.value = time
