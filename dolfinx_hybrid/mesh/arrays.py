"""Meshes as plain arrays of points and cells, and the DOLFINx mesh that they make."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

# The number of nodes at first and second order.
NODE_COUNTS = {
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}


def create_mesh(
    comm: MPI.Comm,
    cell_type: str,
    cells: np.ndarray,
    points: np.ndarray,
    gdim: int | None,
    ghost_mode: GhostMode,
) -> Mesh:
    """Create a mesh from each rank's share of the arrays, in DOLFINx's node order. Collective."""
    degree = 1 + NODE_COUNTS[cell_type].index(cells.shape[1])
    tdim = ufl.Cell(cell_type).topological_dimension

    count = comm.allreduce(len(points))
    is_valid = np.isfinite(points).all() and np.all((cells >= 0) & (cells < count))
    if not comm.allreduce(bool(is_valid), op=MPI.LAND):
        raise ValueError("The mesh has missing or non-finite nodes. Export it again.")
    points = pad_to_3d(points).astype(np.float64)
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
        _partitioner(ghost_mode, links) if comm.size > 1 else None,
        max_facet_to_cell_links=links,
    )


def _partitioner(ghost_mode: GhostMode, links: int | None) -> Callable:
    """SCOTCH, if DOLFINx has it.

    DOLFINx prefers ParMETIS. That fails on one rank, while the others wait, if none of the rank's
    cells has a neighbour. It also keeps one of MPI's limited communicators for each mesh.
    """
    choose = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)
    return dolfinx.mesh.create_cell_partitioner(choose(), ghost_mode, links)


def pad_to_3d(points: np.ndarray) -> np.ndarray:
    """The points with three coordinates, of which the new ones are zero."""
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order: each row's number, and each number's first row.

    This is `np.unique(rows, axis=0)` at a fraction of its time.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def drop_repeats(entities: np.ndarray) -> np.ndarray:
    """The rows of nodes, less those with the same nodes as an earlier one."""
    return entities[np.sort(number_rows(np.sort(entities, axis=1))[1])]


def find_boundary_facets(cell_type: str, cells: np.ndarray) -> np.ndarray:
    """The vertices of the facets that have only one cell. Cells are in DOLFINx's node order."""
    local = np.array(basix.topology(basix.CellType[cell_type])[-2])
    facets = np.sort(cells[:, local].reshape(-1, local.shape[1]), axis=1)
    numbers, first = number_rows(facets)
    return facets[first[np.bincount(numbers) == 1]]


def estimate_round_off(points: np.ndarray, cells: np.ndarray) -> float:
    """The distance up to which two points are copies of one, far below any cell's size."""
    gaps = np.linalg.norm(points[cells[:, 1:]] - points[cells[:, :1]], axis=2)
    shortest = gaps.min(initial=np.inf, where=gaps > 0)
    precision = np.finfo(np.result_type(points, np.float32)).eps
    return float(min(1e-6 * shortest + 8 * precision * np.abs(points).max(), 0.01 * shortest))


def label_coincident(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, the index of the first one within the tolerance of it."""
    numbers, first = number_rows(points)
    pairs = KDTree(points[first]).query_pairs(tolerance, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(first), len(first)))
    labels = csgraph.connected_components(graph, directed=False)[1][numbers]
    return np.unique(labels, return_index=True)[1][labels]
