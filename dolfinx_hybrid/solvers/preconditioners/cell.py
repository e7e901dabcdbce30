"""The auxiliary space of cell pressures, with two-point fluxes between them."""

from typing import Any

import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler, Indices
from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.conditions.base import Links, pairs_in_a_cell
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
        sharing = self._sum_on_facets(np.ones(dofs.shape))
        sharing[list(numbering.wells.values())] = 0
        if dofs.shape[1] != 2 * grid.mesh.topology.dim or not self.suits(grid):
            raise ValueError(
                'preconditioner="cell" needs quadrilaterals or hexahedra, with at most two at a '
                'facet. Use "auto".'
            )
        self._is_inner = (sharing == 2).take(dofs) & (dofs < numbering.num_free)
        self._is_closed = (sharing == 1).take(dofs) & (dofs < numbering.num_free)

        # Local indices: cells, owned wells, then all wells and each cell's neighbours as ghosts.
        num_owned = count + len(numbering.owned_wells)
        own = count_below(comm, num_owned) + np.arange(num_owned)
        beyond = self._sum_on_facets(np.broadcast_to(own[:count, None], dofs.shape))
        beyond[numbering.owned_wells] = own[count:]
        numbering.exchange.update_ghosts(beyond)
        wells = np.array(list(numbering.wells.values()), dtype=np.int32)
        self._at_well = np.isin(dofs, wells)
        neighbours = beyond.take(dofs).astype(np.int64)
        neighbours = np.where(self._is_inner, neighbours - own[:count, None], neighbours)
        neighbours = np.append(neighbours, beyond[numbering.link_wells].astype(np.int64))
        local = neighbours - (own[0] if num_owned else 0)
        is_ghost = (local < 0) | (local >= num_owned)
        is_linked = np.append(self._is_inner | self._at_well, numbering.link_wells >= 0)
        ghosts = neighbours[is_ghost & is_linked]
        local[is_ghost & is_linked] = num_owned + np.arange(len(ghosts))
        local[~is_linked] = num_owned + len(ghosts)
        to_global = np.concatenate([own, ghosts, [-1]])
        local, wells = local[: dofs.size].reshape(dofs.shape), local[dofs.size :]

        # A row for each cell, and for each facet of a well a share of the well's row.
        cells = np.arange(count)
        well_cells = np.nonzero(self._at_well)[0]
        columns = np.full(
            (count + len(well_cells), 1 + dofs.shape[1]), len(to_global) - 1, np.int32
        )
        columns[:count, 0], columns[:count, 1:] = cells, local
        columns[count:, 0], columns[count:, 1] = local[self._at_well], well_cells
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
        sharing = np.bincount(
            grid.cell_facets[: grid.num_cells].ravel(),
            minlength=grid.num_facets,
        ).astype(np.float64)
        if topology.dim == grid.mesh.geometry.dim:
            return True
        return not reduced(grid.comm, (grid.facet_exchange.agree(sharing) > 2).sum())

    def _sum_on_facets(self, values: np.ndarray) -> np.ndarray:
        totals = np.zeros(self._layout.numbering.size)
        self._layout.sparse.add_at(self._dofs.ravel(), values, totals)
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
        np.divide(weights, lumped[dofs], out=shares[:count])
        shares[:count][self._at_well] = 0
        return Transfer(add_up(self._prolongation, shares), matrix, lumped)

    def _two_point_rows(self, weights: np.ndarray, storage: np.ndarray) -> np.ndarray:
        """The elements of the cells' matrix: the diagonal entry, then one for each neighbour."""
        (count, width), to_wells = weights.shape, weights[self._at_well]
        between = (-1 / (self._sum_on_facets(1 / weights) + 1e-300))[self._dofs]
        np.negative(weights, out=between, where=~self._is_inner)
        between[self._is_closed] = 0
        rows = np.zeros((count + len(to_wells), 1 + width))
        rows[:count, 0], rows[:count, 1:] = storage - between @ np.ones(width), between
        rows[count:, 0], rows[count:, 1] = to_wells, -to_wells
        return rows

    def _transfer(self, parts: tuple[np.ndarray, Links], operator: Operator) -> Transfer:
        """With the lumped method's own diagonal, all eigenvalues on boxes lie between 1 and 3."""
        transfer, own = super()._transfer(parts, operator), operator.matrix.getDiagonal().array_r
        assert transfer.diagonal is not None
        return transfer._replace(diagonal=np.maximum(transfer.diagonal[: len(own)], abs(own) / 2))
