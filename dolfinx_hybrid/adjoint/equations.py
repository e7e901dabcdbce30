"""The derivative of one solve by its data."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dolfinx_hybrid.adjoint.condensed import Condensed, Solved
from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.inputs import data_in
from dolfinx_hybrid.adjoint.law import WeightedLaw
from dolfinx_hybrid.adjoint.linear import TransposedSolver
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes, Weighted
from dolfinx_hybrid.kernels.kernel import Point
from dolfinx_hybrid.mesh.coefficients import lower_scalar
from dolfinx_hybrid.mesh.thickness import halfway_points
from dolfinx_hybrid.model import Model
from dolfinx_hybrid.solvers.result import Result


class Adjoint:
    """The transposed equations of a model. All methods are collective; construction is not.

    Args:
        model: The model.
        guesses: How many earlier adjoint solutions a linear solve starts from.

    Attributes:
        data: All Constants, Functions and tables that the model reads.
        derived: Those of them that the model sets itself, from the others.
    """

    def __init__(self, model: Model, guesses: int = 0) -> None:
        self.model = model
        self.discretisation = d = model.discretisation
        self._solver, self._law = TransposedSolver(d, model.solver.newton, guesses), WeightedLaw(d)
        self._source = Graphs([lower_scalar(model.reader.f, "f")])
        self._thickness = Graphs(
            [lower_scalar(d.thickness.value if d.thickness else 1, "thickness")]
        )
        self._graphs = [*self._law.of_momentum, self._law.of_mass, self._source, self._thickness]
        self._graphs += [graphs for term in d.terms for graphs in term.graphs or ()]
        self.data = data_in(root for graphs in self._graphs for root in graphs.roots)
        self.derived = [d.thickness.in_G] if d.thickness and d.thickness.halfway else []
        self._last: tuple[list[Any], Derivatives] | None = None
        self._halfway = Graphs(self._thickness.roots, points=halfway_points(d.tables))

    def derivatives(self, controls: Sequence[Any], more: Sequence[Any] = ()) -> Derivatives:
        """Empty sums for these controls, followed by those of the package's own Functions."""
        d, named = self.discretisation, [*controls, *more]
        if self._last and list(map(id, self._last[0])) == list(map(id, named)):
            self._last[1].clear()  # an optimiser asks again, and the sums' set-up is costly
            return self._last[1]
        for term in d.terms:
            if term.graphs is None:
                raise NotImplementedError(
                    f"A problem with a {type(term).__name__.strip('_')} condition has no gradient."
                )
        is_derived = self.derived and Derivatives(d, controls).used_by(self._thickness)
        self._last = named, Derivatives(d, [*named, *(self.derived if is_derived else ())])
        return self._last[1]

    def used(self, derivatives: Derivatives) -> set[int]:
        """The positions of the controls on which the equations depend."""
        return set().union(*map(derivatives.used_by, self._graphs))

    def add(
        self,
        derivatives: Derivatives,
        system: System,
        result: Result,
        seed: Seed,
        rtol: float,
        by_source: Any = 0.0,
    ) -> np.ndarray:
        """Add the derivative of a functional. The data must have their values of the solve.

        Args:
            derivatives: The sums.
            system: The equations that were solved.
            result: Their solution.
            seed: The functional's derivatives by the unknowns.
            rtol: Of the linear solve.
            by_source: [pressure, owned cell], its own derivative by the integrals of f.

        Returns:
            The derivative by `Data.source`, through the solution.
        """
        result = result.evaluated or result
        d, data, state = self.discretisation, system.data, result.state
        solved = Condensed(system, result, self._solver, rtol).solve(seed)
        momentum, mass = np.split(solved.cells, [d.tables.num_fluxes])
        if any([derivatives.used_by(graphs) for graphs in self._law.of_momentum]):
            _add_all(derivatives, self._law.momentum(system, state, -momentum))
        self.add_storage(derivatives, data, state, -mass)
        weights = data.weights[:, : d.grid.num_cells]
        if derivatives.used_by(self._source):
            derivatives.add_in_cells(self._source, weights * data.at_points(mass + by_source))

        slopes = Slopes(
            solved.multipliers,
            solved.outflow,
            solved.limit,
            solved.drops,
            result.sinks.rates,
            system.regularisation,
            derivatives.used_by,
        )
        point = Point(state.high, state.low, state.cells)
        for term, values in zip(d.terms, data.conditions, strict=True):
            if any([derivatives.used_by(graphs) for graphs in term.graphs or ()]):
                _add_all(derivatives, term.pull_back(values, point, slopes))
        for weighted in seed.data:
            derivatives.add(weighted)
        if derivatives.used_by(self._thickness):
            if system.is_floating.any():
                by_volumes = self._by_volumes(system, state, solved)
                derivatives.add_in_cells(self._thickness, weights * by_volumes)
            if d.thickness and self.derived:
                by_halfway = d.thickness.slopes() * derivatives.take_cellwise(d.thickness.in_G)
                derivatives.add_in_cells(self._halfway, by_halfway)
        return mass

    def add_storage(
        self, derivatives: Derivatives, data: Data, state: State, weights: np.ndarray
    ) -> None:
        """Add the derivative of the integrals of `R q`, with weights [pressure, owned cell]."""
        if derivatives.used_by(self._law.of_mass):
            _add_all(derivatives, self._law.mass(data, state, weights))

    def _by_volumes(self, system: System, state: State, solved: Solved) -> np.ndarray:
        """They weight a floating piece's mean pressure, and spread its imbalance."""
        d, data = self.discretisation, system.data
        (f,), owned = self.model.reader.source(d.grid.cells), slice(d.grid.num_cells)
        imbalance = d.pieces.sum_cells(data.moments(f) - data.source)
        pieces = d.pieces.of_cell[owned]
        density = system.is_floating * imbalance / d.pieces.sum_cells(data.volumes)
        both = solved.levels[pieces] * state.pressures[:, owned]
        both += density[pieces] * solved.cells[d.tables.num_fluxes :]
        return -(both * data.moments(1 / data.sizes)[:, owned]).sum(axis=0)


def _add_all(derivatives: Derivatives, sums: Iterable[Weighted]) -> None:
    for weighted in sums:
        derivatives.add_here(weighted)
