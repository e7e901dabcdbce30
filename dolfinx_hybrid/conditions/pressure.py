"""A prescribed pressure."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy.typing as npt

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes, Weighted, by_means
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.kernel import Point
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.kernels.tables import MAX_DEGREE
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class PressureBC(base.Condition):
    """Prescribes the pressure on facets, which may be interior ones.

    Attributes:
        value: A number, Constant, Function or UFL expression. Each facet takes its projection
            onto the multipliers: at degree 1, its mean.
        facets: Local facet indices, as from `locate_entities_boundary` or `tags.find`.
    """

    value: Any
    facets: npt.ArrayLike
    max_degree = MAX_DEGREE
    only_prescribes = True

    def claim(self, grid: Grid, name: str) -> base.Claim:
        return base.Claim(base.Role.PRESCRIBED, base.claim_facets(grid, self.facets, name))

    def term(self, place: base.Place, context: base.Context) -> base.Term:
        return _Pressure(self, place, context)

    def transformed(self, pressure: base.Transform, inverse: base.Transform) -> Self:
        return replace(self, value=pressure(as_expression(self.value, (), "A PressureBC's value")))


class _Pressure(base.Term):
    def __init__(self, bc: PressureBC, place: base.Place, context: base.Context) -> None:
        self._place, self._grid = place, context.grid
        self._value = context.pressure(place, bc.value)
        self.graphs: list[Graphs] = [Graphs.of(self._value)]
        self._is_inside = anywhere(self._grid.comm, ~self._grid.is_exterior[place.facets.indices])

    def read(self) -> base.Values:
        with on_all_ranks(self._grid.comm):
            means = self._value.means()
        if self._is_inside:
            means = self._place.facets.mean_of_sides(means)
        return base.Values(self._place.slots, pressure=means)

    def pull_back(self, values: base.Values, point: Point, slopes: Slopes) -> list[Weighted]:
        facets = self._place.facets
        means = facets.mean_of_sides(slopes.on(facets)) if self._is_inside else slopes.on(facets)
        return [Weighted(self.graphs[0], [by_means(facets, means)])]
