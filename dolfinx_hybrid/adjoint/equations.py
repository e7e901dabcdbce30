"""The adjoint of one solve.

Let F(x, mu) = 0 be the cells' equations, and r = asked - E x the residual of the multipliers, where
E picks the facet fluxes. With the condensed Jacobian A, the adjoint unknowns y and z solve

    A^T z = dJ/dmu - F_mu^T F_x^-T dJ/dx,        F_x^T y = dJ/dx + E^T z,

and the derivative of J by any datum is that of `J - y . F - z . r` at fixed unknowns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import basix
import numpy as np

from dolfinx_hybrid.adjoint import cells
from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.inputs import data_in
from dolfinx_hybrid.adjoint.linear import TransposedSolver
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import Linearisation, System
from dolfinx_hybrid.conditions.base import Graphs, Slopes, Weighted
from dolfinx_hybrid.errors import IllPosedError
from dolfinx_hybrid.kernels.kernel import DIAGONAL, Point, Solve
from dolfinx_hybrid.mesh.coefficients import lower_scalar
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.model import Model
from dolfinx_hybrid.solvers.limits import Control


@dataclass(frozen=True)
class Seed:
    """The derivatives of a functional by the unknowns. Functionals add to its arrays.

    Attributes:
        cells: [local unknown, owned cell].
        multipliers: [multiplier, owned cell]; a facet's derivative is the sum over its cells.
        wells: By the shared unknown of each of `bcs`; the same on all ranks.
        sinks: By the flow out of each of `Numbering.link_cells` into its well.
        data: The part of the functional that reads the problem's data itself.
    """

    cells: np.ndarray
    multipliers: np.ndarray
    wells: np.ndarray
    sinks: np.ndarray
    data: list[Weighted] = field(default_factory=list)

    @classmethod
    def zero(cls, d: Discretisation) -> Self:
        """That of a functional of the data alone."""
        tables, count = d.tables, d.grid.num_cells
        return cls(
            np.zeros((tables.num_fluxes + tables.num_pressures, count)),
            np.zeros((tables.num_multipliers, count)),
            np.zeros(len(d.bcs)),
            np.zeros(len(d.numbering.link_cells)),
        )


class Solved(NamedTuple):
    """The adjoint unknowns.

    Attributes:
        cells: y, as [equation, owned cell].
        slopes: What the conditions need.
        levels: For each floating piece, the multiplier of `mean pressure = 0`.
    """

    cells: np.ndarray
    slopes: Slopes
    levels: np.ndarray


class Adjoint:
    """The transposed equations of a model. All methods are collective; construction is not.

    Attributes:
        data: All Constants, Functions and tables that the model reads.
        derived: Those of them that the model sets itself, from the others.
    """

    def __init__(self, model: Model, memory: int = 0) -> None:
        self.model = model
        self.discretisation = d = model.discretisation
        self._solver = TransposedSolver(d, model.solver.newton, memory)
        self.law = Graphs([*d.law.G, d.law.R])
        self.source = Graphs([lower_scalar(model.reader.f, "f")])
        self._graphs = [self.law, self.source, *(g for term in d.terms for g in term.graphs or ())]
        self._mobility = Graphs([*d.law.G, d.law.k] if d.law.has_mobility else [])
        self._graphs.append(self._mobility)
        self.derived: list[Any] = []
        if d.thickness:
            self._thickness = Graphs([lower_scalar(d.thickness.value, "thickness")])
            self._graphs.append(self._thickness)
            if d.thickness.halfway:
                corners = basix.geometry(d.tables.cell)
                halfway = (corners + corners.mean(axis=0)) / 2
                self._halfway = Graphs(self._thickness.roots, points=halfway)
                self.derived.append(d.thickness.in_G)
        self.data = data_in(root for graphs in self._graphs for root in graphs.roots)

    def derivatives(self, controls: Sequence[Any], more: Sequence[Any] = ()) -> Derivatives:
        """Empty sums for these controls, followed by those of the package's own Functions."""
        d = self.discretisation
        for term in d.terms:
            if term.graphs is None:
                raise NotImplementedError(
                    f"A problem with a {type(term).__name__.strip('_')} condition has no gradient."
                )
        derivatives = Derivatives(d, controls)
        if derivatives.used_by(self._mobility) or (
            d.law.has_mobility and d.thickness and derivatives.used_by(self._thickness)
        ):
            raise NotImplementedError("With a mobility, no control may be in G or the mobility.")
        is_derived = self.derived and derivatives.used_by(self._thickness)
        return Derivatives(d, [*controls, *more, *(self.derived if is_derived else ())])

    def used(self, derivatives: Derivatives) -> set[int]:
        """The positions of the controls on which the equations depend."""
        return set().union(*map(derivatives.used_by, self._graphs))

    def solve(self, system: System, state: State, seed: Seed, rtol: float) -> Solved:
        """The adjoint of a solution. The data must have their values of that solve."""
        d, numbering = self.discretisation, self.discretisation.numbering
        linearisation = system.linearise(state, Solve.EXACT)
        operator = self._solver.assemble(linearisation, system.held)
        self._require_levels(system, linearisation, operator)
        transposed = _Transposed(system, state, linearisation, operator, self._solver, rtol)
        b, shares = transposed.condensed(seed)
        right_side, levels = seed.cells.copy(), np.zeros(d.pieces.count)
        if system.is_floating.any():
            z, levels, pressure_weights = transposed.solve_floating(b, shares)
            right_side[d.tables.num_fluxes :] -= levels[self._pieces] * pressure_weights
        else:
            z = transposed.solve(b, shares)

        count = d.tables.num_multipliers
        right_side[:count] += z.take(numbering.cell_slots[: d.grid.num_cells, :count].T)
        is_beside = np.zeros(d.grid.num_cells, dtype=bool)
        for place in d.places:
            is_beside[place.facets.cells] = True
        y, passed = cells.solve_transposed(system, state, right_side, is_beside)
        if system.is_floating.any():  # the imbalance that is taken out of f is an unknown too
            mass = y[d.tables.num_fluxes :]
            mean = d.pieces.sum_cells(mass * pressure_weights) / d.pieces.sum_cells(
                pressure_weights
            )
            mean = np.where(system.is_floating, mean, 0.0)
            mass -= mean[self._pieces]
            z = z - mean[d.pieces.of_dof]
        return Solved(y, transposed.slopes(z, seed.multipliers - passed, seed.wells), levels)

    @property
    def _pieces(self) -> np.ndarray:
        return self.discretisation.pieces.of_cell[: self.discretisation.grid.num_cells]

    def _require_levels(self, system: System, at: Linearisation, operator: Operator) -> None:
        """`Jacobian` anchors a piece whose matrix is singular."""
        d = self.discretisation
        if (d.pieces.is_enclosed & ~system.is_floating).any() and anywhere(
            d.comm,
            (operator.cells[:, 0, 0] != at.matrices[:, 0, 0]) & ~system.is_floating[self._pieces],
        ):
            raise IllPosedError(
                "The solution has no derivative: in a piece of the domain no condition fixes the "
                "pressure level, and the storage is flat at these pressures. Add a PressureBC, or "
                "a little compressibility."
            )

    def add(
        self,
        derivatives: Derivatives,
        system: System,
        state: State,
        solved: Solved,
        by_source: Any = 0.0,
    ) -> None:
        """Add the derivative of `-y . F - z . r`, and that of `by_source . int f q`."""
        d, data = self.discretisation, system.data
        self.add_law(derivatives, system, state, -solved.cells)
        mass = solved.cells[d.tables.num_fluxes :]
        weights = data.weights[:, : d.grid.num_cells]
        if derivatives.used_by(self.source):
            derivatives.add_in_cells(self.source, weights * data.at_points(mass + by_source))
        point = Point(state.high, state.low, state.cells)
        for term, values in zip(d.terms, data.conditions, strict=True):
            if any([derivatives.used_by(graphs) for graphs in term.graphs or ()]):
                for weighted in term.pull_back(values, point, solved.slopes):
                    derivatives.add(weighted)
        if d.thickness and derivatives.used_by(self._thickness):
            if system.is_floating.any():
                derivatives.add_in_cells(
                    self._thickness, weights * self._by_volumes(system, state, solved)
                )
            if self.derived:
                self._add_thickness_in_G(derivatives)

    def add_law(
        self, derivatives: Derivatives, system: System, state: State, weights: np.ndarray
    ) -> None:
        """Add the derivative of the integrals of G and R, with weights [equation, owned cell]."""
        if derivatives.used_by(self.law):
            for weighted in cells.weighted_law(system, state, self.law, weights):
                derivatives.add_here(weighted)

    def _by_volumes(self, system: System, state: State, solved: Solved) -> np.ndarray:
        """They weight a floating piece's mean pressure, and spread its imbalance."""
        d, data = self.discretisation, system.data
        (f,), owned = self.model.reader.source(d.grid.cells), slice(d.grid.num_cells)
        imbalance = d.pieces.sum_cells(data.moments(f) - data.source)
        density = system.is_floating * imbalance / d.pieces.sum_cells(data.volumes)
        mass = solved.cells[d.tables.num_fluxes :]
        both = (
            solved.levels[self._pieces] * state.pressures[:, owned] + density[self._pieces] * mass
        )
        return -(both * data.moments(1 / data.sizes)[:, owned]).sum(axis=0)

    def _add_thickness_in_G(self, derivatives: Derivatives) -> None:
        """That is `min + max - mean` of a cell's values. Equal values share alike."""
        thickness, grid = self.discretisation.thickness, self.discretisation.grid
        assert thickness and thickness.halfway
        (t,) = thickness.halfway(grid.cells)
        ends = [np.abs(t - end) <= 1e-14 * end for end in (t.min(axis=0), t.max(axis=0))]
        shares = sum(end / end.sum(axis=0) for end in ends) - 1 / len(t)
        derivatives.add_in_cells(self._halfway, shares * derivatives.take_cellwise(thickness.in_G))


