"""The facets of the conditions, and the flow through facets."""

from collections.abc import Sequence

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, la
from dolfinx import mesh as dmesh

from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.gas.cells import Cells


class Boundary:
    """Construction and all methods are collective.

    The solver's own `outflow` will not do: it may belong to a step that was rejected, and there
    is none after a restart.

    Attributes:
        sides: For each condition [facet, 2]: an owned cell, and which of its facets is named.
    """

    def __init__(self, cells: Cells, bcs: Sequence[Condition], flux: fem.FunctionSpace) -> None:
        self._cells, topology = cells, cells.mesh.topology
        topology.create_connectivity(cells.dim - 1, cells.dim)
        self._marks = la.vector(topology.index_map(cells.dim - 1))
        self._unit_outflows = _unit_outflows(flux)
        facets = topology.connectivity(cells.dim, cells.dim - 1).array
        self.cell_facets = facets.reshape(-1, len(self._unit_outflows))[: cells.count]
        self.sides = [self.find(bc.facets) for bc in bcs]
        self._is_open = np.zeros(self.cell_facets.shape, dtype=bool)
        for sides in [self.find(dmesh.exterior_facet_indices(topology)), *self.sides]:
            self._is_open[*sides.T] = True

    def find(self, facets: npt.ArrayLike) -> np.ndarray:
        """The sides of the owned cells that any rank names."""
        marks, indices = self._marks, np.asarray(facets)
        with on_all_ranks(self._cells.comm):
            if indices.size and indices.dtype.kind not in "iu":
                raise TypeError(
                    "facets must be integer facet indices, as from locate_entities_boundary or "
                    f"tags.find, not values of type {indices.dtype}."
                )
            if (outside := indices[(indices < 0) | (indices >= len(marks.array))]).size:
                raise ValueError(
                    f"facets: the index {outside[0]} is out of range. Use indices local to the "
                    "rank, of this mesh."
                )
        marks.array[:] = 0
        marks.array[indices.astype(np.int64)] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        named = np.flatnonzero((marks.array > 0)[self.cell_facets])
        return np.column_stack(np.divmod(named, self.cell_facets.shape[1])).astype(np.int32)

    def outflows(self, flux: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The flow out of each of these sides. Not collective."""
        cell, side = sides.T
        return flux[cell, side] * self._unit_outflows[side] * self._cells.orientation[cell]

    def outflow(self, flux: np.ndarray, facets: npt.ArrayLike) -> float:
        """The total flow out of the domain through these facets."""
        sides = self.find(facets)
        with on_all_ranks(self._cells.comm):
            if len(inner := sides[~self._is_open[*sides.T]]):
                raise ValueError(
                    "Nothing leaves the domain through the interior facet near "
                    f"{self._cells.near(inner[0, 0])}. For the flow across a section, integrate "
                    "mass_flux against a normal of your choice with ufl.dS."
                )
        return self._cells.sum(self.outflows(flux, sides))


def _unit_outflows(space: fem.FunctionSpace) -> np.ndarray:
    """The flow of each basis function out through its own facet of the reference cell."""
    element, cell = space.element.basix_element, space.mesh.basix_cell()
    corners = basix.geometry(cell)
    middles = corners[basix.topology(cell)[-2]].mean(axis=1)
    values = element.tabulate(0, middles)[0]
    spans = basix.cell.facet_jacobians(cell)
    areas = np.sqrt(np.linalg.det(spans.transpose(0, 2, 1) @ spans))
    areas *= basix.cell.volume(basix.cell.subentity_types(cell)[-2][0])
    return np.einsum("eek,ek,e->e", values, basix.cell.facet_outward_normals(cell), areas)
