"""Which condition holds on each facet, and the numbering of the global unknowns."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.assembly import Indices
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.conditions.base import NOWHERE, Claim, Condition, Place, Role
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.boundary import Facets
from dolfinx_hybrid.mesh.exchange import Exchange, count_below, reduced
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.mesh.orientation import facet_nodes

NO_CONDITION = -1


class Unknowns:
    """Global unknowns on one kind of mesh entity, as this rank sees them. Collective.

    The slots are, in order: owned unknowns, ghosts, prescribed values, and values that follow a
    well. The last two are not in the global system, so no linear solver can disturb them. A *well*
    is any condition with a shared unknown. Only the ranks that touch it have a slot for that.

    Args:
        grid: The mesh.
        sparse: The compiled routines.
        exchange: Of values on the entities.
        cell_entities: For each padded cell.
        tags: For each entity, the index of its condition.
        claims: Of the conditions. Their facets are not read.
        with_cells: Whether each cell has an unknown too.

    Attributes:
        prescribed, tied: The slices of the last two kinds of slot.
        leaders: For each tied slot, that of its well.
        cell_slots: For each padded cell, the slots of its entities, and then its own.
        cell_dofs: The same, with each tied slot replaced by its leader.
        entity_dofs: Likewise for each entity; -1 for those that this rank has no use for.
        global_indices: For each slot; -1 unless it is an unknown.
        wells: For each well that this rank touches, its position in `bcs` and its slot.
        global_wells: The global index of every well.
        link_cells, link_wells: Each cell that a well has claimed, and the well's slot.
    """

    def __init__(
        self,
        grid: Grid,
        sparse: Sparse,
        exchange: Exchange,
        cell_entities: np.ndarray,
        tags: np.ndarray,
        claims: Sequence[Claim],
        with_cells: bool = False,
    ) -> None:
        comm, own = grid.comm, exchange.num_owned
        self.tags, self.claims, self.with_cells = tags, claims, with_cells
        # The order in which the cells first touch them keeps neighbours close in memory.
        touched, is_touched = sparse.first_mentions(cell_entities[: grid.num_cells], len(tags))
        is_prescribed, is_tied = self.has_role(Role.PRESCRIBED), self.has_role(Role.SHARED)
        free = np.concatenate([touched, np.flatnonzero(~is_touched[:own])], dtype=np.int32)
        free = free[~(is_prescribed | is_tied)[free]]
        owned, ghosts = free[free < own], free[free >= own]
        prescribed, tied = touched[is_prescribed[touched]], touched[is_tied[touched]]

        # A well belongs to the first rank that touches it.
        touches = np.array([len(claim.cells) > 0 for claim in claims], dtype=bool)
        touches[tags[tied]] = True
        owners = reduced(comm, np.where(touches, comm.rank, comm.size), MPI.MIN)
        own_wells = np.flatnonzero(owners == comm.rank)
        ghost_wells = np.flatnonzero(touches & (owners != comm.rank))

        cells = range(grid.num_cells * with_cells)
        groups = (owned, own_wells, cells, ghosts, ghost_wells, prescribed, tied)
        ends = np.cumsum([0, *map(len, groups)]).tolist()
        local = [np.arange(*ends[i : i + 2], dtype=np.int32) for i in range(len(groups))]
        self.num_owned, self.num_free, self.size = ends[3], ends[5], ends[7]
        self.prescribed, self.tied = slice(*ends[5:7]), slice(*ends[6:])

        well_slots = np.full(len(claims), -1, dtype=np.int32)
        well_slots[own_wells], well_slots[ghost_wells] = local[1], local[4]
        self.wells = {index: int(slot) for index, slot in enumerate(well_slots) if slot >= 0}
        self.owned_wells, self.leaders = local[1], well_slots[tags[tied]]
        self.link_cells = np.concatenate([NOWHERE, *(claim.cells for claim in claims)])
        self.link_wells = np.repeat(well_slots, [len(claim.cells) for claim in claims])

        def by_cell(by_entity: np.ndarray) -> np.ndarray:
            slots = by_entity[cell_entities]
            return np.column_stack([slots, local[2][grid.cells]]) if with_cells else slots

        self.entity_dofs = dofs = np.full(len(tags), -1, dtype=np.int32)
        dofs[owned], dofs[ghosts], dofs[prescribed], dofs[tied] = (local[i] for i in (0, 3, 5, 6))
        self.cell_slots = by_cell(dofs)
        dofs[tied] = self.leaders
        self.cell_dofs = by_cell(dofs) if len(tied) else self.cell_slots

        offset = np.float64(count_below(comm, self.num_owned))
        by_entity = dofs + offset
        exchange.update_ghosts(by_entity)
        by_well = reduced(comm, np.where(owners == comm.rank, well_slots + offset, 0))
        self.global_wells = by_well[owners < comm.size].astype(np.int64)
        self.global_indices = np.arange(int(offset), int(offset) + self.size)
        self.global_indices[local[3]] = by_entity[ghosts]
        self.global_indices[local[4]] = by_well[ghost_wells]
        self.global_indices[self.num_free :] = -1
        self.exchange = Exchange(comm, self.num_owned, self.global_indices[ends[3] : ends[5]])

    def has_role(self, role: Role) -> np.ndarray:
        """For each entity, whether its condition gives it this role."""
        return np.array([claim.role == role for claim in self.claims] + [False])[self.tags]

    def indices(self, local: np.ndarray) -> Indices:
        """These slots, as the rows or columns of a matrix."""
        return Indices(local, self.global_indices, self.num_owned)


class Numbering(Unknowns):
    """The multipliers, and with `with_cells` the cells' pressures. Construction is collective.

    Its entities are the nodes of the facets, as `facet_nodes` numbers them.

    Attributes:
        tags: For each facet, and not for each node.
        facet_nodes: [padded cell, multiplier], the entities.
        facet_dofs: `entity_dofs` as [facet, node].
        boundary_dofs: The owned unknowns on the boundary, and those of wells.
    """

    def __init__(
        self, grid: Grid, sparse: Sparse, tables: Tables, bcs: Sequence[Condition], with_cells: bool
    ) -> None:
        self._tables = tables
        self._grid, self._names = grid, [_name(index, bc) for index, bc in enumerate(bcs)]
        for bc, name in zip(bcs, self._names, strict=True):
            if tables.flux_degree > bc.max_degree:
                raise ValueError(f"{name} needs degree={bc.max_degree}, not {tables.flux_degree}.")
        claims = [bc.claim(grid, name) for bc, name in zip(bcs, self._names, strict=True)]
        tags, count = self._tag_facets(claims), len(tables.multiplier_nodes)
        nodes = grid.cell_facets if count == 1 else facet_nodes(grid, tables, grid.cells)
        self.facet_nodes = nodes.reshape(-1, tables.num_multipliers)
        ghosts = grid.mesh.topology.index_map(tables.dim - 1).ghosts[:, None]
        exchange = Exchange(
            grid.comm, count * grid.num_owned_facets, (count * ghosts + np.arange(count)).ravel()
        )
        by_node = tags.repeat(count)
        super().__init__(grid, sparse, exchange, self.facet_nodes, by_node, claims, with_cells)
        self.tags, self.facet_dofs = tags, self.entity_dofs.reshape(-1, count)
        exterior = self.facet_dofs[grid.is_exterior]
        self.boundary_dofs = np.union1d(
            exterior[(exterior >= 0) & (exterior < self.num_owned)], self.owned_wells
        )

    def _tag_facets(self, claims: Sequence[Claim]) -> np.ndarray:
        grid = self._grid
        tags = np.full(grid.num_facets, NO_CONDITION, dtype=np.int32)
        with on_all_ranks(grid.comm):
            for index, (_, facets, _) in enumerate(claims):
                if (taken := facets[tags[facets] != NO_CONDITION]).size:
                    raise ValueError(
                        f"The facet at {grid.near_facet(taken[0])} is under two conditions, "
                        f"bcs[{tags[taken[0]]}] and {self._names[index]}. Remove it from one."
                    )
                tags[facets] = index
        return tags

    def place(self, index: int) -> Place:
        """Where the condition with this index acts."""
        claim, unknown = self.claims[index], self.wells.get(index, -1)
        facets = Facets(self._grid, self._tables, claim.facets)
        columns = facets.columns
        slots = self.cell_slots[facets.cells[:, None], columns]
        owned = self.owned_wells[self.owned_wells == unknown]
        return Place(index, self._names[index], facets, columns, slots, unknown, owned, claim.cells)


def _name(index: int, bc: object) -> str:
    if not isinstance(bc, Condition):
        raise TypeError(
            f"bcs[{index}] must be a PressureBC, a FluxBC or another of this package's "
            f"conditions, not a {type(bc).__name__}."
        )
    return f"bcs[{index}] ({type(bc).__name__})"
