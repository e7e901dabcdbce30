"""Which condition holds on each facet, and the numbering of the global unknowns."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.assembly import Indices
from dolfinx_hybrid.conditions import Condition, FluxBC, PressureBC, RateBC
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.events import warn
from dolfinx_hybrid.mesh.exchange import Exchange, count_below, reduced
from dolfinx_hybrid.mesh.grid import Grid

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
            warn(f"{name} names no facet on any rank, and has no effect.")
        tags[facets] = index
    return tags


class Unknowns:
    """Global unknowns on one kind of mesh entity, as this rank sees them. Collective.

    Local order: owned unknowns, ghosts, prescribed values. Prescribed ones are not part of the
    global system, so no linear solver can disturb them. The entities of a well share one unknown.

    Args:
        grid: The mesh.
        exchange: Of values on the entities.
        cell_entities: For each padded cell.
        tags: For each entity, the index of its condition.
        bcs: The conditions.
        with_cells: Whether each cell has an unknown too.

    Attributes:
        entity_dofs: For each entity, its local index; -1 for ghosts that no owned cell touches.
        cell_dofs: For each padded cell, the local indices of its entities, and then its own.
        global_indices: For each local index; -1 where prescribed.
        prescribed_entities: In the order of their local indices, which begin at `num_free`.
        wells: For each RateBC that names an entity, its position in `bcs` and its local index.
    """

    def __init__(
        self,
        grid: Grid,
        exchange: Exchange,
        cell_entities: np.ndarray,
        tags: np.ndarray,
        bcs: Sequence[Condition],
        with_cells: bool = False,
    ) -> None:
        comm, own = grid.comm, exchange.num_owned
        self.tags, self.bcs, self.with_cells = tags, bcs, with_cells
        is_prescribed, is_well = (self.is_under(kind) for kind in (PressureBC, RateBC))
        in_use = _in_order_of_cells(cell_entities[: grid.num_cells], len(tags), own)
        free = in_use[~(is_prescribed | is_well)[in_use]]
        owned, ghosts = free[free < own], free[free >= own]
        self.prescribed_entities = prescribed = in_use[is_prescribed[in_use]]

        # A well belongs to the first rank that owns a part of it, and is a ghost on the rest.
        first_rank = np.full(len(bcs), comm.size)
        first_rank[tags[:own][is_well[:own]]] = comm.rank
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
        self.owned_wells = local[1]
        self.entity_dofs = dofs = np.full(len(tags), -1, dtype=np.int32)
        dofs[owned], dofs[ghosts], dofs[prescribed] = local[0], local[3], local[5]
        dofs[is_well] = well_dofs[tags[is_well]]
        self.cell_dofs = dofs.take(cell_entities)
        if with_cells:
            self.cell_dofs = np.column_stack([self.cell_dofs, local[2][grid.cells]])

        offset = np.float64(count_below(comm, self.num_owned))
        by_entity = dofs + offset
        exchange.update_ghosts(by_entity)
        by_well = reduced(comm, np.where(first_rank == comm.rank, well_dofs + offset, 0))
        self.global_indices = np.arange(int(offset), int(offset) + self.size)
        self.global_indices[local[3]] = by_entity[ghosts]
        self.global_indices[local[4]] = by_well[ghost_wells]
        self.global_indices[local[5]] = -1
        self.exchange = Exchange(comm, self.num_owned, self.global_indices[starts[3] : starts[5]])

    def is_under(self, kind: type) -> np.ndarray:
        """For each entity, whether its condition is of this kind."""
        return np.array([isinstance(bc, kind) for bc in self.bcs] + [False]).take(self.tags)

    def indices(self, local: np.ndarray) -> Indices:
        """These local indices, as the rows or columns of a matrix."""
        return Indices(local, self.global_indices, self.num_owned)


class Numbering(Unknowns):
    """The multipliers, and with `with_cells` the cells' pressures. Construction is collective.

    Attributes:
        boundary_dofs: The owned unknowns on the boundary, and those of wells.
    """

    def __init__(self, grid: Grid, bcs: Sequence[Condition], with_cells: bool) -> None:
        tags = tag_facets(grid, bcs)
        super().__init__(grid, grid.facet_exchange, grid.cell_facets, tags, bcs, with_cells)
        exterior = self.entity_dofs[grid.is_exterior]
        self.boundary_dofs = np.union1d(
            exterior[(exterior >= 0) & (exterior < self.num_owned)], self.owned_wells
        )


def _in_order_of_cells(cell_entities: np.ndarray, count: int, num_owned: int) -> np.ndarray:
    """The entities as the cells first touch them, which keeps neighbours close in memory."""
    touches = cell_entities.ravel()
    position = np.arange(len(touches), dtype=np.int32)
    first = np.full(count, len(touches), dtype=np.int32)
    np.minimum.at(first, touches, position)
    untouched = np.flatnonzero(first[:num_owned] == len(touches))
    return np.concatenate([touches[first.take(touches) == position], untouched], dtype=np.int32)
