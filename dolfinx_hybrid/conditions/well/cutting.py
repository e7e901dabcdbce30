"""Cuts a patch of cells out around each well, and hands it to one rank to solve on."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.well.anisotropy import exponential, matrix_function
from dolfinx_hybrid.conditions.well.layers import Layers
from dolfinx_hybrid.conditions.well.patch import Patch, joined_to_well
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh import paths
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid

_CELLS_ACROSS = {2: 2000, 3: 300}  # about the most that a usual patch has in its cross-section
_REACH = (1.5, 4.0)  # the least and the greatest radius of a usual patch, in widths of a cell
_STEP = 1 / 8  # a patch is chosen for a stretch whose principal logarithms are rounded to this


class Site(NamedTuple):
    """One well in its patch, stretched about its first perforation.

    Attributes:
        line: [point, 3], the path, which goes on far beyond both its ends.
        perforations: This well's among those of all wells.
        points, tangents: Of those perforations.
    """

    patch: Patch
    line: np.ndarray
    perforations: slice
    points: np.ndarray
    tangents: np.ndarray


def solve_on_patches(
    context: Context,
    perforations: Perforations,
    log_stretch: np.ndarray,
    layers: Layers,
    wells: Iterable[int],
    solve: Callable[[Site], np.ndarray],
    quantities: int,
    growth: float = 1,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The ranks share out these wells. Collective.

    Args:
        context: Of the problem.
        perforations: Of all its wells.
        log_stretch: [well, 3, 3], the mean along each of those.
        layers: Around them.
        wells: Those to solve for.
        solve: Returns [quantity, perforation of the well].
        quantities: How many it returns.
        growth: The radius of the patches, over the usual one.

    Returns:
        [quantity, perforation], which is zero for the other wells. And for each of `wells`, this
        rank's cells in its patch.
    """
    grid, comm, stretches = context.grid, context.grid.comm, exponential(log_stretch)
    # Rounded, so that a small change in the law keeps the patch, and changes the radii smoothly.
    roughly = matrix_function(lambda logs: np.exp(_STEP * np.round(logs / _STEP)), log_stretch)
    tube, cut, patches = paths.tube_radius(grid), [], []
    with on_all_ranks(comm):
        for well in wells:
            cells, size = _choose(grid, context.tables, perforations, well, roughly[well], growth)
            line, part = _cut(context, perforations, well, cells, size, stretches[well], tube)
            cut.append((well, line, part._replace(permeabilities=layers(well, cells))))
            patches.append(cells)
    received = comm.alltoall([cut[rank :: comm.size] for rank in range(comm.size)])
    found = np.zeros((quantities, len(perforations.wells)))
    with on_all_ranks(comm):
        for parts in zip(*received, strict=True):
            well, line, _ = parts[0]
            columns = zip(*(part for *_, part in parts), strict=True)
            patch = joined_to_well(Patch._make(map(np.concatenate, columns)))
            own, stretch = perforations.of(well), stretches[well]
            points = (perforations.points[own] - perforations.points[own][0]) @ stretch
            tangents = perforations.tangents[own] @ stretch
            found[:, own] = solve(Site(patch, line, own, points, tangents))
    return reduced(comm, found), patches


def _choose(
    grid: Grid,
    tables: Tables,
    perforations: Perforations,
    well: int,
    stretch: np.ndarray,
    growth: float,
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
        tables, (perforations.nodes[own] - origin) @ stretch @ frames.swapaxes(1, 2), growth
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
    patch = Patch(nodes, named.reshape(facets.shape), *kinds, sources, numbers, np.ones(len(cells)))
    return (line - origin) @ stretch, patch


def _reach(tables: Tables, nodes: np.ndarray, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """How far the patch goes from each perforation, across the bore and along it (here, z)."""
    offsets = nodes - nodes.mean(axis=1, keepdims=True)
    widths = 2 * np.hypot(offsets[..., 0], offsets[..., 1]).max(axis=1)
    heights = np.ptp(nodes[..., 2], axis=1) if tables.dim == 3 else np.ones(len(nodes))
    J = tables.gradient_at(tables.points) @ offsets[:, None, :, : tables.dim]
    areas = np.abs(np.linalg.det(J)) @ tables.weights / heights
    reach = np.sqrt(_CELLS_ACROSS[tables.dim] * np.mean(areas / widths**2) / np.pi)
    across = growth * np.clip(reach, *_REACH) * widths
    return across, np.maximum(across, 2 * heights)
