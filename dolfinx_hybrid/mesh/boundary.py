"""Data on facets: their values at quadrature points, their means and their integrals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.graph import Node
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.coefficients import Coefficients, FacetOffset, lower_scalar, require_finite
from dolfinx_hybrid.mesh.geometry import area_vectors, nodes
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.mesh.orientation import facet_nodes


def project_on_facets(tables: Tables, values: np.ndarray) -> np.ndarray:
    """[facet, multiplier], from values [point, facet].

    The projection is that on the reference facet, as the flux basis is tested there.
    """
    weights = tables.facet_weights[:, None] * tables.multiplier_basis / tables.multiplier_means
    return values[0][:, None] + (values - values[0]).T @ weights  # exact if constant


class Facets:
    """Facets as seen from the owned cells: an interior one counts once for each of them.

    Attributes:
        cells, sides: The cell at each, and the facet's number in that cell.
    """

    def __init__(self, grid: Grid, tables: Tables, facets: np.ndarray) -> None:
        self.grid, self.tables, self.indices = grid, tables, facets
        self.cells, self.sides = grid.sides(facets)

    def area_vectors(self) -> np.ndarray:
        """[point, facet, axis]."""
        return area_vectors(self.grid, self.tables, self.cells, self.sides)

    def points(self) -> np.ndarray:
        """[point, facet, axis], the quadrature points."""
        points = self.tables.facet_points
        shapes = self.grid.shape_functions.tabulate(0, points.reshape(-1, points.shape[-1]))
        shapes = shapes.reshape(*points.shape[:2], -1)[self.sides]
        return (shapes @ nodes(self.grid, self.cells)).swapaxes(0, 1)

    def weights(self) -> np.ndarray:
        """[point, facet], of the quadrature rule."""
        return self.tables.facet_weights[:, None] * np.linalg.norm(self.area_vectors(), axis=-1)

    def shares(self) -> np.ndarray:
        """The `weights`, halved on interior facets so that each facet counts once."""
        is_exterior = self.grid.is_exterior[self.grid.cell_facets[self.cells, self.sides]]
        return self.weights() / np.where(is_exterior, 1, 2)

    @property
    def columns(self) -> np.ndarray:
        """[facet, multiplier], their numbers in the cell."""
        tables = self.tables
        return np.arange(tables.num_multipliers).reshape(tables.num_facets, -1)[self.sides]

    def project(self, values: np.ndarray) -> np.ndarray:
        """[facet, multiplier], from values [point, facet]."""
        return project_on_facets(self.tables, values)

    def mean_of_sides(self, multipliers: np.ndarray) -> np.ndarray:
        """Averages [facet, multiplier] over each facet's cells, on all ranks. Collective."""
        grid, count = self.grid, multipliers.shape[1]
        nodes = facet_nodes(grid, self.tables, self.cells)[np.arange(len(self.cells)), self.sides]
        totals = np.zeros((grid.num_facets * count, 2))
        np.add.at(totals, nodes, np.stack([multipliers, np.ones_like(multipliers)], axis=-1))
        grid.facet_exchange.agree(totals.reshape(-1, 2 * count))
        return totals[nodes, 0] / totals[nodes, 1]

    def moments(self, values: np.ndarray) -> np.ndarray:
        """[facet, multiplier], the sums of values [point, facet] times the multipliers' basis."""
        return values.T @ self.basis

    @property
    def basis(self) -> np.ndarray:
        """[point, multiplier of a facet]."""
        return self.tables.multiplier_basis


class FacetCoefficients:
    """Evaluates graphs at the facets' quadrature points. Only construction is collective.

    DOLFINx's Expression on facets would first number and orient the edges of the whole mesh, so
    this evaluates an Expression on cells at the points of all facets of the reference cell.
    """

    def __init__(
        self, facets: Facets, roots: Sequence[Node], compiler: Compiler, name: str
    ) -> None:
        self.facets, self.name = facets, name
        points = facets.tables.all_facet_points
        self.coefficients = Coefficients(facets.grid, roots, points, compiler, name, on_facets=True)

    def __call__(self) -> list[Any]:
        """For each graph a number, or an array over facets or over [point, facet]."""
        facets, weights, geometric = self.facets, self.facets.tables.facet_weights, {}
        for leaf in self.coefficients.facet_leaves:
            if isinstance(leaf.value[0], FacetOffset):
                x = facets.points()[..., leaf.value[1][0]]
                geometric[leaf] = (x - x[0]) - facets.basis @ facets.project(x - x[0]).T
                continue
            vectors = facets.area_vectors()
            lengths = np.linalg.norm(vectors, axis=-1)
            if isinstance(leaf.value[0], ufl.FacetNormal):
                geometric[leaf] = vectors[..., leaf.value[1][0]] / lengths
            else:
                geometric[leaf] = np.broadcast_to(weights @ lengths, lengths.shape)
        choice = facets.sides * len(weights) + np.arange(len(weights))[:, None]
        return self.coefficients(facets.cells, choice, geometric)


class FacetValue(FacetCoefficients):
    """One scalar on facets, times a factor such as the thickness."""

    def __init__(
        self, facets: Facets, value: Any, compiler: Compiler, name: str, factor: Any = None
    ) -> None:
        self.value = as_expression(value, (), name) * (1 if factor is None else factor)
        super().__init__(facets, [lower_scalar(self.value, name)], compiler, name)

    def at_points(self) -> np.ndarray:
        """[point, facet], checked to be finite."""
        facets, (values,) = self.facets, self()
        require_finite(facets.grid, values, facets.cells, self.name)
        return np.broadcast_to(values, (len(facets.tables.facet_weights), len(facets.cells)))

    def means(self) -> np.ndarray:
        """[facet, multiplier], the nearest multipliers."""
        return self.facets.project(self.at_points())

    def integrals(self) -> np.ndarray:
        """[facet, multiplier], against the multipliers' basis."""
        return self.facets.moments(self.at_points() * self.facets.weights())
