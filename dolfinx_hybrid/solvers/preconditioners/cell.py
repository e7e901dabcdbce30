"""The auxiliary space of cell pressures, with two-point fluxes between them."""

from typing import Any

import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler, Indices
from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.conditions.base import Links, pairs_in_a_cell
from dolfinx_hybrid.mesh.batches import batches
from dolfinx_hybrid.mesh.exchange import count_below, reduced
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.solvers.preconditioners.auxiliary import AddUp, Auxiliary
from dolfinx_hybrid.solvers.preconditioners.base import Layout
from dolfinx_hybrid.solvers.preconditioners.coarsening import Method
from dolfinx_hybrid.solvers.preconditioners.cycle import Transfer


class Cell(Auxiliary):
    """For quadrilaterals and hexahedra, whatever the contrast and the anisotropy along the grid.

    With each cell's flux mass matrix replaced by a diagonal one, the multipliers can be eliminated
    in place of the pressures. That leaves an M-matrix on the cells and the wells, and a facet takes
    the mean of its cells, weighted by their conductances.
    """

    methods = (Method.CLASSICAL,) * 3

    def options(self) -> dict[str, Any]:
        """Added to Jacobi, this space nearly inverts the matrix of the lumped method."""
        return super().options() | {"pc_mg_type": "additive", "mg_levels_pc_type": "jacobi"}

    def _create(self, layout: Layout) -> tuple[Assembler, Assembler]:
        grid, numbering, comm = layout.grid, layout.numbering, layout.grid.comm
        if layout.tables.flux_degree > 1:
            raise ValueError('preconditioner="cell" needs degree=1. Use "auto".')
        count = grid.num_cells
        self._dofs = dofs = numbering.cell_dofs[:count]
        sharing = self._sum_on_facets(1.0)
        if dofs.shape[1] != 2 * grid.mesh.topology.dim or not self.suits(grid):
            raise ValueError(
                'preconditioner="cell" needs quadrilaterals or hexahedra, with at most two at a '
                'facet. Use "auto".'
            )
        is_well = np.zeros(numbering.size, dtype=bool)
        is_well[list(numbering.wells.values())] = True
        sharing[is_well] = sharing[numbering.num_free :] = 0
        self._is_inner, self._is_closed = (sharing == 2)[dofs], (sharing == 1)[dofs]
        self._at_well = is_well[dofs]

        # Local indices: cells, owned wells, one that stands for none, and then the ghosts.
        num_owned = count + len(numbering.owned_wells)
        own = (first := count_below(comm, num_owned)) + np.arange(num_owned)
        beyond = self._sum_on_facets(own[:count, None])
        beyond[numbering.owned_wells] = own[count:]
        numbering.exchange.update_ghosts(beyond)
        named = [own, np.array([-1])]

        def to_local(names: np.ndarray, is_linked: np.ndarray) -> np.ndarray:
            local = names.astype(np.int64) - first
            is_ghost, known = is_linked & ((local < 0) | (local >= num_owned)), sum(map(len, named))
            named.append(first + local[is_ghost])
            local[is_ghost], local[~is_linked] = known + np.arange(len(named[-1])), num_owned
            return local

        # A row for each cell, and for each facet of a well a share of the well's row.
        well_cells, well_sides = np.nonzero(self._at_well)
        columns = np.full((count + len(well_cells), 1 + dofs.shape[1]), num_owned, np.int32)
        columns[:count, 0] = np.arange(count)
        for part in batches(count, dofs.shape[1]):
            neighbours = beyond[dofs[part]] - self._is_inner[part] * own[part, None]
            columns[part, 1:] = to_local(neighbours, self._is_inner[part] | self._at_well[part])
        columns[count:, 0], columns[count:, 1] = columns[well_cells, 1 + well_sides], well_cells
        wells = to_local(beyond[numbering.link_wells], numbering.link_wells >= 0)
        to_global = np.concatenate(named)
        rows = Indices(columns[:, :1].copy(), to_global, num_owned)
        linked = numbering.link_cells
        entries = np.r_[linked, wells, wells], np.r_[wells, linked, wells]
        self._coarse = Assembler(comm, layout.sparse, rows, rows._replace(local=columns), entries)

        well_rows = np.repeat(numbering.owned_wells[:, None], dofs.shape[1], axis=1)
        sources = rows._replace(local=np.arange(num_owned, dtype=np.int32)[:, None])
        targets = numbering.indices(np.vstack([dofs, well_rows]) if len(well_rows) else dofs)
        self._prolongation = Assembler(comm, layout.sparse, targets, sources)
        return self._prolongation, self._coarse

    @classmethod
    def suits(cls, grid: Grid) -> bool:
        """Whether no facet has more than two cells, as where surfaces meet. Collective."""
        topology = grid.mesh.topology
        if topology.dim == grid.mesh.geometry.dim:
            return True
        facets = grid.cell_facets[: grid.num_cells].ravel()
        sharing = np.bincount(facets, minlength=grid.num_facets).astype(np.float64)
        return not reduced(grid.comm, (grid.facet_exchange.agree(sharing) > 2).sum())

    def _sum_on_facets(self, values: Any) -> np.ndarray:
        totals, dofs = np.zeros(self._layout.numbering.size), self._dofs
        values = np.broadcast_to(values, dofs.shape)
        for part in batches(*dofs.shape):
            self._layout.sparse.add_at(dofs[part].ravel(), values[part], totals)
        return self._layout.numbering.exchange.agree(totals)

    def _fill(self, cells: np.ndarray, links: Links, add_up: AddUp) -> Transfer:
        dofs, (count, width) = self._dofs, self._dofs.shape
        flat = cells.reshape(count, width * width)
        # Twice the conductance from one facet to the opposite one, which storage does not change.
        across = np.eye(width) - np.eye(width)[::-1]
        weights = flat @ (across[:, None] * across).reshape(-1, width)
        np.maximum(np.abs(weights, out=weights), 2e-300, out=weights)
        weights /= 2
        inner = weights @ np.full(width, 3.0)  # from the cell's pressure to all its facets, in RT0
        stored = np.clip(flat @ np.ones(width * width), 0, (1 - 1e-6) * inner)
        gain = inner / (inner - stored)  # from the facets' pressure to the cell's
        storage, linked = stored * gain, self._layout.numbering.link_cells
        # A perforation is a part of its cell's storage, drawn to the well's pressure.
        indices = np.abs(links.columns + links.rows).sum(axis=1) / 2 * gain[linked]
        corners = links.corners[np.equal(*pairs_in_a_cell(linked))]
        corners = corners + indices * (1 - 1 / gain[linked])

        entries, lumped = np.r_[-indices, -indices, corners], self._sum_on_facets(weights)
        matrix = add_up(self._coarse, self._two_point_rows(weights, storage), entries=entries)
        shares = np.full((count + len(self._layout.numbering.owned_wells), width), 1 / width)
        for part in batches(count, width):
            np.divide(weights[part], lumped[dofs[part]], out=shares[part])
        shares[:count][self._at_well] = 0
        return Transfer(add_up(self._prolongation, shares), matrix, lumped)

    def _two_point_rows(self, weights: np.ndarray, storage: np.ndarray) -> np.ndarray:
        """The elements of the cells' matrix: the diagonal entry, then one for each neighbour."""
        (count, width), to_wells = weights.shape, weights[self._at_well]
        in_series = 1 / (self._sum_on_facets(1 / weights) + 1e-300)
        rows = np.zeros((count + len(to_wells), 1 + width))
        for part in batches(count, width):
            between = np.where(self._is_inner[part], in_series[self._dofs[part]], weights[part])
            between[self._is_closed[part]] = 0
            rows[part, 0], rows[part, 1:] = storage[part] + between @ np.ones(width), -between
        rows[count:, 0], rows[count:, 1] = to_wells, -to_wells
        return rows

    def _transfer(self, parts: tuple[np.ndarray, Links], operator: Operator) -> Transfer:
        """With the lumped method's own diagonal, all eigenvalues on boxes lie between 1 and 3."""
        transfer, own = super()._transfer(parts, operator), operator.matrix.getDiagonal().array_r
        assert transfer.diagonal is not None
        return transfer._replace(diagonal=np.maximum(transfer.diagonal[: len(own)], abs(own) / 2))
