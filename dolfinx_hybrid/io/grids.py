"""Arrays on a regular grid, put onto the cells of a mesh."""

from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_hybrid.errors import on_all_ranks

# In grid cells. A midpoint on a grid line goes to the upper side, whatever its round-off.
_NUDGE = 1e-7


def grid_to_cells(
    mesh: dolfinx.mesh.Mesh,
    values: npt.ArrayLike,
    *,
    axes: str,
    bounds: npt.ArrayLike | None = None,
) -> fem.Function:
    """Give each cell the value of the grid box that holds its midpoint. Collective.

    Args:
        mesh: Any mesh.
        values: One value for each box of a regular grid, the same array on every rank. Indices
            grow with the coordinates. Axes beyond those named make a vector or tensor field.
        axes: The coordinate along each leading axis: ``"yx"`` for ``values[j, i]``, ``"zyx"``
            for ``values[k, j, i]``, ``"xy"`` for ``values[i, j]``. The field is constant along
            a coordinate that is left out.
        bounds: The grid's lower and upper corner, ``[(x0, y0), (x1, y1)]``, with the named
            coordinates in the order x, y, z. By default, the mesh's bounding box.

    Returns:
        A Function in DG0, with its ghost values set.

    Raises:
        ValueError: If a midpoint is outside the grid, or its value is masked or not finite.
    """
    comm = mesh.comm
    names = "xyz"[: mesh.geometry.dim]
    with on_all_ranks(comm):
        if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(names):
            raise ValueError(
                f"axes={axes!r} must name each of {', '.join(names)} at most once, "
                f"as {names[::-1]!r} does for an array in which x runs fastest."
            )
        grid = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
        shape = grid.shape[len(axes) :]
        if grid.ndim < len(axes) or grid.size == 0 or len(shape) > 2 or max(shape, default=0) > 9:
            raise ValueError(
                f"An array of shape {grid.shape} does not fit axes={axes!r}. Pass the whole grid "
                "on every rank, and name each of its axes but those of a vector or tensor."
            )
    if len(set(comm.allgather(grid.shape))) > 1:
        raise ValueError("The array's shape differs between ranks: pass the whole grid on each.")

    columns = [names.index(axis) for axis in axes]
    lower, upper = _find_corners(mesh, bounds, sorted(columns))[:, columns]
    space = fem.functionspace(mesh, ("DG", 0, shape or None))
    midpoints = space.tabulate_dof_coordinates()
    counts = np.array(grid.shape[: len(axes)])
    position = (midpoints[:, columns] - lower) / (upper - lower) * counts
    outside = ((position < -_NUDGE) | (position > counts + _NUDGE)).any(axis=1)
    index = np.clip(np.floor(position + _NUDGE), 0, counts - 1).astype(np.int64)
    samples = grid[tuple(index.T)]
    with on_all_ranks(comm):
        if outside.any():
            raise ValueError(
                f"The cell at {midpoints[outside][0, : len(names)]} is outside the grid. "
                "Check that `bounds` covers the mesh, and is in the same unit."
            )
        if not np.isfinite(samples).all():
            box = index[np.argwhere(~np.isfinite(samples))[0, 0]]
            raise ValueError(
                f"values{box.tolist()} is masked or not finite, and a cell lies there. "
                "Fill the gaps in the array first."
            )
    function = fem.Function(space)
    function.x.array[:] = samples.ravel()
    function.x.scatter_forward()
    return function


def find_bounding_box(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The mesh's lower and upper corner as rows of (x, y, z). Collective."""
    nodes = mesh.geometry.x
    lower = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    return np.array([lower, upper])


def _find_corners(mesh: Any, bounds: npt.ArrayLike | None, columns: list[int]) -> np.ndarray:
    """The grid's lower and upper corner as rows of (x, y, z). Collective."""
    corners = find_bounding_box(mesh)
    with on_all_ranks(mesh.comm):
        if bounds is not None:
            if np.shape(bounds) != (2, len(columns)):
                raise ValueError(
                    f"`bounds` must be a lower and an upper corner of {len(columns)} coordinates "
                    f"each, one for each named axis, not {bounds}."
                )
            corners[:, columns] = bounds
        extent = corners[1, columns] - corners[0, columns]
        if not np.all(np.isfinite(extent) & (extent > 0)):
            raise ValueError(
                f"The grid from {corners[0, columns]} to {corners[1, columns]} is empty. "
                "Give `bounds` as [lower corner, upper corner]."
            )
    return corners
