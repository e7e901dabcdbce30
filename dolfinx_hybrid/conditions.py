"""Boundary conditions. A boundary facet that none names is closed."""

from dataclasses import dataclass
from typing import Any

import numpy.typing as npt


@dataclass(frozen=True, eq=False)
class PressureBC:
    """Prescribes the pressure on facets, which may be interior ones.

    Attributes:
        value: A number, Constant, Function or UFL expression. Each facet takes its mean.
        facets: Local facet indices, as from `locate_entities_boundary` or `tags.find`.
    """

    value: Any
    facets: npt.ArrayLike


@dataclass(frozen=True, eq=False)
class FluxBC:
    """Prescribes the outward normal flux density `u . n` on boundary facets.

    Attributes:
        value: A number, Constant, Function or UFL expression. Inflow is negative.
        facets: Local facet indices.
    """

    value: Any
    facets: npt.ArrayLike


@dataclass(frozen=True, eq=False)
class RateBC:
    """Prescribes the total outflow through facets that share one unknown pressure: a well.

    `Solution.mean_pressure(facets)` gives that pressure.

    Attributes:
        total: A number, a Constant, or an expression of Constants. Injection is negative.
        facets: Local facet indices. They may lie on several ranks.
    """

    total: Any
    facets: npt.ArrayLike


Condition = PressureBC | FluxBC | RateBC
