"""Boundary values as means and integrals over facets."""

from typing import Any

import numpy as np
import ufl

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar, require_finite
from dolfinx_hybrid.mesh.grid import Grid


def area_vectors(grid: Grid, tables: Tables, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """[point, facet, axis]: outward normals, scaled so that their weighted lengths are areas."""
    count, points, dim = tables.facet_points.shape
    gradients = tables.gradient_at(tables.facet_points.reshape(-1, dim))
    gradients = gradients.reshape(count, points, dim, -1)
    x = grid.mesh.geometry.x[grid.cell_nodes[cells], : grid.mesh.geometry.dim]
    x = x - x[:, :1]
    vectors = np.empty((points, len(cells), x.shape[2]))
    for side, normal in enumerate(tables.facet_normals):
        tangents = gradients[side][:, None] @ x[sides == side]
        is_surface = dim < x.shape[2]
        if is_surface:  # complete the frame with the surface's unit normal
            across = np.cross(tangents[..., 0, :], tangents[..., 1, :])
            across /= np.linalg.norm(across, axis=-1, keepdims=True)
            tangents = np.concatenate([tangents, across[..., None, :]], axis=-2)
        direction = np.linalg.solve(tangents, np.append(normal, [0] * is_surface)[:, None])[..., 0]
        vectors[:, sides == side] = np.abs(np.linalg.det(tangents))[..., None] * direction
    return vectors


class FacetValue:
    """One condition's value on its facets. Construction is collective, the methods are not.

    Attributes:
        cells, sides: The owned cells at those facets, and each facet's number in its cell.
    """

    def __init__(
        self,
        grid: Grid,
        tables: Tables,
        compiler: Compiler,
        value: Any,
        facets: np.ndarray,
        name: str,
    ) -> None:
        self._grid, self._tables, self._name = grid, tables, name
        self.cells, self.sides = grid.sides(facets)
        points = tables.facet_points.reshape(-1, tables.dim)
        self.coefficients = Coefficients(
            grid, [lower_scalar(value, name)], points, compiler, name, on_facets=True
        )

    def means(self) -> np.ndarray:
        """The means over the reference facet, which are what the flux basis is tested with."""
        needs_geometry = bool(self.coefficients.facet_leaves)
        values = self._values(self._area_vectors() if needs_geometry else None)
        return values[0] + self._tables.facet_weights @ (values - values[0])  # exact if constant

    def integrals(self) -> np.ndarray:
        """The integrals over the facets."""
        vectors = self._area_vectors()
        values = self._values(vectors) * np.linalg.norm(vectors, axis=-1)
        return self._tables.facet_weights @ values

    def _area_vectors(self) -> np.ndarray:
        return area_vectors(self._grid, self._tables, self.cells, self.sides)

    def _values(self, vectors: Any) -> np.ndarray:
        weights = self._tables.facet_weights
        geometric = {}
        for leaf in self.coefficients.facet_leaves:
            lengths = np.linalg.norm(vectors, axis=-1)
            if isinstance(leaf.value[0], ufl.FacetNormal):
                geometric[leaf] = vectors[..., leaf.value[1][0]] / lengths
            else:
                geometric[leaf] = np.broadcast_to(weights @ lengths, lengths.shape)
        choice = self.sides * len(weights) + np.arange(len(weights))[:, None]
        (values,) = self.coefficients(self.cells, choice, geometric)
        require_finite(self._grid, values, self.cells, self._name)
        return np.broadcast_to(values, choice.shape)
