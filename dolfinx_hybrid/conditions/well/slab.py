"""A well that runs along a reservoir which is thinner than its cells are wide.

Beyond about one thickness from such a bore the flow is no longer radial. It runs along the slab,
and the cells miss a part of that drop too. The exact solution to calibrate against then has the
mirror images of the line in the slab's two walls. All coordinates here are stretched.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.well.line_source import Lines
from dolfinx_hybrid.conditions.well.walls import Walls

_ALONG = 0.9  # the least cosine between the normals of a wall and of the slab
_THIN = 2.13  # in widths of a cell, the thickest slab that has images; their effect is gone by then
_IMAGE_REACH = 4.0  # in widths of a cell. The mesh resolves the effect of images beyond that.
_GROWTH = 1.4  # of the distance of a group of images, for which one line stands


class Slab(NamedTuple):
    """The space `low <= x . normal <= high`.

    Attributes:
        width: Of the perforated cells along the slab.
    """

    normal: np.ndarray
    low: float
    high: float
    width: float

    def is_bounded_by(self, walls: Walls) -> np.ndarray:
        """For each of the walls, whether it is a part of the slab's two."""
        return walls.is_closed & (np.abs(walls.normals @ self.normal) > _ALONG)


def find_slab(walls: Walls, perforated: np.ndarray, path: np.ndarray) -> Slab | None:
    """The slab around the closed walls near a well, if it is thin and the well runs along it.

    It encloses walls that are not plane, so no image lies within the mesh.

    Args:
        walls: Of the well's patch.
        perforated: [perforation, node, 3], the nodes of the well's cells.
        path: The well's line.
    """
    normals, areas = walls.normals[walls.is_closed], walls.areas[walls.is_closed]
    normal = np.linalg.eigh((areas * normals.T) @ normals)[1][:, -1]
    cosines = walls.is_closed * (walls.normals @ normal)
    below, above = (walls.corners[sign * cosines > _ALONG] @ normal for sign in (-1, 1))
    if not (below.size and above.size):
        return None
    offsets = perforated - perforated.mean(axis=1, keepdims=True)
    width = 2 * np.linalg.norm(np.cross(offsets, normal), axis=2).max(axis=1).mean()
    slab = Slab(normal, below.min(), above.max(), float(width))
    heights, thickness = perforated @ normal, slab.high - slab.low
    is_inside = max(slab.low - heights.min(), heights.max() - slab.high) <= 1e-6 * thickness
    run = np.linalg.norm(np.cross(np.diff(_clipped(path, slab), axis=1), normal), axis=2).sum()
    return slab if is_inside and thickness < min(_THIN * width, 1.01 * run) else None


def with_images(path: np.ndarray, slab: Slab) -> Lines:
    """The part of the line that is in the slab, and its images."""
    segments, thickness = _clipped(path, slab), slab.high - slab.low
    heights = segments @ slab.normal
    mirrored = segments + 2 * (slab.low - heights)[..., None] * slab.normal
    ends = [1]
    while ends[-1] < 3 or 2 * thickness * ends[-1] < _IMAGE_REACH * slab.width:
        ends.append(max(ends[-1] + 1, round(_GROWTH * ends[-1])))
    counts = np.diff(ends)
    periods = np.array(ends[1:]) - (counts + 1) / 2
    groups = (
        (segments, np.r_[0, periods, -periods], np.r_[1, counts, counts]),
        (mirrored, np.r_[0, 1, 1 + periods, -periods], np.r_[1, 1, counts, counts]),
    )
    shifted = [
        line + 2 * thickness * shift * slab.normal for line, shifts, _ in groups for shift in shifts
    ]
    strengths = np.concatenate([strengths for *_, strengths in groups])
    return Lines(np.concatenate(shifted), strengths.repeat(len(segments)))


def _clipped(path: np.ndarray, slab: Slab) -> np.ndarray:
    """[segment, end, 3], the parts of a polyline that are in the slab."""
    starts, steps = path[:-1], np.diff(path, axis=0)
    rises, margin = steps @ slab.normal, 1e-9 * (slab.high - slab.low)
    gaps = np.array([[slab.low - margin], [slab.high + margin]]) - starts @ slab.normal
    shares = np.sort(np.clip(gaps / np.where(rises, rises, 1e-100), 0, 1), axis=0).T
    segments = starts[:, None] + shares[..., None] * steps[:, None]
    return segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) > 1e3 * margin]
