"""The coordinates in which a law is isotropic at low speed, and the cells and bores in them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.mesh.paths import frames

SLOW = 1e-55  # far below any speed, in any units
# The data are read before any pressure is known. Directions rarely depend on it, so any one at
# which the law is defined will do.
PRESSURES = (1.0, -1.0, 1e5, 1e10, 1e-5)


def resistance(
    law: Law,
    parameters: dict,
    count: int,
    speed: float = SLOW,
    pressures: Sequence[float] = PRESSURES,
) -> np.ndarray:
    """[perforation, dim, dim], the symmetric part of dG/du, averaged over flows along the axes.

    It is NaN where that is not positive definite.
    """
    tensors = np.full((count, law.dim, law.dim), np.nan)
    for p in pressures:
        if (unknown := np.isnan(tensors[:, 0, 0])).any():
            entries = law.linearised(speed * np.eye(law.dim)[..., None], p, parameters)[1]
            means = [np.broadcast_to(entry, (law.dim, count)).mean(axis=0) for entry in entries]
            found = np.transpose(means).reshape(tensors.shape)
            found = (found + found.swapaxes(1, 2)) / 2
            found[~np.isfinite(found).all(axis=(1, 2))] = 0
            unknown &= np.linalg.eigvalsh(found)[:, 0] > 0
            tensors[unknown] = found[unknown]
    return tensors


def permeability(tensors: np.ndarray) -> np.ndarray:
    """The geometric mean over the axes of the inverse of each `resistance`; zero for a NaN."""
    is_known = ~np.isnan(tensors[:, 0, 0])
    _, logs = np.linalg.slogdet(np.where(is_known[:, None, None], tensors, 0))
    return is_known * np.exp(-np.where(is_known, logs, 0) / tensors.shape[1])


def log_stretch(tensors: np.ndarray) -> np.ndarray:
    """[perforation, 3, 3], the logarithm of each tensor's square root, scaled to keep volume."""
    dim = tensors.shape[1]
    logs = matrix_function(np.log, np.where(np.isnan(tensors), np.eye(dim), tensors)) / 2
    logs -= np.einsum("nii->n", logs)[:, None, None] * np.eye(dim) / dim
    return np.pad(logs, ((0, 0), (0, 3 - dim), (0, 3 - dim)))


def exponential(matrices: np.ndarray) -> np.ndarray:
    """Of symmetric matrices."""
    return matrix_function(np.exp, matrices)


def matrix_function(of: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """The symmetric matrices, with a function applied to their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * of(values)[..., None, :] @ vectors.swapaxes(-1, -2)


class Section(NamedTuple):
    """The plane across each perforation, in stretched coordinates.

    Attributes:
        semi_axes: [perforation, 2], of the ellipse that a bore of radius one becomes.
        directions: [perforation, 2, 3], the true vectors that become unit ones along those axes.
        elongation: Of the bore's length.
        outline: The sum of the lengths of the cell's edges, projected onto the plane.
    """

    semi_axes: np.ndarray
    directions: np.ndarray
    elongation: np.ndarray
    outline: np.ndarray


def section(
    cell: basix.CellType, nodes: np.ndarray, tangents: np.ndarray, stretch: np.ndarray
) -> Section:
    """For the perforations' cells and tangents, and symmetric matrices [perforation, 3, 3]."""
    stretched = np.einsum("nij,nj->ni", stretch, tangents)
    normals = frames(stretched)[:, :2]
    projection = normals @ stretch
    turn, semi_axes, _ = np.linalg.svd(projection @ frames(tangents)[:, :2].swapaxes(1, 2))
    directions = turn.swapaxes(1, 2) @ normals @ np.linalg.inv(stretch)
    start, end = np.transpose(basix.topology(cell)[1])
    edges = (nodes[:, end] - nodes[:, start]) @ projection.swapaxes(1, 2)
    outline = np.linalg.norm(edges, axis=2).sum(axis=1)
    return Section(semi_axes, directions, np.linalg.norm(stretched, axis=1), outline)
