"""A prescribed total outflow through facets that share one pressure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.errors import IllPosedError, on_all_ranks
from dolfinx_hybrid.kernels.tables import MAX_DEGREE
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class RateBC(base.Condition):
    """Prescribes the total outflow through facets that share one unknown pressure: a well.

    `Solution.well_pressure` gives that pressure.

    Attributes:
        total: A number, a Constant, or an expression of Constants. Injection is negative.
        facets: Local facet indices. They may lie on several ranks.
    """

    total: Any
    facets: npt.ArrayLike
    max_degree = MAX_DEGREE

    def claim(self, grid: Grid, name: str) -> base.Claim:
        return base.Claim(base.Role.SHARED, base.claim_facets(grid, self.facets, name))

    def term(self, place: base.Place, context: base.Context) -> base.Term:
        return _Rate(self, place, context)


class Number:
    """A datum that is the same everywhere. Only construction is collective."""

    def __init__(self, value: Any, name: str, context: base.Context) -> None:
        roots, points = [lower_scalar(value, name)], context.tables.points
        self._name = name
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
        self._place, self._comm = place, context.grid.comm
        self._total = Number(bc.total, f"The total of {place.name}", context)
        self._has_facets = anywhere(self._comm, place.unknown >= 0)

    def read(self) -> base.Values:
        with on_all_ranks(self._comm):
            total = self._total()
            if total != 0 and not self._has_facets:
                raise IllPosedError(f"{self._place.name} has no facet to carry its total.")
        return base.Values(self._place.owned_unknown, outflow=total)
