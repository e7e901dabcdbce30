"""The exact solution of `-Laplace(phi) = sources along straight segments`."""

from typing import NamedTuple, Self

import numpy as np

from dolfinx_hybrid.mesh.paths import frames

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Lines(NamedTuple):
    """Segments [segment, end, 3], and the source in a unit of each one's length."""

    segments: np.ndarray
    strengths: np.ndarray

    @classmethod
    def along(cls, path: np.ndarray) -> Self:
        """A unit source along a polyline."""
        return cls(np.stack([path[:-1], path[1:]], axis=1), np.ones(len(path) - 1))


def potential(lines: Lines, x: np.ndarray, nearest: float) -> np.ndarray:
    """Phi at points [..., 3]. A distance from a line below `nearest` counts as that."""
    total = np.zeros(x.shape[:-1])
    for (start, end), strength in zip(*lines, strict=True):
        local, length = (x - start) @ frames(end - start).T, np.linalg.norm(end - start)
        r, z = np.maximum(np.hypot(local[..., 0], local[..., 1]), nearest), local[..., 2]
        total += strength * (np.arcsinh((length - z) / r) + np.arcsinh(z / r))
    return total / (4 * np.pi)


def flow_across(lines: Lines, edges: np.ndarray, nearest: float) -> np.ndarray:
    """In 2D, the flow to the right across each edge [edge, end, 3]; none from a source on it."""
    a, b = np.moveaxis((edges - lines.segments[:, None, :1])[..., :2], 2, 0)
    area = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    is_aside = np.abs(area) > nearest * np.linalg.norm(b - a, axis=2)
    return lines.strengths @ (is_aside * np.arctan2(area, (a * b).sum(axis=2))) / (2 * np.pi)


def flow_through(lines: Lines, corners: np.ndarray, nearest: float) -> np.ndarray:
    """The flow through each triangle [triangle, corner, 3], to the side that sees it anticlockwise.

    For each segment that is the integral of Stokes' stream function by the angle around the
    segment, along the triangle's edges. So it stays accurate for a source close to the triangle.
    """
    total = np.zeros(len(corners))
    for (start, end), strength in zip(*lines, strict=True):
        x, length = (corners - start) @ frames(end - start).T, np.linalg.norm(end - start)
        normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        gap = (normals * x[:, 0]).sum(axis=1)
        is_aside = np.maximum(np.abs(gap), np.abs(gap - length * normals[:, 2])) > nearest
        pierced = np.clip(gap / np.where(normals[:, 2], normals[:, 2], 1), 0, length)

        edges = np.roll(x, -1, axis=1) - x
        # A larger floor would give an edge that is parallel to the segment a false angle.
        spans = np.maximum(np.hypot(edges[..., 0], edges[..., 1]), 1e-100)
        closest = -(x * edges)[..., :2].sum(axis=-1) / spans**2
        signed = (x[..., 0] * edges[..., 1] - x[..., 1] * edges[..., 0]) / spans
        distances = np.maximum(np.abs(signed), 1e-3 * nearest)
        # With t = closest + sinh(s) distance / span along an edge, the angle grows by ds / cosh(s).
        low, high = (np.arcsinh((t - closest) * spans / distances) for t in (0, 1))
        s = (low + high) / 2 + np.multiply.outer(_NODES, (high - low) / 2)
        z = x[..., 2] + (closest + np.sinh(s) * distances / spans) * edges[..., 2]
        r = distances * np.cosh(s)
        stream = np.hypot(r, z) - np.hypot(r, z - length) - (2 * pierced - length)[:, None]
        # The mean over an edge, times its exact angle, cancels what is constant around a triangle.
        weights = _WEIGHTS[:, None, None] / np.cosh(s)
        angles = np.sign(signed) * (np.arctan(np.sinh(high)) - np.arctan(np.sinh(low)))
        means = (weights * stream).sum(axis=0) / weights.sum(axis=0)
        total -= strength * is_aside * (angles * means).sum(axis=1)
    return total / (4 * np.pi)
