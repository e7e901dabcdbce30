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
        self._nodes: np.ndarray | None = None  # for which `_ratios` hold
        self._ratios = np.empty(0)

    def __call__(self, cell_means: np.ndarray, facet_means: np.ndarray) -> fem.Function:
        """Takes a value for each owned cell, and one for each facet, ghosts too."""
        grid, psi = self._grid, fem.Function(self.space, name="reconstructed_pressure")
        dim, dofs = self._tables.dim, self.space.dofmap.list
        facets = grid.mesh.topology.connectivity(dim, dim - 1).array
        around = facet_means[facets].reshape(-1, self._tables.num_facets)
        psi.x.array[dofs[:, :-1]] = around
        if not self._tables.is_affine:
            if self._nodes is None or not np.array_equal(self._nodes, grid.mesh.geometry.x):
                self._ratios = self._mean_ratios(grid.cells[: grid.num_cells])
                self._nodes = grid.mesh.geometry.x.copy()
            # The cell's unknown is the reference mean. Differences keep a huge level exact.
            rises = around[: grid.num_cells] - cell_means[:, None]
            cell_means = cell_means - np.einsum("ce,ce->c", self._ratios, rises)
        psi.x.array[dofs[: grid.num_cells, -1]] = cell_means
        psi.x.scatter_forward()
        return psi

    def weights(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[pair, pressure] and [pair, multiplier]: what each adds to psi at a reference point."""
        basis = _tabulate(self.space, points)
        of_multipliers = basis[:, :-1] - basis[:, -1:] * self._mean_ratios(cells)
        return 1 - of_multipliers.sum(axis=1, keepdims=True), of_multipliers

    def _mean_ratios(self, cells: np.ndarray) -> np.ndarray:
        """[cell, facet]: the true cell mean of each facet's function, over that of the cell's."""
        grid, tables = self._grid, self._tables
        order, is_surface = tables.geometry.degree, grid.mesh.geometry.dim > tables.dim
        degree = tables.dim * (order - 1) if tables.is_simplex else tables.dim * order - 1
        degree += mean_element(tables.cell).degree + 10 * is_surface  # that area is no polynomial
        points, weights = basix.make_quadrature(tables.cell, degree)
        basis, ratios = _tabulate(self.space, points), np.zeros((len(cells), tables.num_facets))
        distorted = np.flatnonzero(~is_affine(grid, cells))
        for batch in np.array_split(distorted, len(distorted) // _BATCH + 1):
            means = quadrature_weights(grid, points, weights, cells[batch]).T @ basis
            ratios[batch] = means[:, :-1] / means[:, -1:]
        return ratios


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

    def weights(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As those of `MeanReconstruction`."""
        basis = _tabulate(self.space, points)
        return basis @ self._of_pressures, basis @ self._of_multipliers


def _tabulate(space: fem.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """[point, basis function]. There may be no points."""
    element = space.element.basix_element
    return element.tabulate(0, points)[0, :, :, 0] if len(points) else np.zeros((0, element.dim))
