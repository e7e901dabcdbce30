"""Where a cell cannot carry a sink, its perforations draw on the cell's facets instead.

RT0 brings the flow to a sink from all directions alike. In a flat or needle-like simplex, or in a
strongly sheared box, that takes a drop in pressure which grows with the square of the aspect ratio
and which the rock does not have. The equivalent radius then falls far below the bore's.

So in such a cell the rate q enters through facet f with the fixed share `w_f q`, and *bypasses* the
cell's equations. The perforation sees the pressure `sum_f w_f multiplier_f`. The flux that the user
reads includes the bypass, so it stays continuous and every cell balances its mass.

All coordinates here are stretched, so that the medium is isotropic.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.kernels.tables import Tables

# The conductance between a cell's facets, over the conductance from all of them to a sink. This
# ratio is below 0.7 in any box with right angles, and 0.5 in a regular tetrahedron.
_WORST_RATIO = 2.17
# The shares are whole parts of this number, so that a small change of the anisotropy keeps them.
# Neither number is round, or round-off would decide the matter in some regular mesh.
_PARTS = 16.39


class DarcyCells(NamedTuple):
    """RT0 for Darcy's law with a permeability of one.

    Attributes:
        basis: [cell, point, axis, facet], the flux functions.
        determinants, weights: [cell, point], of the cell's map and of the quadrature rule.
        inverse: [cell, facet, facet], of the flux mass matrix.
        conductances: The rate of a sink that lowers the cell's pressure by one.
        shares: [cell, facet], the part of a sink that comes in through each facet.
        matrices: [cell, facet, facet], the inflows for given multipliers and no sink.
    """

    basis: np.ndarray
    determinants: np.ndarray
    weights: np.ndarray
    inverse: np.ndarray
    conductances: np.ndarray
    shares: np.ndarray
    matrices: np.ndarray


def darcy_cells(tables: Tables, nodes: np.ndarray) -> DarcyCells:
    """For the cells with these nodes [cell, node, 3]."""
    gradients = tables.gradient_at(tables.points)
    J = np.einsum("cnk,qan->cqka", nodes[..., : tables.dim], gradients, optimize=True)
    determinants = np.linalg.det(J)
    basis = J @ tables.flux_basis.swapaxes(1, 2) / np.abs(determinants)[..., None, None]
    weights = tables.weights * np.abs(determinants)
    inverse = np.linalg.inv(((basis * weights[..., None, None]).swapaxes(2, 3) @ basis).sum(1))
    outflows = inverse.sum(axis=2)
    conductances = outflows.sum(axis=1)
    shares = outflows / conductances[:, None]
    matrices = inverse - outflows[:, :, None] * shares[:, None]
    return DarcyCells(basis, determinants, weights, inverse, conductances, shares, matrices)


def bypass_shares(cells: DarcyCells) -> np.ndarray:
    """[cell, facet], the shares w. They are all zero in a cell that can carry a sink.

    Each facet's share is its part of the conductance, so a facet that barely conducts has none.
    """
    diagonals = np.einsum("cii->ci", cells.matrices)
    totals = diagonals.sum(axis=1, keepdims=True)
    parts = np.round(_PARTS * diagonals / totals)
    is_bypassed = totals > _WORST_RATIO * cells.conductances[:, None]
    return is_bypassed * parts / parts.sum(axis=1, keepdims=True)


def bypass_offsets(tables: Tables, nodes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[cell, 3], from the centre to where a fluid at rest has the pressure that the bypass sees."""
    in_cell = tables.weights @ tables.geometry.tabulate(0, tables.points)[0, :, :, 0]
    on_facets = tables.facet_weights @ facet_shapes(tables)
    shapes = shares @ (on_facets - in_cell / in_cell.sum())
    return np.einsum("cn,cnk->ck", shapes, nodes - nodes[:, :1])


def facet_shapes(tables: Tables) -> np.ndarray:
    """[facet, point, node], the geometry's shape functions at the facets' quadrature points."""
    return np.array([tables.geometry.tabulate(0, x)[0, :, :, 0] for x in tables.facet_points])
