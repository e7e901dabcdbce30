"""The equivalent radii: cuts a patch of cells out around each well, for one rank to solve on."""

from typing import NamedTuple

import numpy as np
import scipy

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.well.anisotropy import exponential, matrix_function, section
from dolfinx_hybrid.conditions.well.line_source import Lines
from dolfinx_hybrid.conditions.well.patch import Patch, joined_to_well, log_radii
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.conditions.well.slab import find_slab, with_images
from dolfinx_hybrid.conditions.well.walls import Walls, missed_skin, walls_of
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh import paths
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid

_CELLS_ACROSS = {2: 2000, 3: 300}  # about the most that a patch has in its cross-section
_REACH = (1.5, 4.0)  # the least and the greatest radius of a patch, in widths of a cell
_SLIVER = 0.3  # of the equivalent radius that is usual along a well
_HARMLESS_SKIN = 0.15  # about 2 % of a usual drawdown
_STEP = 1 / 8  # a patch is chosen for a stretch whose principal logarithms are rounded to this


class Calibration(NamedTuple):
    """For each perforation. On boxes, the first two barely change with the anisotropy.

    Attributes:
        ratios: The equivalent radius over `Section.outline`.
        widening: The equivalent radius of a quadratic drop over that of a linear one.
        slab_skin, slab_thickness: The skin that the flow along a thin slab adds (`slab.py`), and
            the slab's thickness. Both are zero if there is none.
        missed_skin: See `walls.py`.
        log_stretch, bypass: For which they were found, [well, 3, 3] and [perforation, facet].
        patches: For each well, this rank's cells in its patch.
    """

    ratios: np.ndarray
    widening: np.ndarray
    slab_skin: np.ndarray
    slab_thickness: np.ndarray
    missed_skin: np.ndarray
    log_stretch: np.ndarray
    bypass: np.ndarray
    patches: list[np.ndarray]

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
    bypass: np.ndarray,
    last: Calibration | None,
) -> Calibration:
    """For each well's mean stretch. Returns `last` if that has not changed. Collective."""
    grid, tables = context.grid, context.tables
    comm, means = grid.comm, perforations.mean(log_stretch)
    if last and np.abs(last.log_stretch - means).max() < 1e-12 and (last.bypass == bypass).all():
        return last
    stretches, tube, cut, patches = exponential(means), paths.tube_radius(grid), [], []
    # Rounded, so that a small change in the law keeps the patch, and changes the radii smoothly.
    roughly = matrix_function(lambda logs: np.exp(_STEP * np.round(logs / _STEP)), means)
    for well, rough in enumerate(roughly):
        cells, size = _choose(grid, tables, perforations, well, rough)
        cut.append(_cut(context, perforations, well, cells, size, stretches[well], tube))
        patches.append(cells)
    received = comm.alltoall([cut[rank :: comm.size] for rank in range(comm.size)])
    found = np.zeros((5, len(perforations.wells)))
    with on_all_ranks(comm):
        for turn, parts in enumerate(zip(*received, strict=True)):
            well, line = comm.rank + turn * comm.size, parts[0][0]
            columns = zip(*(part for _, part in parts), strict=True)
            patch = joined_to_well(Patch._make(map(np.concatenate, columns)))
            own, stretch = perforations.of(well), stretches[well]
            points = (perforations.points[own] - perforations.points[own][0]) @ stretch
            tangents = perforations.tangents[own] @ stretch
            found[:, own] = _solve(tables, patch, line, points, tangents, bypass[own])
    radii, widening, *skins = reduced(comm, found)
    outline = section(
        tables.cell, perforations.nodes, perforations.tangents, stretches[perforations.wells]
    ).outline
    results = radii / outline, np.clip(widening, 0.7, 3.0), *skins
    return Calibration._make((*results, means, bypass, patches))


def _solve(
    tables: Tables,
    patch: Patch,
    line: np.ndarray,
    points: np.ndarray,
    tangents: np.ndarray,
    bypass: np.ndarray,
) -> list[np.ndarray]:
    """The equivalent radii of one well, and the next four attributes of `Calibration`."""
    logs, widening = log_radii(tables, patch, Lines.along(line), points, bypass)
    walls, nodes = walls_of(tables, patch), patch.nodes[patch.perforated]
    slab_skin = thickness = 0.0
    if slab := find_slab(walls, nodes, line):
        in_slab, _ = log_radii(tables, patch, with_images(line, slab), points, bypass)
        slab_skin = max(np.average(in_slab - logs, weights=patch.sources[patch.perforated]), 0.0)
        walls = Walls._make(values[~slab.is_bounded_by(walls)] for values in walls)
        thickness = slab.high - slab.low
    missed = missed_skin(walls, nodes.mean(axis=1), points, tangents)
    radii = np.exp(np.clip(logs, -200, 200))
    return list(np.broadcast_arrays(radii, widening, slab_skin, thickness, missed))


