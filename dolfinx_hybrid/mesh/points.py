"""Finds the cells that hold given points."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.geometry import BoundingBoxTree, bb_tree, compute_collisions_points

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh import geometry
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid, position

_TOLERANCE = 1e-7  # of a cell's size
_OFF_SURFACE = 0.05  # of a cell's size: a point of a smooth surface is not on its flat cells
_KEPT_LISTS, _KEPT_LENGTH = 64, 1000  # how many lists of points are remembered, and how long


class Located(NamedTuple):
    """Each pair of a point and an owned cell that holds it.

    Attributes:
        points, cells: Their indices.
        reference: [pair, axis], the point on the reference cell.
        shares: One over the number of cells, on all ranks, that hold the point.
    """

    points: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    shares: np.ndarray
    num_points: int


def as_points(points: npt.ArrayLike, dim: int, name: str) -> np.ndarray:
    """[point, axis], from one point or a list of them. In 2D they may have a zero z."""
    try:
        x = np.array(points, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        x = np.full((1, 1), np.nan)
    if x.size == 0:
        return np.zeros((0, dim))
    if x.ndim != 2 or x.shape[1] not in (dim, 3) or x[:, dim:].any() or not np.isfinite(x).all():
        raise ValueError(
            f"{name} must be a point with {dim} finite coordinates, or a list of such points."
        )
    return x[:, :dim]


class Locator:
    """Remembers short lists of points, as gauges are read at every step. Collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._nodes = np.zeros(0)  # the coordinates for which the tree and `_known` hold
        self._tree: BoundingBoxTree | None = None
        self._known: dict[bytes, Located] = {}

    def locate(self, points: npt.ArrayLike) -> Located:
        """Takes the same points on every rank.

        Raises:
            ValueError: A point is outside the mesh.
        """
        grid, mesh = self._grid, self._grid.mesh
        with on_all_ranks(grid.comm):
            x = as_points(points, mesh.geometry.dim, "points")
        same = np.array_equal(grid.comm.bcast(x), x), np.array_equal(self._nodes, mesh.geometry.x)
        has_same_points, has_same_nodes = reduced(grid.comm, same, MPI.MIN)
        if not has_same_points:
            raise ValueError("points must be the same on every rank.")
        if not has_same_nodes:
            self._nodes, self._tree, self._known = mesh.geometry.x.copy(), None, {}
        if len(x) > _KEPT_LENGTH:
            return self._search(x)
        key = (x + 0.0).tobytes()  # the same on all ranks, even if the sign of a zero is not
        if key not in self._known:
            self._known = {key: self._search(x), **dict([*self._known.items()][: _KEPT_LISTS - 1])}
        return self._known[key]

    def _search(self, x: np.ndarray) -> Located:
        grid = self._grid
        which, cells = self._candidates(x)
        reference, is_inside = self._pull_back(x[which], cells)
        which, cells, reference = which[is_inside], cells[is_inside], reference[is_inside]
        counts = reduced(grid.comm, np.bincount(which, minlength=len(x)))
        if not counts.all():
            size = 1e-3 * geometry.extent(grid).max()
            raise ValueError(
                f"The point {position(x[np.argmin(counts)], size)} is outside the mesh. Check its "
                "units, and that a curved boundary's cells reach it."
            )
        return Located(which, cells, reference, 1 / counts[which], len(x))

    def _candidates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid, mesh = self._grid, self._grid.mesh
        if not (grid.num_cells and len(x)):
            return np.zeros(0, int), np.zeros(0, np.int32)
        if self._tree is None:
            is_straight = grid.shape_functions.degree == 1 and mesh.topology.dim == x.shape[1]
            padding = (_TOLERANCE if is_straight else 0.2) * geometry.diameters(grid).max()
            owned = grid.cells[: grid.num_cells]
            self._tree = bb_tree(mesh, mesh.topology.dim, padding=padding, entities=owned)
        boxes = compute_collisions_points(self._tree, np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
        return np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array

    def _pull_back(self, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's method. DOLFINx's own test of a point has a tolerance that has units."""
        grid, cell = self._grid, self._grid.mesh.basix_cell()
        corners, nodes = basix.geometry(cell), geometry.nodes(grid, cells)
        X = np.tile(corners.mean(axis=0), (len(cells), 1))
        if not len(cells):
            return X, np.zeros(0, bool)
        for _ in range(12):
            shapes = grid.shape_functions.tabulate(0, X)[0, :, :, 0]
            miss = x - nodes[:, 0] - np.einsum("cn,cnk->ck", shapes, nodes - nodes[:, :1])
            inverse = np.linalg.pinv(geometry.jacobians(grid, X[:, None], cells)[:, 0])
            step = np.einsum("cak,ck->ca", inverse, miss)
            X = np.clip(X + step, -0.5, 1.5)
        is_simplex = len(corners) == X.shape[1] + 1
        outside = np.maximum(-X.min(axis=1), (X.sum(axis=1) if is_simplex else X.max(axis=1)) - 1)
        is_near = np.linalg.norm(miss, axis=1) <= _OFF_SURFACE * np.ptp(nodes, axis=1).max(axis=1)
        return X, is_near & (np.maximum(outside, np.abs(step).max(axis=1)) <= _TOLERANCE)
