"""A well, as the user states it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.conditions.well.control import Controls
from dolfinx_hybrid.conditions.well.perforations import as_path, perforate
from dolfinx_hybrid.conditions.well.term import Wells
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.mesh import paths
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.mesh.grid import Grid, position


@dataclass(frozen=True, eq=False)
class Well(base.Condition):
    """A bore far thinner than the cells that it runs through. It goes in `bcs`.

    The drop between a cell and the bore is the integral of G over the radial flow between them.
    The fluid in the bore is at rest under G's body force, and the well's pressure is that at the
    mean height of its perforations. All but `path` may be numbers or Constants.

    Attributes:
        path: A point in 2D, a polyline [point, axis] in 3D; the same on all ranks. All of it that
            is inside the mesh is open to flow.
        radius: Of the bore.
        rate: The total outflow. Injection is negative, and zero shuts the well at the surface.
        pressure: Of the well. With a `rate` it is the limit: the least pressure of a producer, or
            the greatest of an injector.
        skin: Adds to `ln(r / radius)` in the part of the drop that is linear in the rate.
    """

    path: npt.ArrayLike
    radius: Any
    _: KW_ONLY
    rate: Any = None
    pressure: Any = None
    skin: Any = 0

    def __post_init__(self) -> None:
        if self.rate is None and self.pressure is None:
            raise ValueError("A Well needs a rate, a pressure, or both. To shut it, give rate=0.")

    def claim(self, grid: Grid, name: str) -> base.Claim:
        if grid.mesh.topology.dim != grid.mesh.geometry.dim:
            raise ValueError(
                f"{name} cannot be on a surface in 3D. Use a plane mesh with two coordinates, or "
                "mesh the bore and give it a RateBC."
            )
        with on_all_ranks(grid.comm):
            path = as_path(self.path, grid.mesh.geometry.dim, name)
        if anywhere(grid.comm, not np.array_equal(grid.comm.bcast(path), path)):
            raise ValueError(f"The path of {name} must be the same on every rank.")
        tube = paths.tube_radius(grid)
        cells = paths.trace(grid, path, tube, paths.overlapping(grid, path, tube)).cells
        if not anywhere(grid.comm, len(cells)):
            start = position(path[0, : grid.mesh.geometry.dim], 1e6 * tube)
            raise ValueError(
                f"The path of {name}, which starts at {start}, misses the mesh. Check its units, "
                "and the sign of its depths."
            )
        return base.Claim(base.Role.SHARED, base.NOWHERE, cells)

    @classmethod
    def terms(
        cls, bcs: Sequence[tuple[Self, base.Place]], context: base.Context
    ) -> list[base.Term]:
        grid, places = context.grid, [place for _, place in bcs]
        if context.law.has_mobility:
            raise ValueError(
                f"{places[0].name} cannot be combined with mobility. Write the mobility into G, as "
                "G(u / mobility(p), p), or mesh the bore and give it a RateBC."
            )
        lines = [as_path(well.path, grid.mesh.geometry.dim, place.name) for well, place in bcs]
        numbers = [
            (
                Number(well.radius, f"The radius of {place.name}", context),
                Number(well.skin, f"The skin of {place.name}", context),
            )
            for well, place in bcs
        ]
        with_pressure, without = (
            [(place, w.rate, w.pressure) for w, place in bcs if (w.pressure is None) == is_none]
            for is_none in (False, True)
        )
        perforations = perforate(grid, context.tables, lines, places)
        controls = (Controls(group, context) for group in (with_pressure, without) if group)
        return [Wells(context, places, perforations, numbers), *controls]

    def points(self) -> np.ndarray:
        return np.array(self.path, dtype=np.float64, ndmin=2)

    def transformed(self, pressure: base.Transform, inverse: base.Transform) -> Self:
        if self.pressure is None:
            return self
        given = as_expression(self.pressure, (), "A Well's pressure")
        return replace(self, pressure=pressure(given))
