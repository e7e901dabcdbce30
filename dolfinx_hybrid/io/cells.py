"""A distributed mesh from arrays of cells and points."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh

# The number of nodes at first and second order.
NODE_COUNTS = {
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}


def describe_unsupported(kind: str) -> str:
    """The message for cells that the solver does not take."""
    return (
        f"Cells of type {kind} are not supported. Remesh with triangles, quadrilaterals, "
        "tetrahedra or hexahedra, of first or complete second order "
        "(in Gmsh: Mesh.ElementOrder = 1 or 2, and Mesh.SecondOrderIncomplete = 0)."
    )


def create_mesh(
    comm: MPI.Comm,
    cell_type: str,
    cells: np.ndarray,
    points: np.ndarray,
    gdim: int | None,
    ghost_mode: GhostMode,
) -> Mesh:
    """Create a mesh from each rank's share of the arrays, in DOLFINx's node order. Collective."""
    if cells.shape[1] not in NODE_COUNTS.get(cell_type, ()):
        raise ValueError(describe_unsupported(f"{cell_type} with {cells.shape[1]} nodes"))
    degree = 1 + NODE_COUNTS[cell_type].index(cells.shape[1])
    tdim = ufl.Cell(cell_type).topological_dimension

    count = comm.allreduce(len(points))
    is_valid = np.isfinite(points).all() and np.all((cells >= 0) & (cells < count))
    if not comm.allreduce(bool(is_valid), op=MPI.LAND):
        raise ValueError("The mesh has missing or non-finite nodes. Export it again.")
    points = np.pad(points.astype(np.float64), [(0, 0), (0, 3 - points.shape[1])])
    lower = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0) - lower
    least = 2 if tdim == 2 and extent[2] <= 1e-12 * extent.max() else 3
    if gdim is None:
        gdim = least
    elif gdim not in (least, 3):
        raise ValueError(f"gdim={gdim} does not fit this mesh, which is in {least}D. Leave it out.")

    # Surfaces may branch, as a network of fractures does.
    links = 2 if gdim == tdim else None
    return dolfinx.mesh.create_mesh(
        comm,
        cells,
        ufl.Mesh(basix.ufl.element("Lagrange", cell_type, degree, shape=(gdim,))),
        points[:, :gdim],
        dolfinx.mesh.create_cell_partitioner(ghost_mode, links) if comm.size > 1 else None,
        max_facet_to_cell_links=links,
    )
