"""A prescribed flux density."""

from dataclasses import dataclass
from typing import Any

import numpy.typing as npt

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes, Weighted, by_integrals
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.kernel import Point
from dolfinx_hybrid.kernels.tables import MAX_DEGREE
from dolfinx_hybrid.mesh.boundary import FacetValue
from dolfinx_hybrid.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class FluxBC(base.Condition):
    """Prescribes the outward normal flux density `u . n` on boundary facets.

    Attributes:
        value: A number, Constant, Function or UFL expression. Inflow is negative.
        facets: Local facet indices.
    """

    value: Any
    facets: npt.ArrayLike
    max_degree = MAX_DEGREE
    only_prescribes = True

    def claim(self, grid: Grid, name: str) -> base.Claim:
        facets = base.claim_facets(grid, self.facets, name, boundary_only=True)
        return base.Claim(base.Role.FREE, facets)

    def term(self, place: base.Place, context: base.Context) -> base.Term:
        return _Flux(place, context.flux(place, self.value))


class _Flux(base.Term):
    load: FacetValue

    def __init__(self, place: base.Place, load: FacetValue) -> None:
        self._place, self.load = place, load
        self.graphs: list[Graphs] = [Graphs.of(load)]

    def read(self) -> base.Values:
        with on_all_ranks(self._place.facets.grid.comm):
            return base.Values(self._place.slots, outflow=self.load.integrals())

    def pull_back(self, values: base.Values, point: Point, slopes: Slopes) -> list[Weighted]:
        weights = by_integrals(self._place.facets, slopes.outflow[values.slots])
        return [Weighted(self.graphs[0], [weights])]
