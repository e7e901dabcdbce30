"""The broken flux as a Function in DOLFINx's ordinary Raviart-Thomas space."""

import numpy as np
from dolfinx import fem, la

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
        self._grid, self._tables, topology = grid, tables, grid.mesh.topology
        self.space = fem.functionspace(grid.mesh, ("RT", tables.flux_degree))
        topology.create_entity_permutations()
        self._permutations = topology.get_cell_permutation_info()[: grid.num_cells]
        self._dofs = self.space.dofmap.list[: grid.num_cells]
        self._counts = self._sum_cells(np.ones(self._dofs.shape)).x.array.copy()

        # For each unknown of a cell's facets, that facet.
        facets, count = grid.cell_facets[: grid.num_cells], len(tables.multiplier_nodes)
        self._facets = facets.repeat(count, axis=1)
        self._facet_dofs = self._dofs[:, : tables.num_multipliers]
        self._is_closed = ((tags == NO_CONDITION) & grid.is_exterior)[self._facets]

    def __call__(self, broken: fem.Function, orientation: np.ndarray) -> fem.Function:
        """Takes the flux in the broken space, and the sign of each owned cell's Jacobian."""
        self._check_sides(orientation)
        dofs = broken.function_space.dofmap.list[: len(self._dofs)]
        coefficients = self._oriented(broken.x.array[dofs])
        coefficients[:, : self._tables.num_multipliers][self._is_closed] = 0
        return self._sum_cells(coefficients / self._counts[self._dofs])

    def _oriented(self, coefficients: np.ndarray) -> np.ndarray:
        """From Basix's basis to DOLFINx's, in which neighbours agree on a facet's functions."""
        if len(coefficients):
            self.space.element.Tt_inv_apply(coefficients.reshape(-1), self._permutations, 1)
        return coefficients

    def _sum_cells(self, values: np.ndarray) -> fem.Function:
        """For each unknown, the sum over its cells on all ranks."""
        u = fem.Function(self.space, name="flux")
        u.x.array[:] = np.bincount(self._dofs.ravel(), values.ravel(), len(u.x.array))
        u.x.scatter_reverse(la.InsertMode.add)
        u.x.scatter_forward()
        return u

    def _check_sides(self, orientation: np.ndarray) -> None:
        """The same outflow from both cells of a facet must cancel."""
        grid, tables, counts = self._grid, self._tables, self._counts[self._facet_dofs]
        uniform = np.tile(tables.multiplier_means, tables.num_facets)
        outflow = self._oriented(
            np.outer(orientation, tables.to_basix[:, : len(uniform)] @ uniform)
        )
        is_unbalanced = np.abs(self._sum_cells(outflow).x.array[self._facet_dofs]) > 1e-6
        with on_all_ranks(grid.comm):
            if (forks := self._facets[counts > 2]).size:
                raise ValueError(
                    f"There is no conforming flux: more than two cells meet in the facet at "
                    f"{grid.near_facet(forks[0])}. Use {_INSTEAD}."
                )
            if (bad := self._facets[(counts == 2) & is_unbalanced]).size:
                raise ValueError(
                    f"DOLFINx's RT space is not conforming on this mesh: the two cells at "
                    f"{grid.near_facet(bad[0])} face opposite ways. Order the nodes of all cells "
                    f"of a surface in the same sense, or use {_INSTEAD}."
                )
