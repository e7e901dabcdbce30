"""The mesh as flat arrays over this rank's own cells and their facets."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.kernel import padded_cells
from dolfinx_hybrid.mesh.exchange import Exchange, lasting_communicator

_CELL_TYPES = ("triangle", "tetrahedron", "quadrilateral", "hexahedron")


class Grid:
    """Connectivity and ghost exchange. Construction is collective.

    Attributes:
        cells: The owned cells, padded for the kernel.
        cell_facets, cell_nodes: Their facets and geometry nodes, padded alike.
        num_facets: Owned and ghost.
        is_exterior: For each facet.
        shape_functions: The Basix element of the geometry.
    """

    def __init__(self, mesh: dmesh.Mesh) -> None:
        _check_supported(mesh)
        self.mesh = mesh
        self.comm = lasting_communicator(mesh.comm)
        topology, dim = mesh.topology, mesh.topology.dim
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim - 1, dim)
        self.num_cells = topology.index_map(dim).size_local
        self.cells = padded_cells(self.num_cells)
        width = mesh.ufl_cell().num_facets
        all_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, width)
        self.cell_facets = all_facets.take(self.cells, axis=0)
        self.cell_nodes = mesh.geometry.dofmaps[0].take(self.cells, axis=0)

        self.shape_functions = mesh.ufl_domain().ufl_coordinate_element().basix_element

        facets = topology.index_map(dim - 1)
        self.num_owned_facets = facets.size_local
        self.num_facets = facets.size_local + facets.num_ghosts
        self.facet_exchange = Exchange(self.comm, facets.size_local, facets.ghosts)
        self._facet_cells = topology.connectivity(dim - 1, dim)
        self.is_exterior = self.marked(dmesh.exterior_facet_indices(topology), "facets")

    @cached_property
    def boxes(self) -> np.ndarray:
        """[least or greatest, 3, owned cell], the bounds of each cell's nodes on first use."""
        nodes = np.ascontiguousarray(self.cell_nodes[: self.num_cells].T)
        by_axis = (np.ascontiguousarray(x).take(nodes) for x in self.mesh.geometry.x.T)
        return np.stack([[x.min(axis=0), x.max(axis=0)] for x in by_axis], axis=1)

    def marked(self, facets: npt.ArrayLike, name: str) -> np.ndarray:
        """Whether any rank names each facet. Collective."""
        with on_all_ranks(self.comm):
            indices = np.asarray(facets)
            if indices.ndim == 0:
                raise TypeError(
                    f"{name} must be an array of facet indices, not a single "
                    f"{type(facets).__name__}. For the facets with a tag, pass tags.find(tag)."
                )
            if indices.size and indices.dtype.kind not in "iu":
                raise TypeError(
                    f"{name} must be integer facet indices, as from locate_entities_boundary or "
                    f"tags.find, not values of type {indices.dtype}."
                )
            if (outside := indices[(indices < 0) | (indices >= self.num_facets)]).size:
                raise ValueError(
                    f"{name}: facet index {outside[0]} is out of range, as rank {self.comm.rank} "
                    f"has {self.num_facets} facets. Use indices local to the rank, of this mesh."
                )
        marks = np.zeros(self.num_facets)
        marks[indices.astype(np.int64)] = 1
        return self.facet_exchange.agree(marks, MPI.MAX) > 0

    def sides(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each owned cell at one of these facets, and the facet's number within that cell."""
        offsets = self._facet_cells.offsets
        counts = offsets[facets + 1] - offsets[facets]
        first = np.repeat(offsets[facets] - (np.cumsum(counts) - counts), counts)
        cells = self._facet_cells.array[first + np.arange(len(first))]
        owned = cells < self.num_cells
        cells, facets = cells[owned], np.repeat(facets, counts)[owned]
        return cells, np.argmax(self.cell_facets[cells] == facets[:, None], axis=1)

    def near_cell(self, cell: int) -> str:
        """A cell's position, for a message."""
        return self._middle(self.cell_nodes[cell])

    def near_facet(self, facet: int) -> str:
        """A facet's position, for a message."""
        dim, index = self.mesh.topology.dim - 1, np.array([facet], dtype=np.int32)
        return self._middle(dmesh.entities_to_geometry(self.mesh, dim, index)[0])

    def _middle(self, nodes: np.ndarray) -> str:
        x = self.mesh.geometry.x[nodes, : self.mesh.geometry.dim]
        sizes = np.ptp(x, axis=0)
        return position(x.mean(axis=0), sizes[sizes > 1e-6 * sizes.max()].min(initial=np.inf))


def position(x: np.ndarray, size: float) -> str:
    """A point for a message, with the digits that locate something of this size."""
    with np.errstate(all="ignore"):
        digits = np.clip(np.nan_to_num(np.log10(np.abs(x) / size) + 4), 6, 16).astype(int)
    return "(" + ", ".join(f"{value:.{n}g}" for value, n in zip(x, digits, strict=True)) + ")"


def _check_supported(mesh: dmesh.Mesh) -> None:
    if not isinstance(mesh, dmesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ValueError(
            f"PETSc was built for {np.dtype(PETSc.ScalarType)}. Complex and single-precision "
            "builds are not supported: use a real, double-precision (float64) build."
        )
    names = [kind.name for kind in mesh.topology.entity_types[-1]]
    if len(names) != 1 or names[0] not in _CELL_TYPES:
        raise ValueError(
            f"Unsupported cell type: {' and '.join(names)}. Use a mesh of just one of: "
            f"{', '.join(_CELL_TYPES)}."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"The mesh is in single precision ({mesh.geometry.x.dtype}). Make it with float64."
        )
