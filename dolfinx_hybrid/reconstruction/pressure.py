"""The pressure psi, from the pressures of the cells and the multipliers of their facets."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.geometry import is_affine, quadrature_weights
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.reconstruction.element import mean_element

_BATCH = 2048  # cells whose weights are held at one time


class MeanReconstruction:
    """Degree 1: psi has the given means over cells and facets. Collective, as is each call."""

    def __init__(self, grid: Grid, tables: Tables) -> None:
        self._grid, self._tables = grid, tables
        self.space = fem.functionspace(grid.mesh, mean_element(tables.cell))
        self._nodes: np.ndarray | None = None  # for which `_means` hold
        self._means = np.empty(0)

    def __call__(self, cell_means: np.ndarray, facet_means: np.ndarray) -> fem.Function:
        """Takes a value for each owned cell, and one for each facet, ghosts too."""
        grid, psi = self._grid, fem.Function(self.space, name="reconstructed_pressure")
        dim, dofs = self._tables.dim, self.space.dofmap.list
        facets = grid.mesh.topology.connectivity(dim, dim - 1).array
        around = facet_means[facets].reshape(-1, self._tables.num_facets)
        psi.x.array[dofs[:, :-1]] = around
        if not self._tables.is_affine:
            # The cell's unknown is the reference mean. Differences keep a huge level exact.
            means = self._basis_means()
            rises = around[: grid.num_cells] - cell_means[:, None]
            cell_means = cell_means - np.einsum("ce,ce->c", means[:, :-1], rises) / means[:, -1]
        psi.x.array[dofs[: grid.num_cells, -1]] = cell_means
        psi.x.scatter_forward()
        return psi

    def _basis_means(self) -> np.ndarray:
        """[owned cell, basis function], the means over the cells as they now lie in space."""
        grid, tables, geometry = self._grid, self._tables, self._grid.mesh.geometry
        if self._nodes is not None and np.array_equal(self._nodes, geometry.x):
            return self._means
        element, order = mean_element(tables.cell).basix_element, tables.geometry.degree
        is_surface = geometry.dim > tables.dim
        degree = tables.dim * (order - 1) if tables.is_simplex else tables.dim * order - 1
        degree += element.degree + 10 * is_surface  # a surface's area is no polynomial
        points, weights = basix.make_quadrature(tables.cell, degree)
        basis, owned = element.tabulate(0, points)[0, :, :, 0], grid.cells[: grid.num_cells]
        self._means = np.tile(weights @ basis / weights.sum(), (len(owned), 1))
        distorted = owned[~is_affine(grid, owned)]
        for cells in np.array_split(distorted, len(distorted) // _BATCH + 1):
            dx = quadrature_weights(grid, points, weights, cells).T
            self._means[cells] = dx @ basis / dx.sum(axis=1, keepdims=True)
        self._nodes = geometry.x.copy()
        return self._means


class MomentReconstruction:
    """Degree k > 1: psi is p plus polynomials of degree k that are orthogonal to all below it.

    These are fitted to the multipliers on the reference cell. That returns any polynomial of total
    degree k from its projections, which p and the multipliers approximate to order k + 1.
    Construction and each call are collective.
    """

    def __init__(self, grid: Grid, tables: Tables) -> None:
        degree, cell = tables.flux_degree, tables.cell
        self.space = fem.functionspace(grid.mesh, ("DG", degree))
        nodes = self.space.element.interpolation_points

        def legendre(points: np.ndarray) -> np.ndarray:
            kind, points = basix.PolynomialType.legendre, np.ascontiguousarray(points)
            return basix.tabulate_polynomials(kind, cell, degree, points).T

        lower = (tables.weights * tables.pressure_basis.T) @ legendre(tables.points)
        modes = np.linalg.svd(lower)[2][len(lower) :].T
        projection = tables.facet_weights * (tables.multiplier_basis / tables.multiplier_means).T
        on_facets = np.vstack([projection @ legendre(x) @ modes for x in tables.facet_points])
        scale = np.sqrt(np.tile(tables.multiplier_means, tables.num_facets))
        fit = np.linalg.pinv(scale[:, None] * on_facets, rtol=1e-8) * scale
        self._of_multipliers = legendre(nodes) @ modes @ fit
        traces = tables.pressures_at(tables.multiplier_points)
        self._of_pressures = tables.pressures_at(nodes) - self._of_multipliers @ traces

    def __call__(self, pressures: np.ndarray, multipliers: np.ndarray) -> fem.Function:
        """Takes [owned cell, pressure] and [owned cell, multiplier]."""
        psi, level = fem.Function(self.space, name="reconstructed_pressure"), pressures[:, :1]
        rises = (pressures - level) @ self._of_pressures.T
        rises += (multipliers - level) @ self._of_multipliers.T
        psi.x.array[self.space.dofmap.list[: len(level)]] = level + rises
        psi.x.scatter_forward()
        return psi
