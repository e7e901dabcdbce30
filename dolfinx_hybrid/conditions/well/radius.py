"""The equivalent radii of the perforations."""

from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.well.anisotropy import exponential, section
from dolfinx_hybrid.conditions.well.cutting import Site, solve_on_patches
from dolfinx_hybrid.conditions.well.layers import Layers
from dolfinx_hybrid.conditions.well.line_source import Lines
from dolfinx_hybrid.conditions.well.patch import log_radii
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.conditions.well.slab import find_slab, with_images
from dolfinx_hybrid.conditions.well.walls import Walls, missed_skin, walls_of
from dolfinx_hybrid.kernels.tables import Tables

_SLIVER = 0.3  # of the equivalent radius that is usual along a well
_HARMLESS_SKIN = 0.15  # about 2 % of a usual drawdown
_SMALL_RATIO = 0.0153  # of an equivalent radius to its cell's outline; it is 0.1 on rectangles
_GROWTHS = {2: (2, 4, 8), 3: (2, 4)}  # the radii of the further patches, over the usual one
_SETTLED = 0.1  # a change in the logarithm of the radius, of about 1.5 % of a usual drawdown


class Calibration(NamedTuple):
    """For each perforation. On boxes, the first two barely change with the anisotropy.

    Attributes:
        ratios: The equivalent radius over `Section.outline`.
        widening: The equivalent radius of a quadratic drop over that of a linear one.
        slab_skin, slab_thickness: The skin that the flow along a thin slab adds (`slab.py`), and
            the slab's thickness. Both are zero if there is none.
        missed_skin: See `walls.py`.
        log_stretch, bypass: For which they were found, [well, 3, 3] and [perforation, facet].
        layers: Likewise.
        patches, widest: For each well, this rank's cells in its first patch and in its last.
        unsettled_skin: For each well, the change in ln(radius) when the patches last doubled.
    """

    ratios: np.ndarray
    widening: np.ndarray
    slab_skin: np.ndarray
    slab_thickness: np.ndarray
    missed_skin: np.ndarray
    log_stretch: np.ndarray
    bypass: np.ndarray
    layers: Layers
    patches: list[np.ndarray]
    widest: list[np.ndarray]
    unsettled_skin: np.ndarray

    def radii(
        self, perforations: Perforations, outline: np.ndarray, bore: np.ndarray
    ) -> np.ndarray:
        """The equivalent radii, for bores of this effective radius.

        A sliver that the path runs along may have a radius far below its size. That is raised just
        clear of the bore, so that one such cell does not have a whole well refused. Raising it acts
        as a skin, so it is done only if the well's mean skin stays harmless.
        """
        wells, radii = perforations.wells, self.ratios * outline
        usual = np.exp(perforations.mean(np.log(self.ratios)))[wells] * outline
        raised = np.maximum(radii, np.minimum(_SLIVER * usual, 1.2 * bore))
        is_harmless = perforations.mean(np.log(raised / radii)) <= _HARMLESS_SKIN
        return np.where(is_harmless[wells], raised, radii)


def calibrate(
    context: Context,
    perforations: Perforations,
    log_stretch: np.ndarray,
    layers: Layers,
    bypass: np.ndarray,
) -> Calibration:
    """For each well's mean stretch. Collective.

    An irregular, stretched mesh resists radial flow more than the rock does, for many cells around
    the bore. A small equivalent radius shows this. Such a well's patch is then doubled until the
    radius no longer changes.
    """
    tables, means, wells = context.tables, perforations.mean(log_stretch), perforations.wells
    stretch = exponential(means)[wells]
    outline = section(tables.cell, perforations.nodes, perforations.tangents, stretch).outline

    def solve(is_wanted: np.ndarray, growth: float) -> tuple[np.ndarray, list[np.ndarray]]:
        wanted, on_site = np.flatnonzero(is_wanted), lambda site: _solve(tables, site, bypass)
        return solve_on_patches(context, perforations, means, layers, wanted, on_site, 5, growth)

    (logs, widening, *skins), patches = solve(np.ones(len(means), dtype=bool), 1)
    is_unsettled = perforations.mean(logs - np.log(outline)) < np.log(_SMALL_RATIO)
    changes, widest = np.zeros(len(means)), dict(enumerate(patches))
    for growth in _GROWTHS[tables.dim]:
        if is_unsettled.any():
            before, (wider, cells) = logs, solve(is_unsettled, growth)
            widest |= zip(np.flatnonzero(is_unsettled).tolist(), cells, strict=True)
            logs, widening = np.where(is_unsettled[wells], wider[:2], [logs, widening])
            changes = np.abs(perforations.mean(logs - before))
            is_unsettled = changes > _SETTLED
    results = np.exp(logs) / outline, np.clip(widening, 0.7, 3.0), *skins
    return Calibration._make(
        (*results, means, bypass, layers, patches, [*widest.values()], changes)
    )


def _solve(tables: Tables, site: Site, bypass: np.ndarray) -> np.ndarray:
    """The logarithms of one well's radii, and the next four attributes of `Calibration`."""
    (patch, line, _, points, tangents), bypass = site, bypass[site.perforations]
    walls, nodes = walls_of(tables, patch), patch.nodes[patch.perforated]
    slab_skin = thickness = 0.0
    if slab := find_slab(walls, nodes, line):  # whose layers `Shape.contrast` accounts for
        patch = patch._replace(permeabilities=np.ones(len(patch.nodes)))
    logs, widening = log_radii(tables, patch, Lines.along(line), points, bypass)
    if slab:
        in_slab, _ = log_radii(tables, patch, with_images(line, slab), points, bypass)
        slab_skin = max(np.average(in_slab - logs, weights=patch.sources[patch.perforated]), 0.0)
        walls = Walls._make(values[~slab.is_bounded_by(walls)] for values in walls)
        thickness = slab.high - slab.low
    missed = missed_skin(walls, nodes.mean(axis=1), points, tangents)
    logs = np.clip(logs, -200, 200)
    return np.array(np.broadcast_arrays(logs, widening, slab_skin, thickness, missed))
