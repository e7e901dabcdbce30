"""Geometric multigrid over uniform refinements of a mesh of triangles or tetrahedra."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.solvers.preconditioners.geometric import Geometric
from dolfinx_hybrid.solvers.preconditioners.geometric_refinement import Refinement

__all__ = ["Hierarchy"]


class Hierarchy(Geometric):
    """A mesh and its uniform refinements, to pass as `preconditioner`. Construction is collective.

    State the problem on `hierarchy.mesh`. Any number of problems can share one hierarchy, whatever
    their conditions and eliminations.

    Args:
        coarse: Of straight-sided triangles or tetrahedra. All levels keep its partition.
        refinements: How often to halve every edge. At least 1.
    """

    def __init__(self, coarse: Mesh, refinements: int) -> None:
        if isinstance(refinements, bool) or not (
            isinstance(refinements, int | np.integer) and refinements >= 1
        ):
            raise ValueError(f"refinements must be an integer of at least 1, not {refinements!r}.")
        grid = Grid(coarse)
        cell, degree = coarse.topology.cell_name(), coarse.geometry.cmaps[0].degree
        if cell not in ("triangle", "tetrahedron") or degree != 1:
            raise ValueError(
                f"A Hierarchy needs triangles or tetrahedra of degree 1, not {cell} cells of "
                f'degree {degree}. Use preconditioner="auto" on this mesh.'
            )
        steps = [Refinement(grid)]
        for _ in range(refinements - 1):
            steps.append(Refinement(Grid(steps[-1].mesh)))
        super().__init__(steps)

    @property
    def mesh(self) -> Mesh:
        """The finest mesh."""
        return self._refinements[-1].mesh

    def transfer_tags(self, tags: MeshTags) -> MeshTags:
        """Carry tags of the coarse mesh's cells or facets to the finest mesh. Collective."""
        topology = self._refinements[0].coarse.mesh.topology
        if not isinstance(tags, MeshTags):
            raise TypeError(f"tags must be a dolfinx.mesh.MeshTags, not {type(tags).__name__}.")
        is_on_mesh = tags.topology.index_map(topology.dim) is topology.index_map(topology.dim)
        if not is_on_mesh or tags.dim < topology.dim - 1:
            raise ValueError("tags must mark cells or facets of the Hierarchy's coarse mesh.")
        for refinement in self._refinements:
            tags = refinement.transfer_tags(tags)
        return tags

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"Hierarchy({len(self._refinements) + 1} levels, "
            f"{topology.index_map(topology.dim).size_global:,} {topology.cell_name()} cells)"
        )
