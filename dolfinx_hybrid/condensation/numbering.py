"""Which condition holds on each facet, and the numbering of the global unknowns."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.exchange import Exchange, reduced
from dolfinx_hybrid.condensation.grid import Grid
from dolfinx_hybrid.conditions import Condition, FluxBC, PressureBC, RateBC
from dolfinx_hybrid.errors import on_all_ranks

NO_CONDITION = -1


def tag_facets(grid: Grid, bcs: Sequence[Condition]) -> np.ndarray:
    """For each facet, the index of its condition. Collective."""
    tags = np.full(grid.num_facets, NO_CONDITION, dtype=np.int32)
    for index, bc in enumerate(bcs):
        if not isinstance(bc, Condition):
            raise TypeError(
                f"bcs[{index}] must be a PressureBC, FluxBC or RateBC, not a {type(bc).__name__}."
            )
        name = f"bcs[{index}] ({type(bc).__name__})"
        facets = np.flatnonzero(grid.marked(bc.facets, f"The facets of {name}"))
        with on_all_ranks(grid.comm):
            if (taken := facets[tags[facets] != NO_CONDITION]).size:
                raise ValueError(
                    f"The facet at {grid.near_facet(taken[0])} is under two conditions, "
                    f"bcs[{tags[taken[0]]}] and {name}. Remove it from one of them."
                )
            if isinstance(bc, FluxBC) and (inner := facets[~grid.is_exterior[facets]]).size:
                raise ValueError(
                    f"{name} names the interior facet at {grid.near_facet(inner[0])}. A flux "
                    "condition holds on the boundary only: use locate_entities_boundary."
                )
        if reduced(grid.comm, len(facets)) == 0:
            warnings.warn(f"{name} names no facet on any rank, and has no effect.", stacklevel=4)
        tags[facets] = index
    return tags


class Numbering:
    """The global unknowns as this rank sees them. Construction is collective.

    Local order: owned unknowns, ghosts, prescribed multipliers. Prescribed ones are not part of
    the global system, so no linear solver can disturb them.

    Args:
        grid: The mesh.
        bcs: The conditions.
        with_cells: Whether each cell's pressure is a global unknown too.

    Attributes:
        tags: For each facet, the index of its condition.
        facet_dofs: For each facet, its local index; -1 for ghosts that no owned cell touches.
        cell_dofs: For each padded cell, the local indices of its facets, and then of its pressure.
        global_indices: For each local index; -1 where prescribed.
        wells: For each RateBC that names a facet, its position in `bcs` and its local index.
    """

    def __init__(self, grid: Grid, bcs: Sequence[Condition], with_cells: bool) -> None:
        comm = grid.comm
        self.with_cells = with_cells
        self.tags = tags = tag_facets(grid, bcs)
        is_prescribed, is_well = (
            np.array([isinstance(bc, kind) for bc in bcs] + [False])[tags]
            for kind in (PressureBC, RateBC)
        )
        in_use = _in_order_of_cells(grid)
        free = in_use[~(is_prescribed | is_well)[in_use]]
        owned, ghosts = free[free < grid.num_owned_facets], free[free >= grid.num_owned_facets]
        prescribed = in_use[is_prescribed[in_use]]

        # A well belongs to the first rank that owns one of its facets, and is a ghost on the rest.
        first_rank = np.full(len(bcs), comm.size)
        first_rank[tags[: grid.num_owned_facets][is_well[: grid.num_owned_facets]]] = comm.rank
        first_rank = reduced(comm, first_rank, MPI.MIN)
        own_wells = np.flatnonzero(first_rank == comm.rank)
        ghost_wells = np.flatnonzero((first_rank != comm.rank) & (first_rank < comm.size))

        groups = (owned, own_wells, range(grid.num_cells * with_cells), ghosts, ghost_wells)
        starts = np.cumsum([0, *map(len, groups), len(prescribed)])
        local = [np.arange(*starts[i : i + 2], dtype=np.int32) for i in range(6)]
        self.num_owned, self.num_free, self.size = int(starts[3]), int(starts[5]), int(starts[6])

        well_dofs = np.full(len(bcs), -1, dtype=np.int32)
        well_dofs[own_wells], well_dofs[ghost_wells] = local[1], local[4]
        self.wells = {index: int(dof) for index, dof in enumerate(well_dofs) if dof >= 0}
        self.facet_dofs = dofs = np.full(grid.num_facets, -1, dtype=np.int32)
        dofs[owned], dofs[ghosts], dofs[prescribed] = local[0], local[3], local[5]
        dofs[is_well] = well_dofs[tags[is_well]]
        self.cell_dofs = dofs.take(grid.cell_facets)
        if with_cells:
            self.cell_dofs = np.column_stack([self.cell_dofs, local[2][grid.cells]])
        self.prescribed_facets = prescribed

        offset = comm.exscan(self.num_owned) or 0
        by_facet = dofs + np.float64(offset)
        grid.facet_exchange.update_ghosts(by_facet)
        by_well = reduced(
            comm, np.where(first_rank == comm.rank, well_dofs + np.float64(offset), 0)
        )
        ghost_indices = np.concatenate([by_facet[ghosts], by_well[ghost_wells]]).astype(np.int64)
        self.global_indices = np.concatenate(
            [offset + np.arange(self.num_owned), ghost_indices, np.full(len(prescribed), -1)]
        )
        self.exchange = Exchange(comm, self.num_owned, ghost_indices)

        walls = owned[grid.is_exterior[owned]]
        self.boundary_dofs = np.concatenate([dofs[walls], local[1]])


def _in_order_of_cells(grid: Grid) -> np.ndarray:
    """The facets as the owned cells first touch them, which keeps neighbours close in memory."""
    touches = grid.cell_facets[: grid.num_cells].ravel()
    position = np.arange(len(touches), dtype=np.int32)
    first = np.full(grid.num_facets, len(touches), dtype=np.int32)
    np.minimum.at(first, touches, position)
    untouched = np.flatnonzero(first[: grid.num_owned_facets] == len(touches))
    return np.concatenate([touches[first.take(touches) == position], untouched], dtype=np.int32)
