"""Moves the sinks along the bore, in tetrahedra that are like needles parallel to it.

That is the shape of ordinary cells around a vertical well, where the vertical permeability is low.
Hardly any fluid can then move along the bore, but a sink at the wrong height in its cell needs it
to. The false drop in pressure grows with the square of the aspect ratio, and reaches far out.

So each perforation's `bypass_shares` are changed to those of a sink that has slid along the bore.
The slides are those with which the patch resists the well least. Some shares may then be negative.
"""

import numpy as np

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.well.bypass import darcy_cells
from dolfinx_hybrid.conditions.well.cutting import Site, solve_on_patches
from dolfinx_hybrid.conditions.well.layers import Layers
from dolfinx_hybrid.conditions.well.line_source import Lines
from dolfinx_hybrid.conditions.well.patch import multipliers
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.paths import frames

_NEEDLE = 2.13  # the least length of a needle along the bore, over its width
_ACROSS = 0.71  # the least cosine between the bore and the normal of a facet that lies across it
_ALIKE = 1.053  # the greatest ratio of two permeabilities within a layer
_COST = 0.01  # a slide of one counts as this skin, so that none is longer than is of use
# A slide is in whole parts of this number, so that a small change of the anisotropy keeps it.
_PARTS = 131.1


def free_to_slide(
    perforations: Perforations, stretch: np.ndarray, permeability: np.ndarray
) -> np.ndarray:
    """For each perforation, whether its cell is such a needle, and well within one layer.

    A slide passes a part of the flow on to the next cell on the path. That must not be in another
    layer, which has a rate of its own. A layer ends where the permeability changes, or at a facet
    that lies across the bore.
    """
    if not perforations.are_tetrahedra:
        return np.zeros(len(stretch), dtype=bool)
    axes = frames(np.einsum("nij,nj->ni", stretch, perforations.tangents))
    x = (perforations.nodes - perforations.nodes[:, :1]) @ stretch @ axes.swapaxes(1, 2)
    widths = np.linalg.norm((x[:, None] - x[:, :, None])[..., :2], axis=3).max(axis=(1, 2))
    is_needle, normals = np.ptp(x[..., 2], axis=1) > _NEEDLE * widths, _normals(x)
    is_across = np.abs(normals[..., 2]) > _ACROSS * np.linalg.norm(normals, axis=2)
    low, high = np.sort([permeability[:-1], permeability[1:]], axis=0)
    changes = (high > _ALIKE * low) & (np.diff(perforations.wells) == 0)
    return is_needle & ~(is_across.any(axis=1) | np.r_[changes, False] | np.r_[False, changes])


def slid_shares(
    context: Context,
    perforations: Perforations,
    log_stretch: np.ndarray,
    layers: Layers,
    bypass: np.ndarray,
    is_free: np.ndarray,
) -> np.ndarray:
    """[perforation, facet], `bypass` after the free sinks have slid. Collective."""
    if not is_free.any():
        return bypass
    # The shares change as a uniform flow along the bore crosses the facets.
    moves = np.einsum("nfk,nk->nf", _normals(perforations.nodes), perforations.tangents)
    moves *= (is_free / np.linalg.norm(moves, axis=1))[:, None]

    def solve(site: Site) -> np.ndarray:
        return _slides(context.tables, site, bypass[site.perforations], moves[site.perforations])

    means, wells = perforations.mean(log_stretch), np.unique(perforations.wells[is_free])
    (slides,), _ = solve_on_patches(context, perforations, means, layers, wells, solve, 1)
    return bypass + np.round(_PARTS * slides)[:, None] / _PARTS * moves


def _normals(nodes: np.ndarray) -> np.ndarray:
    """[cell, facet, 3], of tetrahedra: outward, and in proportion to the facets' areas."""
    slopes = np.linalg.inv(nodes[:, 1:] - nodes[:, :1]).swapaxes(1, 2)
    return np.concatenate([slopes.sum(axis=1, keepdims=True), -slopes], axis=1)


def _slides(tables: Tables, site: Site, bypass: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """For each perforation, the multiple of its `moves` to add to its shares.

    At the least resistance, each slide is in proportion to the slope of the multipliers along the
    bore. So one solve finds them all, in which the perforated cells also conduct along the bore.
    """
    patch, cells = site.patch, site.patch.perforated
    darcy, lengths = darcy_cells(tables, patch.nodes), patch.sources[cells]
    # Where the path only grazes a cell, even a long slide would move next to nothing.
    per_slope = 2 * np.pi / _COST * lengths / np.average(lengths, weights=lengths)
    matrices = darcy.matrices.copy()
    matrices[cells] += np.einsum("c,ce,cf->cef", lengths * per_slope, moves, moves)
    found = multipliers(
        tables, patch, Lines.along(site.line), darcy._replace(matrices=matrices), bypass
    )
    return -per_slope * (moves * found[cells]).sum(axis=1)
