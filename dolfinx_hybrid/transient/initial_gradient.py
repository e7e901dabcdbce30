"""How a flow's first state, and the pressure that it shows, depend on the user's data."""

from typing import Any

import numpy as np

from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes
from dolfinx_hybrid.kernels.graph import evaluate
from dolfinx_hybrid.kernels.kernel import Point, Regularisation
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.mesh.boundary import project_on_facets
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar
from dolfinx_hybrid.transient.equations import Equations


class InitialGradient:
    """The transposes of `Equations.initial_level` and `shown`. Collective, but for slopes.

    Attributes:
        graphs: What the first pressures are made from.
    """

    def __init__(self, equations: Equations, pressure: Any) -> None:
        self._equations = equations
        self.graphs = [Graphs([lower_scalar(pressure, "initial_pressure")])]
        d = equations.discretisation
        unknown = equations.to_unknown(as_expression(pressure, (), "initial_pressure"))
        roots = [lower_scalar(unknown, "initial_pressure")]
        self._on_facets = Graphs(roots, points=d.tables.all_facet_points)
        evaluate = Coefficients(d.grid, roots, d.tables.all_facet_points, d.compiler, "the start")
        self._varies_in_cells = np.ndim(evaluate(d.grid.cells[:0])[0]) == 2
        domain = equations.grid.mesh.ufl_domain()
        self._unknown = Law(domain, lambda u, p: u, equations.to_unknown)

    def unknown_slope(self, p: Any) -> Any:
        """That of the unknown p by the user's pressure."""
        law = self._unknown
        parameters = dict(zip(law.parameters, evaluate(law.parameters, {}), strict=True))
        return law.storage_slope(self._equations.to_pressure(p), parameters)

    def shown_slope(self, p: Any) -> Any:
        """That of the pressure shown by p. It is zero at and below vacuum."""
        equations, slope = self._equations, self.unknown_slope(p)
        is_smooth = (equations.shown(p) == equations.to_pressure(p)) & (slope > 0)
        return np.where(is_smooth, 1 / np.where(is_smooth, slope, 1), 0.0)

    def add_at_rest(
        self, derivatives: Derivatives, data: Data, state: State, seed: Seed
    ) -> np.ndarray:
        """Add the derivative of a seed on the first state through its facets' own values.

        Returns:
            The rest, as a derivative by the cells' pressures [pressure, owned cell].
        """
        d = self._equations.discretisation
        numbering, count, width = d.numbering, d.grid.num_cells, len(seed.multipliers)
        around = numbering.cell_dofs[:count]
        totals = np.zeros((numbering.size, 2))
        np.add.at(totals[:, 0], around[:, :width], seed.multipliers.T)
        np.add.at(totals[:, 1], np.append(around, numbering.link_wells), 1)
        for place in d.places:
            totals[place.owned_unknown, 0] += seed.wells[place.index]
        numbering.exchange.agree(totals)
        totals[numbering.prescribed, 0] = 0
        self._add_prescribed(derivatives, data, state, seed)
        shares = totals[:, 0] / np.maximum(totals[:, 1], 1)
        by_columns = shares[around]
        if self._varies_in_cells:
            transpose = project_on_facets(d.tables, np.eye(len(d.tables.facet_weights)))
            weights = np.kron(np.eye(d.tables.num_facets), transpose) @ by_columns[:, :width].T
            derivatives.add_in_cells(self._on_facets, weights)
            by_columns = by_columns[:, width:]
        means = by_columns.sum(axis=1)
        np.add.at(means, numbering.link_cells, shares[numbering.link_wells])
        return seed.cells[d.tables.num_fluxes :] + means / d.tables.num_pressures

    def _add_prescribed(
        self, derivatives: Derivatives, data: Data, state: State, seed: Seed
    ) -> None:
        d, point = self._equations.discretisation, Point(state.high, state.low, state.cells)
        zeros, nothing = np.zeros(d.numbering.size), np.zeros(0)
        slopes = Slopes(
            seed.multipliers, zeros, zeros, nothing, nothing, Regularisation(), derivatives.used_by
        )
        for term, values in zip(d.terms, data.conditions, strict=True):
            if values.pressure is not None:
                for weighted in term.pull_back(values, point, slopes):
                    derivatives.add(weighted)

    def add(
        self, derivatives: Derivatives, data: Data, pressures: np.ndarray, slopes: np.ndarray
    ) -> None:
        """Add the derivative of `slopes . pressures`. Both are [pressure, padded cell]."""
        weights = by_projected(self._equations.for_projection(data), slopes)
        derivatives.add_in_cells(self.graphs[0], weights)


def by_projected(data: Data, slopes: np.ndarray) -> np.ndarray:
    """The transpose of `Data.project`: from [pressure, cell] to [point, cell]."""
    masses = np.einsum("qc,qi,qj->cij", data.weights, data.basis, data.basis)
    return data.weights * (data.basis @ np.linalg.solve(masses, slopes.T[..., None])[..., 0].T)
