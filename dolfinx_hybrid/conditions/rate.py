"""A prescribed total outflow through facets that share one pressure."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.bore import FluidColumn, head_across
from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes, Weighted, by_means
from dolfinx_hybrid.conditions.facet_law import FacetLaw
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError, on_all_ranks
from dolfinx_hybrid.kernels.calling import is_law
from dolfinx_hybrid.kernels.kernel import Cells, Point
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.kernels.tables import MAX_DEGREE
from dolfinx_hybrid.mesh.boundary import FacetValue
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class RateBC(base.Condition):
    """Prescribes the total outflow through facets that share one unknown pressure: a well.

    `Solution.well_pressure` gives that pressure.

    Attributes:
        total: A number, a Constant, or an expression of Constants. Injection is negative.
        facets: Local facet indices. They may lie on several ranks.
        limit: The least pressure of a producer, or the greatest of an injector. There the well
            gives up as much of its rate as it must, but it never reverses. Like `total` in kind.
        offset: Each facet's pressure is the shared one plus this, the head in the bore: a number,
            Constant, Function or UFL expression, or a callable of the shared pressure.
    """

    total: Any
    facets: npt.ArrayLike
    _: KW_ONLY
    limit: Any = None
    offset: Any = 0
    max_degree = MAX_DEGREE

    def claim(self, grid: Grid, name: str) -> base.Claim:
        return base.Claim(base.Role.SHARED, base.claim_facets(grid, self.facets, name))

    def term(self, place: base.Place, context: base.Context) -> base.Term:
        return _Rate(self, place, context)

    def with_weight(self, weight: base.Transform) -> Self:
        return replace(self, offset=FluidColumn(weight)) if _is_zero(self.offset) else self

    def transformed(self, pressure: base.Transform, inverse: base.Transform) -> Self:
        def offset(p: Any) -> Any:
            head = self.offset(inverse(p)) if is_law(self.offset) else self.offset
            return pressure(inverse(p) + as_expression(head, (), "A RateBC's offset")) - p

        limit = self.limit
        limit = limit if limit is None else pressure(as_expression(limit, (), "A RateBC's limit"))
        return replace(self, limit=limit, offset=0 if _is_zero(self.offset) else offset)


class _Rate(base.Term):
    def __init__(self, bc: RateBC, place: base.Place, context: base.Context) -> None:
        self._place, self._comm, self._law = place, context.grid.comm, context.law
        self._total = Number(bc.total, f"The total of {place.name}", context)
        self._has_facets = anywhere(self._comm, place.unknown >= 0)
        self._limit: Number | None = None
        self._offset: FacetValue | None = None
        self._offset_law: FacetLaw | None = None
        if bc.limit is not None:
            self._limit = Number(bc.limit, f"The limit of {place.name}", context)
            self.has_limits = True
        offset = bc.offset.offset(place.facets) if isinstance(bc.offset, FluidColumn) else bc.offset
        if is_law(offset):
            self._offset_law = FacetLaw(offset, "offset", place, context)
            self.is_linear = self._offset_law.is_affine
            self.is_symmetric = not self._offset_law.uses_p
        elif not _is_zero(bc.offset):
            self._offset = context.pressure(place, bc.offset, "offset")
        self.drives_flow = not _is_zero(bc.offset)
        self.graphs: list[Graphs] = [
            *(datum.graphs for datum in (self._total, self._limit, self._offset_law) if datum),
            *([Graphs.of(self._offset)] if self._offset else []),
        ]

    def read(self) -> base.Values:
        with on_all_ranks(self._comm):
            total, limit = self._total(), self._limit and self._limit()
            if total != 0 and not self._has_facets:
                raise IllPosedError(f"{self._place.name} has no facet to carry its total.")
            offset: Any = self._offset and self._offset.means()
            offset = self._offset_law.read() if self._offset_law else offset
        slots = self._place.owned_unknown
        return base.Values(slots, outflow=total, limit=limit, beyond=0.0, parameters=offset)

    def offsets(self, values: base.Values, point: Point) -> base.Offsets | None:
        place, law = self._place, self._offset_law
        if not self.drives_flow or place.unknown < 0:
            return None
        if law is None:
            return base.Offsets(place, values.parameters, np.zeros(place.slots.shape))
        p = point.high[place.unknown] + point.low[place.unknown]
        rise, slopes = (
            place.facets.project(of(p, values.parameters)) for of in (law.value, law.slope)
        )
        if not np.isfinite(rise).all():
            raise ConvergenceError(f"{law.name} is NaN or infinite at the pressure {p:.6g}.")
        return base.Offsets(place, rise, slopes)

    def pull_back(self, values: base.Values, point: Point, slopes: Slopes) -> list[Weighted]:
        place = self._place
        found = [Weighted(self._total.graphs, [slopes.outflow[values.slots].sum()])]
        if self._limit:
            found.append(Weighted(self._limit.graphs, [slopes.limit[values.slots].sum()]))
        if self.drives_flow:
            weights = by_means(place.facets, slopes.on(place.facets))
            p = point.high[place.unknown] + point.low[place.unknown] if len(place.slots) else 0.0
            found.append(Weighted(self.graphs[-1], [weights], {"p": p}))
        return found

    def advice(self, cells: Cells, point: Point) -> str | None:
        """Warn of one pressure on facets at several heights, which drives a circulation."""
        if self.drives_flow or not self._has_facets:
            return None
        if not (head := head_across(self._place.facets, self._law, cells, point)):
            return None
        return (
            f"{self._place.name} extends along the body force, whose head differs by "
            f"{head:.3g} between its facets, and yet they share one pressure. Fluid will "
            "circulate through it even if it is shut. Pass the head in the bore as its offset, "
            "such as -density * g * (z - z0). An offset that is a Constant of zero silences this."
        )


def _is_zero(offset: Any) -> bool:
    return offset is None or (isinstance(offset, Real) and offset == 0)
