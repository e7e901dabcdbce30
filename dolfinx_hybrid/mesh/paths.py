"""Finds the cells that a polyline runs through, and its length in each."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid

# A path is traced as a tube of parallel lines, far thinner than any cell. None of them lies in a
# facet, and the cells around an edge share the path by their angles, to the nearest 15 degrees.
_ANGLES = 2 * np.pi * (np.arange(24) + 2**-1.5) / 24
_TUBE = 1e-6  # its radius, as a share of the thinnest cell
_GRAZING = 1e-4  # a shorter visit, as a share of the cell's thinnest side, does not count


class Visits(NamedTuple):
    """The owned cells on a path, the length in each, and how far along the path its middle is."""

    cells: np.ndarray
    lengths: np.ndarray
    distances: np.ndarray


def frames(tangents: np.ndarray) -> np.ndarray:
    """[..., 3, axis]: two unit normals, and then the unit tangent, in right-handed order."""
    along = tangents / np.linalg.norm(tangents, axis=-1, keepdims=True)
    first = np.cross(along, np.eye(3)[np.argmin(np.abs(along), axis=-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return np.stack([first, np.cross(along, first), along], axis=-2)


def along(path: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points at these distances from the path's start, and the unit tangents there."""
    steps = np.diff(path, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    starts = np.cumsum(lengths) - lengths
    segment = np.maximum(np.searchsorted(starts, distances) - 1, 0)
    tangents = (steps / lengths[:, None])[segment]
    return path[segment] + (distances - starts[segment])[:, None] * tangents, tangents


@cache
def triangles(cell: basix.CellType) -> tuple[np.ndarray, np.ndarray]:
    """Cover a 3D cell's surface, or a 2D cell. Two cells split their shared facet alike.

    Returns:
        [triangle, corner, vertex], each corner as weights of the cell's vertices, anticlockwise
        from outside or above; and for each triangle its facet.
    """
    x, topology = basix.geometry(cell), basix.topology(cell)
    unit, weights, sides = np.eye(len(x)), [], []
    for side, facet in enumerate(topology[-2]):
        if len(facet) == 3:
            pieces = [unit[facet]]
        else:
            middle = unit[facet if len(facet) == 4 else slice(None)].mean(axis=0)
            edges = [edge for edge in topology[1] if set(edge) <= set(facet)]
            pieces = [np.vstack([unit[edge], middle]) for edge in edges]
        for piece in pieces:
            spans = (piece @ x - x.mean(axis=0))[: x.shape[1]]
            weights.append(piece if np.linalg.det(spans) > 0 else piece[[1, 0, 2]])
            sides.append(side)
    return np.array(weights), np.array(sides)


def tube_radius(grid: Grid) -> float:
    """For `trace`. It exceeds the round-off in the coordinates. Collective."""
    low, high = grid.boxes[:, : grid.mesh.topology.dim]
    largest = max(-low.min(initial=0), high.max(initial=0))
    thinnest, largest = reduced(grid.comm, [-(high - low).min(initial=np.inf), largest], MPI.MAX)
    return float(max(-_TUBE * thinnest, 2e-14 * largest))


def overlapping(grid: Grid, points: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
    """The owned cells whose boxes come within the margin of the box around the points."""
    low, high = grid.boxes
    start, end = points.min(axis=0) - margin, points.max(axis=0) + margin
    cells = np.flatnonzero((low[0] <= end[0]) & (high[0] >= start[0]))
    meets = (end >= low[:, cells].T) & (start <= high[:, cells].T)
    return cells[meets.all(axis=1)].astype(np.int32)


def trace(grid: Grid, path: np.ndarray, tube: float, cells: np.ndarray) -> Visits:
    """Follow a path [point, 3] through some owned cells, taken with straight edges.

    In 2D the path runs along z, and a cell that it meets has its whole length. Not collective.
    """
    weights, _ = triangles(grid.mesh.basix_cell())
    vertices = grid.mesh.geometry.x[grid.cell_nodes[cells, : weights.shape[2]]]
    low, high = (bound[:, cells].T for bound in grid.boxes)
    dim, (lengths, moments), travelled = grid.mesh.topology.dim, np.zeros((2, len(cells))), 0.0
    for ends in pairwise(path):
        frame, length = frames(ends[1] - ends[0]), float(np.linalg.norm(ends[1] - ends[0]))
        meets = (low <= np.maximum(*ends) + tube) & (high >= np.minimum(*ends) - tube)
        near = np.flatnonzero(meets.all(axis=1))
        x = (vertices[near] - ends[0]) @ frame.T
        around = ((x.min(axis=1) <= tube) & (x.max(axis=1) >= -tube))[:, :2].all(axis=1)
        near, (signs, depths) = near[around], _crossings(weights @ x[around, None], tube)
        depths = np.clip(depths, 0, length) if dim == 3 else np.full_like(depths, length)
        inside = (signs * depths).sum(axis=(1, 2))
        lengths[near] += np.abs(inside)
        moment = (signs * depths * (travelled + depths / 2)).sum(axis=(1, 2))
        moments[near] += np.sign(inside) * moment
        travelled += length
    thinnest = np.minimum((high - low).min(axis=1), travelled) if dim == 3 else travelled
    kept = lengths > _GRAZING * thinnest
    return Visits(cells[kept], lengths[kept], moments[kept] / lengths[kept])


def _crossings(corners: np.ndarray, tube: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the tube's lines, which run along z, with triangles [cell, triangle, corner, axis].

    Returns:
        [cell, triangle, line]: the line's share of the path, signed by the way in which it passes
        and zero if it misses; and the z at which it does.
    """
    x = corners[..., :1] - tube * np.cos(_ANGLES)
    y = corners[..., 1:2] - tube * np.sin(_ANGLES)
    areas = np.roll(x * np.roll(y, -1, axis=2) - y * np.roll(x, -1, axis=2), -1, axis=2)
    signs = (areas > 0).all(axis=2) * 1.0 - (areas < 0).all(axis=2)
    depths = (areas * corners[..., 2:]).sum(axis=2) / np.where(signs, areas.sum(axis=2), 1)
    return signs / len(_ANGLES), depths
