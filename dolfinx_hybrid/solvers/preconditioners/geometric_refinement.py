"""One uniform refinement, and where each new cell lies in its parent."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh.exchange import Exchange
from dolfinx_hybrid.mesh.grid import Grid


class Refinement:
    """Children stay on their parent's rank. Construction and `transfer_tags` are collective.

    Attributes:
        coarse: The mesh that was refined.
        mesh: The result.
        parents: For each of its owned cells.
        shapes: [shape, vertex, vertex of the parent], the barycentric coordinates of the few ways
            in which a child lies in its parent.
        shape_of: For each owned cell.
    """

    def __init__(self, coarse: Grid) -> None:
        self.coarse, dim = coarse, coarse.mesh.topology.dim
        coarse.mesh.topology.create_entities(1)
        # Unlike `uniform_refine`, this keeps the ghost layer and the quality of tetrahedra.
        self.mesh, parents, _ = dmesh.refine(coarse.mesh, option=dmesh.RefinementOption.parent_cell)
        count = self.mesh.topology.index_map(dim).size_local
        # DOLFINx lists the parents in the order in which it made the cells, then renumbers those.
        first = self.mesh.topology.index_map(dim).local_range[0]
        made = self.mesh.topology.original_cell_index[:count] - first
        with on_all_ranks(coarse.comm):
            self.parents = parents[made]
            halves = self._locate_vertices().reshape(count, (dim + 1) ** 2)
        keys = halves @ 3 ** np.arange(halves.shape[1], dtype=np.int64)
        _, examples, self.shape_of = np.unique(keys, return_index=True, return_inverse=True)
        self.shapes = halves[examples].reshape(-1, dim + 1, dim + 1) / 2

    def _locate_vertices(self) -> np.ndarray:
        """[cell, vertex, vertex of the parent], twice the barycentric coordinates."""
        geometry, dim = self.mesh.geometry, self.mesh.topology.dim
        outer = self.coarse.mesh.geometry.x[self.coarse.cell_nodes[self.parents]]
        inner = geometry.x[geometry.dofmaps[0][: len(self.parents)]] - outer[:, :1]
        edges = outer[:, 1:] - outer[:, :1]
        if dim == 2:  # complete the frame, which serves surfaces too
            edges = np.concatenate([edges, np.cross(edges[:, :1], edges[:, 1:])], axis=1)
        if not (np.abs(np.linalg.det(edges)) > 0).all():
            raise ValueError("The mesh has a cell that is flat or has NaN coordinates. Mend it.")
        along = 2 * (inner @ np.linalg.inv(edges))[..., :dim]
        halves = np.concatenate([2 - along.sum(axis=-1, keepdims=True), along], axis=-1)
        rounded = np.rint(halves).astype(np.int8)
        if not np.allclose(halves, rounded, atol=0.1) or (rounded < 0).any():
            raise RuntimeError(
                "The refined cells do not lie in their parents: the mesh has cells that are flat "
                'to round-off, or this DOLFINx refines differently. Use preconditioner="auto".'
            )
        return rounded

    def parent_facets(self) -> np.ndarray:
        """[owned cell, facet], the coarse facet in which it lies; -1 inside the parent."""
        # Facet i lies opposite vertex i, so only that vertex may be off the parent's facet.
        lies_in = self.shapes.sum(axis=1, keepdims=True) == self.shapes
        sides = np.where(lies_in.any(axis=2), lies_in.argmax(axis=2), -1)[self.shape_of]
        return np.where(sides < 0, -1, self.coarse.cell_facets[self.parents[:, None], sides])

    def transfer_tags(self, tags: dmesh.MeshTags) -> dmesh.MeshTags:
        """Tags of coarse cells or facets, on their children. DOLFINx's own refuses ghosts."""
        topology, dim = self.mesh.topology, self.mesh.topology.dim
        values = self._everywhere(self.coarse.mesh, tags.dim, tags.indices, tags.values)
        children, parents = np.arange(len(self.parents)), self.parents
        if tags.dim < dim:
            topology.create_entities(tags.dim)
            topology.create_connectivity(tags.dim, dim)
            facets = topology.connectivity(dim, tags.dim).array.reshape(-1, dim + 1)[children]
            parents = self.parent_facets()
            children, parents = facets[parents >= 0], parents[parents >= 0]
        values = self._everywhere(self.mesh, tags.dim, children, values[parents])
        tagged = np.flatnonzero(values > -np.inf).astype(np.int32)
        result = dmesh.meshtags(
            self.mesh, tags.dim, tagged, values[tagged].astype(tags.values.dtype)
        )
        result.name = tags.name
        return result

    def _everywhere(
        self, mesh: dmesh.Mesh, dim: int, entities: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """For each entity, ghosts too, the value that some rank gives it, or minus infinity."""
        index_map = mesh.topology.index_map(dim)
        spread = np.full(index_map.size_local + index_map.num_ghosts, -np.inf)
        spread[entities] = values
        exchange = Exchange(self.coarse.comm, index_map.size_local, index_map.ghosts)
        return exchange.agree(spread, MPI.MAX)
