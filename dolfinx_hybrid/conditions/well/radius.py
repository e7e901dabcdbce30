"""The equivalent radii: cuts a patch of cells out around each well, for one rank to solve on."""

from typing import NamedTuple

import numpy as np
import scipy

from dolfinx_hybrid.conditions.well.anisotropy import exponential, section
from dolfinx_hybrid.conditions.well.patch import Patch, equivalent_radii
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.conditions.well.walls import missed_skin
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh import paths
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid

_CELLS_ACROSS = {2: 2000, 3: 300}  # about the most that a patch has in its cross-section
_REACH = (1.5, 4.0)  # the least and the greatest radius of a patch, in widths of a cell
_SLIVER = 0.3  # of the equivalent radius that is usual along a well
_STEP = 1 / 8  # a patch is chosen for a stretch whose logarithm is rounded to this


class Calibration(NamedTuple):
    """For each perforation. On boxes, the first two barely change with the anisotropy.

    Attributes:
        ratios: The equivalent radius over `Section.outline`.
        widening: The equivalent radius of a quadratic drop over that of a linear one.
        missed_skin: See `walls.py`.
        log_stretch: [well, 3, 3], for which they were found.
    """

    ratios: np.ndarray
    widening: np.ndarray
    missed_skin: np.ndarray
    log_stretch: np.ndarray

    def radii(
        self, perforations: Perforations, outline: np.ndarray, bore: np.ndarray
    ) -> np.ndarray:
        """The equivalent radii, for bores of this effective radius.

        A sliver that the path runs along may have one far below its size. It is raised just clear
        of the bore, so that one such cell does not have a whole well refused.
        """
        usual = np.exp(perforations.mean(np.log(self.ratios)))[perforations.wells] * outline
        return np.maximum(self.ratios * outline, np.minimum(_SLIVER * usual, 1.2 * bore))


def calibrate(
    grid: Grid,
    tables: Tables,
    perforations: Perforations,
    log_stretch: np.ndarray,
    last: Calibration | None,
) -> Calibration:
    """For each well's mean stretch. Returns `last` if that has not changed. Collective."""
    comm, means = grid.comm, perforations.mean(log_stretch)
    if last is not None and np.abs(last.log_stretch - means).max() < 1e-12:
        return last
    stretches, tube, cut = exponential(means), paths.tube_radius(grid), []
    # Rounded, so that a small change in the law keeps the patch, and changes the radii smoothly.
    for well, rough in enumerate(exponential(_STEP * np.round(means / _STEP))):
        cells, size = _choose(grid, tables, perforations, well, rough)
        cut.append(_cut(grid, perforations, well, cells, size, stretches[well], tube))
    received = comm.alltoall([cut[rank :: comm.size] for rank in range(comm.size)])
    found = np.zeros((3, len(perforations.wells)))
    for turn, parts in enumerate(zip(*received, strict=True)):
        well = comm.rank + turn * comm.size
        patch = Patch._make(map(np.concatenate, zip(*(part for _, part in parts), strict=True)))
        own, stretch = perforations.of(well), stretches[well]
        points = (perforations.points[own] - perforations.points[own][0]) @ stretch
        found[0, own], found[1, own] = equivalent_radii(tables, patch, parts[0][0], points)
        found[2, own] = missed_skin(tables, patch, points, perforations.tangents[own] @ stretch)
    radii, widening, skins = reduced(comm, found)
    outline = section(
        tables.cell, perforations.nodes, perforations.tangents, stretches[perforations.wells]
    ).outline
    return Calibration(radii / outline, np.clip(widening, 0.7, 3.0), skins, means)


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
    centres = (grid.boxes[:, :, cells].mean(axis=0).T - origin) @ stretch
    nearest = scipy.spatial.KDTree(points).query(centres)[1]
    x, y, z = np.einsum("cak,ck->ac", frames[nearest], centres - points[nearest])
    is_near = (x**2 + y**2) / across[nearest] ** 2 + (z / ahead[nearest]) ** 2 <= 1
    perforated = perforations.cells[perforations.wells[perforations.own] == well]
    return np.union1d(cells[is_near], perforated), float(margin.max())


def _cut(
    grid: Grid,
    perforations: Perforations,
    well: int,
    cells: np.ndarray,
    size: float,
    stretch: np.ndarray,
    tube: float,
) -> tuple[np.ndarray, Patch]:
    """The well's line, and this rank's part of its patch, stretched about its first perforation."""
    own, dim = perforations.of(well), grid.mesh.topology.dim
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
    patch = Patch(nodes, named.reshape(facets.shape), grid.is_exterior[facets], sources, numbers)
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
