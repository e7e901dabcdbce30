"""A seepage face, or rain that may pond."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes, Weighted, by_integrals, by_means
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.kernel import Point
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.mesh.boundary import FacetValue
from dolfinx_hybrid.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class SeepageBC(base.Condition):
    """On each boundary facet `p <= pressure` and `u . n >= flux`, one of them with equality.

    Attributes:
        pressure: At which fluid seeps out or ponds. A number, Constant, Function or UFL expression.
        facets: Local facet indices.
        flux: The outward flux density below that pressure. Rain is negative.
    """

    pressure: Any
    facets: npt.ArrayLike
    _: KW_ONLY
    flux: Any = 0

    def claim(self, grid: Grid, name: str) -> base.Claim:
        facets = base.claim_facets(grid, self.facets, name, boundary_only=True)
        return base.Claim(base.Role.FREE, facets)

    def term(self, place: base.Place, context: base.Context) -> base.Term:
        return _Seepage(self, place, context)

    def transformed(self, pressure: base.Transform, inverse: base.Transform) -> Self:
        value = as_expression(self.pressure, (), "A SeepageBC's pressure")
        return replace(self, pressure=pressure(value))


class _Seepage(base.Term):
    has_limits = True
    load: FacetValue

    def __init__(self, bc: SeepageBC, place: base.Place, context: base.Context) -> None:
        self._place = place
        self._pressure = context.pressure(place, bc.pressure, "pressure")
        self.load = context.flux(place, bc.flux, "flux")
        self.graphs: list[Graphs] = [Graphs.of(self._pressure), Graphs.of(self.load)]

    def read(self) -> base.Values:
        with on_all_ranks(self._place.facets.grid.comm):
            outflow, limit = self.load.integrals(), self._pressure.means()
        return base.Values(self._place.slots, outflow=outflow, limit=limit, beyond=np.inf)

    def pull_back(self, values: base.Values, point: Point, slopes: Slopes) -> list[Weighted]:
        facets, (pressure, flux) = self._place.facets, self.graphs
        return [
            Weighted(pressure, [by_means(facets, slopes.limit[values.slots])]),
            Weighted(flux, [by_integrals(facets, slopes.outflow[values.slots])]),
        ]
