"""The broken flux as a Function in DOLFINx's ordinary Raviart-Thomas space."""

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.condensation.numbering import NO_CONDITION
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid

_INSTEAD = "solution.u, which holds the flux of each cell and works in the same forms"


class FluxReconstruction:
    """Makes the space once, and a new Function at each call. Both are collective.

    Args:
        grid: The mesh.
        tables: Of its cell type.
        tags: For each facet, the index of its condition.
    """

    def __init__(self, grid: Grid, tables: Tables, tags: np.ndarray) -> None:
        with on_all_ranks(grid.comm):
            if (inner := np.flatnonzero((tags != NO_CONDITION) & ~grid.is_exterior)).size:
                raise ValueError(
                    f"There is no conforming flux: bcs[{tags[inner[0]]}] acts on the interior "
                    f"facet at {grid.near_facet(inner[0])}, so the flux jumps there. Use "
                    f"{_INSTEAD}."
                )
        self._grid, topology = grid, grid.mesh.topology
        self._is_closed = (tags == NO_CONDITION) & grid.is_exterior
        self.space = fem.functionspace(grid.mesh, ("RT", 1))
        self._facets = grid.cell_facets[: grid.num_cells].ravel()
        self._all_facets = topology.connectivity(tables.dim, tables.dim - 1).array
        self._counts = self._sum_sides(np.ones(len(self._facets)))

        # DOLFINx flips some of a cell's basis functions, so that neighbours agree on a normal.
        topology.create_entity_permutations()
        flips = np.ones(len(self._facets))
        if grid.num_cells:
            permutations = topology.get_cell_permutation_info()[: grid.num_cells]
            self.space.element.T_apply(flips, permutations, 1)
        self._units = np.rint(flips).reshape(-1, tables.num_facets) * tables.basix_outflow

    def __call__(self, outflows: np.ndarray, orientation: np.ndarray) -> fem.Function:
        """Takes [facet of the cell, owned cell] of outward fluxes, and each Jacobian's sign."""
        units = self._units * orientation[:, None]
        self._check_sides(units)
        values = self._sum_sides(outflows.T / units) / self._counts
        values[self._is_closed] = 0
        u = fem.Function(self.space, name="flux")
        u.x.array[self.space.dofmap.list.ravel()] = values[self._all_facets]
        u.x.scatter_forward()
        return u

    def _sum_sides(self, values: np.ndarray) -> np.ndarray:
        """For each facet, the sum over its cells on all ranks."""
        sums = np.bincount(self._facets, values.ravel(), self._grid.num_facets)
        return self._grid.facet_exchange.agree(sums.astype(np.float64))

    def _check_sides(self, units: np.ndarray) -> None:
        """What a basis function carries out of one cell must enter the other."""
        grid, balance = self._grid, self._sum_sides(np.sign(units))
        with on_all_ranks(grid.comm):
            if (forks := np.flatnonzero(self._counts > 2)).size:
                raise ValueError(
                    f"There is no conforming flux: more than two cells meet in the facet at "
                    f"{grid.near_facet(forks[0])}. Use {_INSTEAD}."
                )
            if (bad := np.flatnonzero((self._counts == 2) & (balance != 0))).size:
                raise ValueError(
                    f"DOLFINx's RT space is not conforming on this mesh: the two cells at "
                    f"{grid.near_facet(bad[0])} face opposite ways. Order the nodes of all cells "
                    f"of a surface in the same sense, or use {_INSTEAD}."
                )
