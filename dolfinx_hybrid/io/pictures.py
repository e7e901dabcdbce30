"""A picture of a 2D solution, drawn without a display."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.io.fields import Fields, Flow, check_fields, get_state, highest_degree
from dolfinx_hybrid.io.grids import find_bounding_box
from dolfinx_hybrid.mesh.sampling import coordinate_element, map_points, sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STREAM_POINTS = 50_000  # of the regular grid on which streamlines are traced
_POLYGONS = 200_000  # cells are divided no further once the picture has so many


def plot_solution(
    path: str | Path,
    solution: Flow,
    *,
    fields: Fields | None = None,
    log_scale: Collection[str] = (),
    labels: tuple[str, str] | None = None,
    title: str | None = None,
) -> "Figure | None":
    """Draw the pressure with streamlines, and the speed, into a file. Collective.

    Rank 0 gathers the cells and draws. Needs Matplotlib, but no display. Above the lowest degree,
    each cell is drawn as several parts.

    Args:
        path: A name that ends in ``.png``, or in another format of Matplotlib's.
            Missing folders are made.
        solution: A `Solution`, a `Transient` or a `GasFlow` on a mesh in the plane.
        fields: Scalar Functions or UFL expressions for more panels, by colour-bar label.
        log_scale: Which of those labels get a logarithmic scale. The speed gets one by itself
            if it spans more than two decades.
        labels: The colour-bar labels of pressure and speed, say with their units.
        title: Text above the panels.

    Returns:
        The Matplotlib figure on rank 0, to adjust and save again; None on the other ranks.
    """
    state = get_state(solution)
    mesh = state.pressure.function_space.mesh
    comm = mesh.comm
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        raise ValueError(
            f"plot_solution draws meshes in the plane, and this one is in {mesh.geometry.dim}D. "
            "Use write_solution, and open the file in ParaView."
        )
    extras = check_fields(fields, mesh)
    for name, field in extras.items():
        if field.ufl_shape:
            raise ValueError(f"Field {name!r} is not a scalar: pass a component or a norm of it.")
    if not set(log_scale) <= set(extras):
        raise ValueError(f"log_scale must be a list of labels from {list(extras)}: {log_scale!r}.")
    with on_all_ranks(comm):
        if comm.rank == 0:
            require("matplotlib", "plot", "plot_solution")
            from dolfinx_hybrid.io import drawing

            drawing.prepare_path(Path(path))
    gas_labels = ("Pressure (Pa)", "Mass flux (kg/(m² s))")
    pressure_label, speed_label = labels or (gas_labels if state.is_gas else ("Pressure", "Speed"))

    degree = highest_degree([state.pressure, state.flux, *extras.values()])
    room = int(np.sqrt(_POLYGONS / mesh.topology.index_map(2).size_global))
    is_cellwise = state.is_lowest_order and highest_degree(extras.values()) == 0
    parts = _divide_reference_cell(
        mesh, 1 if is_cellwise else int(np.clip(room, 1, min(4 * degree, 8)))
    )
    midpoints = parts.mean(axis=1)

    def gather_values(field: Any) -> np.ndarray:
        return _gather(comm, sample(field, mesh, midpoints, state.compiler).ravel())

    flux = sample(state.flux, mesh, midpoints, state.compiler)
    stream = _sample_on_grid(mesh, map_points(mesh, midpoints), flux)
    outlines = _gather(comm, _compute_outlines(mesh, parts))
    panels: list[tuple[str, np.ndarray, str, bool | None]] = [
        (label, gather_values(field), "cividis", label in log_scale)
        for label, field in extras.items()
    ]
    pressure, speed = gather_values(state.pressure), np.linalg.norm(flux, axis=2).ravel()
    panels.append((pressure_label, pressure, "viridis", False))
    panels.append((speed_label, _gather(comm, speed), "magma", None))

    figure = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            for label, values, _, is_log in panels:
                if is_log and np.any(values <= 0):
                    raise ValueError(f"{label!r} is not positive: leave it out of log_scale.")
            figure = drawing.draw(outlines, panels, stream, title)
            figure.savefig(path, bbox_inches="tight")
    return figure


def _gather(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """All ranks' rows on rank 0, and none elsewhere."""
    return np.concatenate(comm.gather(local) or [local[:0]])


def _divide_reference_cell(mesh: Any, count: int) -> np.ndarray:
    """[part, corner, 2], equal parts of the cell's own shape, so many along each side."""
    origins = np.indices((count, count)).reshape(2, -1).T[:, None]
    if mesh.basix_cell() == basix.CellType.quadrilateral:
        return (origins + np.array([(0, 0), (1, 0), (1, 1), (0, 1)])) / count
    corners = np.array([(0, 0), (1, 0), (0, 1)])
    triangles = np.concatenate([origins + corners, origins + 1 - corners])
    return triangles[triangles.sum(axis=2).max(axis=1) <= count] / count


def _compute_outlines(mesh: Any, parts: np.ndarray) -> np.ndarray:
    """A polygon for each part of each owned cell, with more corners where the sides are curved."""
    steps = 4 if coordinate_element(mesh).degree > 1 and len(parts) < 16 else 1
    points = np.linspace(parts, np.roll(parts, -1, axis=1), steps, endpoint=False, axis=2)
    return map_points(mesh, points.reshape(-1, 2))[..., :2].reshape(-1, parts.shape[1] * steps, 2)


def _sample_on_grid(
    mesh: Any, midpoints: np.ndarray, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grid lines x and y, and on rank 0 the flux[y, x] there, NaN outside the mesh.

    A point takes the flux[cell, part] at the nearest of its cell's midpoints[cell, part].
    """
    lower, upper = find_bounding_box(mesh)[:, :2]
    comm, size = mesh.comm, upper - lower
    counts = np.clip(size * np.sqrt(_STREAM_POINTS / size.prod()), 50, 1000).astype(int)
    x, y = (lower[i] + size[i] * (np.arange(counts[i]) + 0.5) / counts[i] for i in range(2))
    points = np.column_stack([a.ravel() for a in np.meshgrid(x, y, [0.0])])

    found = cells = np.empty(0, dtype=np.int64)
    if len(flux):
        tree = geometry.bb_tree(mesh, 2, entities=np.arange(len(flux), dtype=np.int32))
        candidates = geometry.compute_collisions_points(tree, points)
        hits = geometry.compute_colliding_cells(mesh, candidates, points)
        found = np.flatnonzero(np.diff(hits.offsets))
        cells = hits.array[hits.offsets[found]]
    samples = np.full((len(points), 2), np.nan)
    nearest = np.square(midpoints[cells] - points[found, None]).sum(axis=2).argmin(axis=1)
    found, values = _gather(comm, found), _gather(comm, flux[cells, nearest])
    samples[found] = values
    return x, y, samples.reshape(len(y), len(x), 2)