def _choose(
    grid: Grid, tables: Tables, perforations: Perforations, well: int, stretch: np.ndarray
) -> tuple[np.ndarray, float]:
    """This rank's cells in a well's patch, and how far from the path that reaches."""
    own = perforations.of(well)
    origin = perforations.points[own][0]
    points, axes = (
        (perforations.points[own] - origin) @ stretch,
        perforations.tangents[own] @ stretch,
    )
    frames = paths.frames(axes)
    across, ahead = _reach(
        tables, (perforations.nodes[own] - origin) @ stretch @ frames.swapaxes(1, 2)
    )

    spans = frames * np.column_stack([across, across, ahead])[..., None] @ np.linalg.inv(stretch)
    margin = np.linalg.norm(spans, axis=1).max(axis=0)
    cells = paths.overlapping(grid, perforations.points[own], margin)
    centres = (grid.mesh.geometry.x[grid.cell_nodes[cells]] - origin).mean(axis=1) @ stretch
    # Several perforations may be equally near, and the round-off must not decide between them.
    nearest = scipy.spatial.KDTree(points).query(centres, range(1, min(len(points), 4) + 1))[1]
    x, y, z = np.einsum("cnak,cnk->acn", frames[nearest], centres[:, None] - points[nearest])
    distances = (x**2 + y**2) / across[nearest] ** 2 + (z / ahead[nearest]) ** 2
    is_near = (distances <= 0.9973).any(axis=1)  # not 1, at which a regular mesh has centres
    perforated = perforations.cells[perforations.wells[perforations.own] == well]
    return np.union1d(cells[is_near], perforated), float(margin.max())


def _cut(
    context: Context,
    perforations: Perforations,
    well: int,
    cells: np.ndarray,
    size: float,
    stretch: np.ndarray,
    tube: float,
) -> tuple[np.ndarray, Patch]:
    """The well's line, and this rank's part of its patch, stretched about its first perforation."""
    grid, own, dim = context.grid, perforations.of(well), context.tables.dim
    origin, links = (
        perforations.points[own][0],
        np.flatnonzero(perforations.wells[perforations.own] == well),
    )
    numbers = np.full(len(cells), -1)
    numbers[np.searchsorted(cells, perforations.cells[links])] = perforations.own[links] - own.start

    # The line goes on beyond the ends of the path, as in Peaceman's model. The flow around a tip
    # depends on walls and layers that the exact solution does not know.
    path = perforations.paths[well]
    line, outward = path.copy(), paths.frames(path[[0, -1]] - path[[1, -2]])[:, 2]
    line[[0, -1]] += 1e3 * size * outward
    visits, sources = paths.trace(grid, path if dim == 2 else line, tube, cells), 0.0 * cells
    elongation = np.linalg.norm(paths.along(line, visits.distances)[1] @ stretch, axis=1)
    sources[np.searchsorted(cells, visits.cells)] = visits.lengths * elongation

    facets = grid.cell_facets[cells]
    named = grid.mesh.topology.index_map(dim - 1).local_to_global(facets.ravel())
    nodes = (grid.mesh.geometry.x[grid.cell_nodes[cells]] - origin) @ stretch
    kinds = grid.is_exterior[facets], context.is_closed[facets]
    patch = Patch(nodes, named.reshape(facets.shape), *kinds, sources, numbers)
    return (line - origin) @ stretch, patch


def _reach(tables: Tables, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the patch goes from each perforation, across the bore and along it (here, z)."""
    offsets = nodes - nodes.mean(axis=1, keepdims=True)
    widths = 2 * np.hypot(offsets[..., 0], offsets[..., 1]).max(axis=1)
    heights = np.ptp(nodes[..., 2], axis=1) if tables.dim == 3 else np.ones(len(nodes))
    J = tables.gradient_at(tables.points) @ offsets[:, None, :, : tables.dim]
    areas = np.abs(np.linalg.det(J)) @ tables.weights / heights
    reach = np.sqrt(_CELLS_ACROSS[tables.dim] * np.mean(areas / widths**2) / np.pi)
    across = np.clip(reach, *_REACH) * widths
    return across, np.maximum(across, 2 * heights)
