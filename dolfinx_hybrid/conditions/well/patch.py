"""Darcy's law in RT0 on the cells around one bore, against the exact solution for a line source.

The equivalent radius of a cell is the distance from the line at which the exact solution has the
cell's discrete pressure. It depends on the neighbouring cells too, so no formula gives it on an
unstructured mesh. All coordinates here are stretched, so that the medium is isotropic.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dolfinx_hybrid.conditions.well import line_source
from dolfinx_hybrid.conditions.well.bypass import (
    DarcyCells,
    bypass_shares,
    darcy_cells,
    facet_shapes,
)
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.paths import triangles

_FAR = 0.7  # of the patch's radius: a boundary facet beyond it takes the exact pressure


class Patch(NamedTuple):
    """Some cells.

    Attributes:
        nodes: [cell, node, 3].
        facets, is_exterior, is_closed: [cell, facet of the cell]; the numbers are global. A facet
            is closed if it is exterior and its flow is prescribed.
        sources: The length of the line in each cell.
        perforations: Each cell's number among the well's perforations, or -1.
        permeabilities: Of the cells, in any unit (`layers.py`).
    """

    nodes: np.ndarray
    facets: np.ndarray
    is_exterior: np.ndarray
    is_closed: np.ndarray
    sources: np.ndarray
    perforations: np.ndarray
    permeabilities: np.ndarray

    @property
    def perforated(self) -> np.ndarray:
        """The cell of each perforation."""
        return np.argsort(self.perforations)[-1 - self.perforations.max() :]


def joined_to_well(patch: Patch) -> Patch:
    """Without the cells that no flow within the patch connects to a perforation."""
    pieces = _pieces(patch)
    is_joined = np.isin(pieces, pieces[patch.perforations >= 0])
    return Patch._make(values[is_joined] for values in patch)


def _pieces(patch: Patch) -> np.ndarray:
    """For each cell, the number of its connected piece of the patch."""
    facets = np.unique(patch.facets.ravel(), return_inverse=True)[1]
    cells = np.arange(len(patch.facets)).repeat(patch.facets.shape[1])
    incidence = scipy.sparse.csr_array((np.ones(len(cells)), (cells, facets)))
    return scipy.sparse.csgraph.connected_components(incidence @ incidence.T)[1]


def log_radii(
    tables: Tables, patch: Patch, lines: line_source.Lines, points: np.ndarray, bypass: np.ndarray
) -> tuple[np.ndarray, float]:
    """Solve on a patch around the line, whose perforations have their middles at these points.

    `bypass` holds the perforations' `bypass_shares`.

    Returns:
        The logarithm of each perforation's equivalent radius. And the factor by which the radius
        is larger for a drop that is quadratic in the flux, of which coarse cells miss more.
    """
    darcy, cells = darcy_cells(tables, patch.nodes), patch.perforated
    (shares, is_bypassed), nearest = _shares(patch, darcy, bypass), _nearest(tables, patch)
    on_facets = multipliers(tables, patch, lines, darcy, bypass)
    within = ~is_bypassed * patch.sources / darcy.conductances
    seen = (shares * on_facets).sum(axis=1) + within
    at_line = line_source.potential(lines, points, nearest)
    logs = np.log(nearest) + 2 * np.pi * (at_line - seen[cells])

    # Between r and R the exact flux has the integral of |u|^3 = length (1 / r - 1 / R) / 4 pi^2.
    pressures, weights = (darcy.shares * on_facets).sum(axis=1) + within, darcy.weights
    fluxes = np.einsum("cef,cf->ce", darcy.inverse, pressures[:, None] - on_facets)
    speeds = np.linalg.norm(np.einsum("cqke,ce->cqk", darcy.basis, fluxes), axis=2)
    length = patch.sources.sum()
    outer = np.sqrt(weights.sum() / (np.pi * length))
    quadratic = 4 * np.pi**2 * (weights * speeds**3).sum() / length + 1 / outer
    inverse_radii = np.exp(np.minimum(-logs, 200))
    return logs, float(np.average(inverse_radii, weights=patch.sources[cells]) / quadratic)


def _shares(patch: Patch, darcy: DarcyCells, bypass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of each cell's source that leaves by each facet, and which cells are bypassed."""
    shares = bypass_shares(darcy)
    shares[patch.perforated] = bypass
    is_bypassed = shares.any(axis=1)
    return np.where(is_bypassed[:, None], shares, darcy.shares), is_bypassed


def _nearest(tables: Tables, patch: Patch) -> float:
    """A distance from the line that is as good as none."""
    return 1e-6 * np.ptp(patch.nodes[patch.perforated, :, : tables.dim], axis=1).min()


def multipliers(
    tables: Tables, patch: Patch, lines: line_source.Lines, darcy: DarcyCells, bypass: np.ndarray
) -> np.ndarray:
    """[cell, facet]. The mesh's boundary has the exact flux, and the patch's the exact pressure.

    Each cell's equations are those for a permeability of one, times its own. Between two rocks the
    exact flux makes up the difference, so the exact pressure is still that of the line source.
    """
    (shares, _), nearest = _shares(patch, darcy, bypass), _nearest(tables, patch)
    _, dofs, counts = np.unique(patch.facets, return_inverse=True, return_counts=True)
    dofs, size = dofs.reshape(patch.facets.shape), len(counts)
    cells, sides = np.nonzero(counts[dofs] == 1)
    x = facet_shapes(tables)[sides] @ patch.nodes[cells]
    exact = line_source.potential(lines, x, nearest) @ tables.facet_weights
    # A well may pass through several pieces, and each needs a facet with a given pressure.
    pieces = _pieces(patch)[cells]
    farthest = np.full(pieces.max() + 1, np.inf)
    np.minimum.at(farthest, pieces, exact)
    is_far = exact <= farthest[pieces] - np.log(_FAR) / (2 * np.pi)
    is_given = is_far | ~patch.is_exterior[cells, sides]

    k, outer = patch.permeabilities[:, None], dofs[cells, sides]
    right = np.bincount(dofs.ravel(), (k * shares * patch.sources[:, None]).ravel(), size)
    # How much more permeable each cell is than what lies beyond each of its facets.
    excess = 2 * k - np.bincount(dofs.ravel(), k.repeat(tables.num_facets))[dofs]
    excess[cells[is_given], sides[is_given]] = 0
    weights, owners = triangles(tables.cell)
    beside, parts = np.nonzero(excess[:, owners] > 0)
    corners = weights[parts] @ patch.nodes[beside, : weights.shape[2]]
    if tables.dim == 2:
        flows = line_source.flow_across(lines, corners[:, :2], nearest)
    else:
        flows = line_source.flow_through(lines, corners, nearest)
    flows *= excess[beside, owners[parts]] * np.sign(darcy.determinants[beside, 0])
    right -= np.bincount(dofs[beside, owners[parts]], flows, size)

    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    entries = k[..., None] * darcy.matrices
    matrix = scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
    values, is_free = np.full(size, exact.min()), np.ones(size, dtype=bool)
    values[outer[is_given]], is_free[outer[is_given]] = exact[is_given], False
    block = matrix[is_free][:, is_free].tocsc()
    factors = scipy.sparse.linalg.splu(
        block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    values[is_free] += factors.solve((right - matrix @ values)[is_free])
    return values[dofs]