class _Transposed:
    """The condensed equations of the adjoint at one solution."""

    def __init__(
        self,
        system: System,
        state: State,
        linearisation: Linearisation,
        operator: Operator,
        solver: TransposedSolver,
        rtol: float,
    ) -> None:
        self._system, self._state, self._operator = system, state, operator
        self._solver, self._rtol = solver, rtol
        self._discretisation = d = system.discretisation
        self._diagonal = linearisation.sums[:, DIAGONAL]
        point, terms = Point(state.high, state.low, state.cells), d.terms
        pairs = zip(terms, system.data.conditions, strict=True)
        self._offsets = [found for term, values in pairs if (found := term.offsets(values, point))]

    def _by_unknowns(self, by_multipliers: np.ndarray, by_wells: np.ndarray) -> np.ndarray:
        """For each slot, from [multiplier, owned cell]. Those of owned unknowns are complete."""
        d, numbering = self._discretisation, self._discretisation.numbering
        slots = numbering.cell_slots[: d.grid.num_cells, : len(by_multipliers)]
        sums = np.bincount(slots.T.ravel(), by_multipliers.ravel(), numbering.size).astype(float)
        for place, _, slopes in self._offsets:
            own = by_multipliers[place.columns, place.facets.cells[:, None]]
            sums[place.unknown] += (own * slopes).sum()
        np.add.at(sums, numbering.leaders, sums[numbering.tied])
        for place in d.places:
            sums[place.owned_unknown] += by_wells[place.index]
        numbering.exchange.gather(sums)
        return sums

    def condensed(self, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
        """The right side for each owned unknown, and the cells' shares of it."""
        d, everywhere = self._discretisation, np.ones(seed.cells.shape[1], dtype=bool)
        shares = -cells.solve_transposed(self._system, self._state, seed.cells, everywhere)[1]
        b = self._by_unknowns(seed.multipliers + shares, seed.wells)
        b[self._system.held] = 0
        return b[: d.numbering.num_owned], shares

    def solve(self, b: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """For each slot, z."""
        z = self._solver.solve(self._operator, self._diagonal, b, shares, self._rtol)
        z[self._system.held] = 0
        numbering = self._discretisation.numbering
        z[numbering.tied] = z[numbering.leaders]
        return z

    def solve_floating(self, b: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """With the constraint that the mean pressure of each floating piece is zero.

        Returns:
            z up to a constant in each such piece, the constraints' multipliers, and their weights
            [pressure, owned cell].
        """
        d, data, is_floating = self._discretisation, self._system.data, self._system.is_floating
        pieces, count, owned = d.pieces, d.grid.num_cells, np.arange(len(b))
        of_cell, of_dof = pieces.of_cell[:count], pieces.of_dof[owned]
        weights, mean = data.moments(data.volumes / data.sizes)[:, :count], Seed.zero(d)
        mean.cells[d.tables.num_fluxes :] = weights * is_floating[of_cell]
        a, shares_of_a = self.condensed(mean)

        def ratios(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            return np.where(is_floating, top / np.where(is_floating, bottom, 1), 0.0)

        levels = ratios(pieces.sum_dofs(owned, b), pieces.sum_dofs(owned, a))
        z = self.solve(b - levels[of_dof] * a, shares - levels[of_cell] * shares_of_a)
        if not d.is_symmetric:
            # A uniform rise then changes the flow, and b must be such that no anchor takes any.
            other, anchors = self.solve(a, shares_of_a), pieces.one_cell_each()
            anchors = d.numbering.cell_dofs[anchors[anchors >= 0], 0]
            more = ratios(*(pieces.sum_dofs(anchors, values[anchors]) for values in (z, other)))
            z, levels = z - more[pieces.of_dof] * other, levels + more
        return z, levels, weights

    def slopes(self, z: np.ndarray, by_multipliers: np.ndarray, by_wells: np.ndarray) -> Slopes:
        """The derivatives by what the conditions prescribe."""
        numbering, limits = self._discretisation.numbering, self._system.data.limits
        is_beyond, by_limits = np.zeros(numbering.size), np.zeros(numbering.size)
        if any(term.has_limits for term in self._discretisation.terms):
            is_beyond[limits.dofs] = self._state.hints.controls == Control.BEYOND
            numbering.exchange.update_ghosts(is_beyond)
            totals = self._by_unknowns(by_multipliers, by_wells)
            numbering.exchange.update_ghosts(totals)
            by_limits[self._system.held] = totals[self._system.held]
        return Slopes(by_multipliers, -z * (1 - is_beyond), by_limits)
