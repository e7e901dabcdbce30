"""The part of the drawdown that a cell misses when its well is close to the mesh's boundary.

A plane wall at the distance d acts as an image well 2 d away. A cell whose centre is at the
distance c sees that image at c + d instead, and so lacks a skin of ln((c + d) / 2 d).
"""

from typing import NamedTuple

import basix
import numpy as np

from dolfinx_hybrid.conditions.well.patch import Patch
from dolfinx_hybrid.kernels.tables import Tables

_PARALLEL = 0.3  # the greatest sine of the angle between a bore and a wall that it runs along
_ON_THE_WALL = 1e-5  # of c. Only the part of such a bore that is inside counts, which is exact.


class Walls(NamedTuple):
    """The facets of a patch that are on the mesh's boundary.

    Attributes:
        corners: [wall, corner, 3].
        normals: [wall, 3], outward and of length one.
        areas: Those of the parallelograms on their first two edges.
        is_closed: Whether the flow through each is prescribed.
    """

    corners: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    is_closed: np.ndarray


def walls_of(tables: Tables, patch: Patch) -> Walls:
    """All the walls of a patch."""
    cells, sides = np.nonzero(patch.is_exterior)
    corners = patch.nodes[cells[:, None], np.array(basix.topology(tables.cell)[-2])[sides]]
    second = corners[:, 2] - corners[:, 0] if tables.dim == 3 else [0, 0, 1]
    normals = np.cross(corners[:, 1] - corners[:, 0], second)
    areas, outward = np.linalg.norm(normals, axis=1), corners[:, 0] - patch.nodes[cells].mean(1)
    normals *= (np.sign((normals * outward).sum(axis=1)) / areas)[:, None]
    return Walls(corners, normals, areas, patch.is_closed[cells, sides])


def missed_skin(
    walls: Walls, centres: np.ndarray, points: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """For each perforation, the greatest such skin of the walls beside it, or else zero."""
    normals, middles = walls.normals, walls.corners.mean(axis=1)
    radii = np.linalg.norm(walls.corners - middles[:, None], axis=2).max(axis=1)
    sines = np.abs(tangents @ normals.T) / np.linalg.norm(tangents, axis=1, keepdims=True)
    bore, wall = np.nonzero(sines < _PARALLEL)
    d, c = (((x[bore] - middles[wall]) * normals[wall]).sum(axis=1) for x in (points, centres))
    aside = np.linalg.norm(points[bore] - d[:, None] * normals[wall] - middles[wall], axis=1)
    is_beside = (aside <= 1.01 * radii[wall]) & (d * c > _ON_THE_WALL * c**2) & (c != 0)
    skins = np.zeros(len(points))
    np.maximum.at(skins, bore[is_beside], np.log((c[is_beside] / d[is_beside] + 1) / 2))
    return skins
