"""Darcy's law in RT0 on the cells around one bore, against the exact solution for a line source.

The equivalent radius of a cell is the distance from the line at which the exact solution has the
cell's discrete pressure. It depends on the neighbouring cells too, so no formula gives it on an
unstructured mesh. All coordinates here are stretched, so that the medium is isotropic.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dolfinx_hybrid.conditions.well import line_source
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.paths import triangles

_FAR = 0.7  # of the patch's radius: a boundary facet beyond it takes the exact pressure


class Patch(NamedTuple):
    """Some cells.

    Attributes:
        nodes: [cell, node, 3].
        facets, is_exterior: [cell, facet of the cell]; the numbers are global.
        sources: The length of the line in each cell.
        perforations: Each cell's number among the well's perforations, or -1.
    """

    nodes: np.ndarray
    facets: np.ndarray
    is_exterior: np.ndarray
    sources: np.ndarray
    perforations: np.ndarray


def equivalent_radii(
    tables: Tables, patch: Patch, line: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, float]:
    """Solve on a patch around the line, whose perforations have their middles at these points.

    Returns:
        The equivalent radius of each perforation. And the factor by which the radius is larger
        for a drop that is quadratic in the flux, of which coarse cells miss more.
    """
    nodes = patch.nodes[..., : tables.dim]
    J = np.einsum("cnk,qan->cqka", nodes, tables.gradient_at(tables.points), optimize=True)
    determinants = np.linalg.det(J)
    basis = J @ tables.flux_basis.swapaxes(1, 2) / np.abs(determinants)[..., None, None]
    weights = tables.weights * np.abs(determinants)
    inverse = np.linalg.inv(((basis * weights[..., None, None]).swapaxes(2, 3) @ basis).sum(1))
    outflows = inverse.sum(axis=2)
    conductances = outflows.sum(axis=1)
    shares = outflows / conductances[:, None]
    matrices = inverse - outflows[:, :, None] * shares[:, None]

    nearest = 1e-6 * np.ptp(nodes[patch.perforations >= 0], axis=1).min()
    multipliers = _multipliers(tables, patch, line, nearest, matrices, shares, determinants[:, 0])
    pressures = (shares * multipliers).sum(axis=1) + patch.sources / conductances
    cells = np.argsort(patch.perforations)[-len(points) :]
    at_line = line_source.potential(line, points, nearest)
    radii = nearest * np.exp(2 * np.pi * (at_line - pressures[cells]))

    # Between r and R the exact flux has the integral of |u|^3 = length (1 / r - 1 / R) / 4 pi^2.
    fluxes = np.einsum("cef,cf->ce", inverse, pressures[:, None] - multipliers)
    speeds = np.linalg.norm(np.einsum("cqke,ce->cqk", basis, fluxes), axis=2)
    length = patch.sources.sum()
    outer = np.sqrt(weights.sum() / (np.pi * length))
    quadratic = 4 * np.pi**2 * (weights * speeds**3).sum() / length + 1 / outer
    return radii, float(np.average(1 / radii, weights=patch.sources[cells]) / quadratic)


def _multipliers(
    tables: Tables,
    patch: Patch,
    line: np.ndarray,
    nearest: float,
    matrices: np.ndarray,
    shares: np.ndarray,
    orientation: np.ndarray,
) -> np.ndarray:
    """[cell, facet]. The mesh's boundary has the exact flux, and the patch's the exact pressure."""
    _, dofs, counts = np.unique(patch.facets, return_inverse=True, return_counts=True)
    dofs, size = dofs.reshape(patch.facets.shape), len(counts)
    cells, sides = np.nonzero(counts[dofs] == 1)
    shapes = np.array([tables.geometry.tabulate(0, x)[0, :, :, 0] for x in tables.facet_points])
    x = shapes[sides] @ patch.nodes[cells]
    exact = line_source.potential(line, x, nearest) @ tables.facet_weights
    is_far = exact <= exact.min() - np.log(_FAR) / (2 * np.pi)
    is_given = is_far | ~patch.is_exterior[cells, sides]

    right = np.bincount(dofs.ravel(), (shares * patch.sources[:, None]).ravel(), size)
    weights, owners = triangles(tables.cell)
    walls, pieces = np.nonzero(~is_given[:, None] & (sides[:, None] == owners))
    corners = weights[pieces] @ patch.nodes[cells[walls], : weights.shape[2]]
    if tables.dim == 2:
        flows = line_source.flow_across(line, corners[:, :2], nearest)
    else:
        flows = line_source.flow_through(line, corners, nearest)
    outer = dofs[cells, sides]
    right -= np.bincount(outer[walls], flows * np.sign(orientation[cells[walls]]), size)

    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    matrix = scipy.sparse.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())))
    values, is_free = np.full(size, exact.min()), np.ones(size, dtype=bool)
    values[outer[is_given]], is_free[outer[is_given]] = exact[is_given], False
    block = matrix[is_free][:, is_free].tocsc()
    block.setdiag(block.diagonal() * (1 + 1e-13))  # a piece of the patch may have walls all round
    factors = scipy.sparse.linalg.splu(
        block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    values[is_free] += factors.solve((right - matrix @ values)[is_free])
    return values[dofs]
