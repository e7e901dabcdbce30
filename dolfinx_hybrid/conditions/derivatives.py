"""What a term and the adjoint exchange for a gradient.

The adjoint gives `Slopes`, the derivatives of a functional by what the term prescribes. The term
turns them into weights on the `Graphs` of its data, which the adjoint differentiates.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_hybrid.kernels.graph import Node
from dolfinx_hybrid.kernels.kernel import Regularisation
from dolfinx_hybrid.mesh.boundary import Facets, FacetValue
from dolfinx_hybrid.mesh.coefficients import lower_scalar


@dataclass(frozen=True, eq=False)
class Graphs:
    """Expressions that the equations read: on facets, or else in cells.

    Attributes:
        points: On the reference cell; by default those of the quadrature rule.
    """

    roots: Sequence[Node]
    facets: Facets | None = None
    points: np.ndarray | None = None

    @classmethod
    def of(cls, datum: FacetValue) -> Self:
        """The graphs of one scalar on facets."""
        return cls([lower_scalar(datum.value, datum.name)], datum.facets)


class Weighted(NamedTuple):
    """A sum over this rank of weights times graphs, for a gradient to differentiate by the data.

    Attributes:
        weights: For each root [point, facet or cell], or a number if the root is uniform.
        unknowns: The values of "u" and "p" there, if the graphs hold them.
        cells: Of graphs that are not on facets.
    """

    graphs: Graphs
    weights: Sequence[Any]
    unknowns: Mapping[str, Any] = {}
    cells: np.ndarray = np.zeros(0, dtype=np.int32)


class Slopes(NamedTuple):
    """The derivatives of a functional by what conditions prescribe.

    Attributes:
        multipliers: [multiplier, owned cell], by a rise that only this cell sees.
        outflow, limit: For each slot, by `Values.outflow` and `Values.limit`.
        drops: For each link, by the pressure that its equation puts between the cell and the well.
        sinks, regularisation: Of the solution.
        is_wanted: Whether any control is in these graphs. Collective.
    """

    multipliers: np.ndarray
    outflow: np.ndarray
    limit: np.ndarray
    drops: np.ndarray
    sinks: np.ndarray
    regularisation: Regularisation
    is_wanted: Callable[[Graphs], Any]

    def on(self, facets: Facets) -> np.ndarray:
        """[facet, multiplier], from `multipliers`."""
        return self.multipliers[facets.columns, facets.cells[:, None]]


def by_means(facets: Facets, slopes: np.ndarray) -> np.ndarray:
    """The transpose of `Facets.project`: from [facet, multiplier] to [point, facet]."""
    return facets.project(np.eye(len(facets.basis))) @ slopes.T


def by_integrals(facets: Facets, slopes: np.ndarray) -> np.ndarray:
    """Likewise for the integrals against the multipliers' basis."""
    return facets.weights() * (facets.basis @ slopes.T)
