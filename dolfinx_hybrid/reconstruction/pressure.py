"""The function psi that has given means over cells and facets."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.geometry import quadrature_weights
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.reconstruction.element import mean_element

_BATCH = 2048  # cells whose weights are held at one time


class PressureReconstruction:
    """Makes the space once, and a new Function at each call. Both are collective."""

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
        batches = np.array_split(owned, len(owned) // _BATCH + 1)
        sizes = (quadrature_weights(grid, points, weights, cells).T for cells in batches)
        self._means = np.vstack([dx @ basis / dx.sum(axis=1, keepdims=True) for dx in sizes])
        self._nodes = geometry.x.copy()
        return self._means
