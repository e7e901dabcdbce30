"""A prescribed total outflow through facets that share one pressure."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.facet_law import FacetLaw
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError, on_all_ranks
from dolfinx_hybrid.kernels.calling import is_law
from dolfinx_hybrid.kernels.kernel import Cells, Point
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.kernels.tables import MAX_DEGREE
from dolfinx_hybrid.mesh.boundary import Facets, FacetValue
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.mesh.geometry import extent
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
        return replace(self, offset=_Column(weight)) if _is_zero(self.offset) else self

    def transformed(self, pressure: base.Transform, inverse: base.Transform) -> Self:
        def offset(p: Any) -> Any:
            head = self.offset(inverse(p)) if is_law(self.offset) else self.offset
            return pressure(inverse(p) + as_expression(head, (), "A RateBC's offset")) - p

        limit = self.limit
        limit = limit if limit is None else pressure(as_expression(limit, (), "A RateBC's limit"))
        return replace(self, limit=limit, offset=0 if _is_zero(self.offset) else offset)


class _Column(NamedTuple):
    """Fluid at rest in the bore, as an offset from the facets' centroid."""

    weight: base.Transform

    def offset(self, facets: Facets) -> base.Transform:
        """Collective."""
        weights, mesh = facets.weights(), facets.grid.mesh
        moments = np.einsum("qf,qfk->k", weights, facets.points())
        area, *moments = reduced(facets.grid.comm, [weights.sum(), *moments])
        x = ufl.SpatialCoordinate(mesh)
        way = x - ufl.as_vector([float(moment / (area or 1)) for moment in moments])
        # A weight that varies in space, as with temperature, is taken halfway.
        sample, halfway = ufl.dot(self.weight(1.0), self.weight(1.0)), 1
        if extract_coefficients(sample) or extract_type(sample, ufl.SpatialCoordinate):
            halfway -= ufl.dot(ufl.grad(sample), way) / (4 * sample + 1e-300)

        def rise(p: Any) -> Any:
            return halfway * ufl.dot(self.weight(p), way)

        def by_kuttas_rule(p: Any) -> Any:
            first, second = rise(p), rise(p + rise(p) / 2)
            return (first + 4 * second + rise(p - first + 2 * second)) / 6

        return by_kuttas_rule


class Number:
    """A datum that is the same everywhere. Only construction is collective."""

    def __init__(self, value: Any, name: str, context: base.Context) -> None:
        roots, points = [lower_scalar(value, name)], context.tables.points
        self._name, self.graphs = name, base.Graphs(roots)
        self._evaluate = Coefficients(context.grid, roots, points, context.compiler, name)
        if not self._evaluate.is_uniform:
            raise ValueError(f"{name} varies in space. It must be a number or Constant.")

    def __call__(self) -> float:
        """Its value now."""
        (value,) = self._evaluate(base.NOWHERE)
        if not np.isfinite(value):
            raise ValueError(f"{self._name} is NaN or infinite.")
        return value


class _Rate(base.Term):
    def __init__(self, bc: RateBC, place: base.Place, context: base.Context) -> None:
        self._place, self._comm, self._law = place, context.grid.comm, context.law
        self._total = Number(bc.total, f"The total of {place.name}", context)
        self._has_facets = anywhere(self._comm, place.unknown >= 0)
        self._limit: Number | None = None
        self._offset: FacetValue | None = None
        self._offset_law: FacetLaw | None = None
        if bc.limit is not None:
            self._limit, self.has_limits = (
                Number(bc.limit, f"The limit of {place.name}", context),
                True,
            )
        offset = bc.offset.offset(place.facets) if isinstance(bc.offset, _Column) else bc.offset
        if is_law(offset):
            self._offset_law = FacetLaw(offset, "offset", place, context)
            self.is_linear, self.is_symmetric = (
                self._offset_law.is_affine,
                not self._offset_law.uses_p,
            )
        elif not _is_zero(bc.offset):
            self._offset = context.pressure(place, bc.offset, "offset")
        self.drives_flow = not _is_zero(bc.offset)
        self.graphs: list[base.Graphs] = [
            *(datum.graphs for datum in (self._total, self._limit, self._offset_law) if datum),
            *([base.Graphs.of(self._offset)] if self._offset else []),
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

    def pull_back(
        self, values: base.Values, point: Point, slopes: base.Slopes
    ) -> list[base.Weighted]:
        place = self._place
        found = [base.Weighted(self._total.graphs, [slopes.outflow[values.slots].sum()])]
        if self._limit:
            found.append(base.Weighted(self._limit.graphs, [slopes.limit[values.slots].sum()]))
        if self.drives_flow:
            weights = base.by_means(place.facets, slopes.on(place.facets))
            p = point.high[place.unknown] + point.low[place.unknown] if len(place.slots) else 0.0
            found.append(base.Weighted(self.graphs[-1], [weights], {"p": p}))
        return found

    def advice(self, cells: Cells, point: Point) -> str | None:
        """One pressure on facets at several heights drives a flow around the well for ever."""
        if self.drives_flow or not self._has_facets:
            return None
        facets, law = self._place.facets, self._law
        own = [v[..., facets.cells] if np.ndim(v) else v for v in cells.parameters]
        at_rest = law.at_rest(
            point.cells[-1, facets.cells], dict(zip(law.parameters, own, strict=True))
        )
        force = [
            np.atleast_2d(part + np.zeros(len(facets.cells))).mean(axis=0).sum() for part in at_rest
        ]
        *force, count = reduced(self._comm, [*np.nan_to_num(force), len(facets.cells)])
        if not np.any(force):
            return None
        heads = facets.project(facets.points() @ force / count)
        low, high = reduced(self._comm, [v.max(initial=-np.inf) for v in (-heads, heads)], MPI.MAX)
        if not high + low > 1e-7 * extent(facets.grid).max() * np.linalg.norm(force) / count:
            return None
        return (
            f"{self._place.name} extends along the body force, whose head differs by "
            f"{high + low:.3g} between its facets, and yet they share one pressure. Fluid will "
            "circulate through it even if it is shut. Pass the head in the bore as its offset, "
            "such as -density * g * (z - z0). An offset that is a Constant of zero silences this."
        )


def _is_zero(offset: Any) -> bool:
    return offset is None or (isinstance(offset, Real) and offset == 0)
