"""The DOLFINx spaces of the three unknowns."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from dolfinx_hybrid.kernels.tables import flux_element, pressure_element


class Spaces:
    """The spaces of a `HybridProblem`. The first use of each is collective."""

    def __init__(self, mesh: dmesh.Mesh, degree: int = 1) -> None:
        self._mesh, self._degree = mesh, degree

    @cached_property
    def flux(self) -> fem.FunctionSpace:
        """Broken Raviart-Thomas, of the problem's degree."""
        return fem.functionspace(self._mesh, flux_element(self._mesh.basix_cell(), self._degree))

    @cached_property
    def pressure(self) -> fem.FunctionSpace:
        """DG, of one degree less."""
        return fem.functionspace(
            self._mesh, pressure_element(self._mesh.basix_cell(), self._degree)
        )

    @cached_property
    def multiplier(self) -> fem.FunctionSpace:
        """DG of that degree, on the submesh of all facets."""
        return fem.functionspace(self._facet_mesh[0], ("DG", self._degree - 1))

    @property
    def entity_map(self) -> dmesh.EntityMap:
        """What a form over the mesh and the multiplier needs: `entity_maps=[spaces.entity_map]`."""
        return self._facet_mesh[1]

    @cached_property
    def _facet_mesh(self) -> tuple:
        dim = self._mesh.topology.dim - 1
        facets = self._mesh.topology.index_map(dim)
        everything = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
        return dmesh.create_submesh(self._mesh, dim, everything)
