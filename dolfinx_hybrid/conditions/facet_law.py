"""A scalar law of the pressure on facets, evaluated by NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_hybrid.conditions.base import Context, Place
from dolfinx_hybrid.conditions.derivatives import Graphs
from dolfinx_hybrid.kernels.calling import call_law, is_law
from dolfinx_hybrid.kernels.graph import Node
from dolfinx_hybrid.kernels.law import Law, Storage
from dolfinx_hybrid.mesh.boundary import FacetCoefficients

EPSILON = np.finfo(np.float64).eps


class FacetLaw:
    """A callable that returns UFL, times a factor. Only construction is collective.

    Attributes:
        is_affine, uses_p: How it depends on the pressure.
    """

    def __init__(
        self, law: Callable[[Any], Any], what: str, place: Place, context: Context, factor: Any = 1
    ) -> None:
        self.name = f"The {what} of {place.name}"
        if not is_law(law):
            raise TypeError(f"{self.name} must be a callable, such as `lambda p: 2 * (p - 1)`.")
        # As the R of a law, it is differentiated, and split into data and state.
        self.law = Law(
            context.grid.mesh.ufl_domain(),
            lambda u, p: u,
            lambda p: factor * call_law(law, self.name, (), p),
        )
        self.is_affine, self.uses_p = self.law.storage <= Storage.AFFINE, self.law.has_storage
        self.data = FacetCoefficients(
            place.facets, self.law.parameters, context.compiler, self.name
        )
        self.graphs = Graphs([self.law.R], place.facets)
        self._shape = (len(place.facets.basis), len(place.slots))

    def read(self) -> dict[Node, Any]:
        """The current values of its parameters."""
        return dict(zip(self.law.parameters, self.data(), strict=True))

    def value(self, p: Any, parameters: dict[Node, Any]) -> np.ndarray:
        """[point, facet], at pressures of that shape or at one pressure."""
        return np.broadcast_to(self.law.stored(p, parameters), self._shape)

    def slope(self, p: Any, parameters: dict[Node, Any], width: float = 0.0) -> np.ndarray:
        """Likewise. Where it is infinite, that of the secant over `width` on either side."""
        slope = np.broadcast_to(self.law.storage_slope(p, parameters), self._shape)
        if np.isfinite(slope).all():
            return slope
        distance = width + 4 * EPSILON * np.abs(p) + 1e-100
        return np.where(np.isfinite(slope), slope, self.rise(p, parameters, distance) / distance)

    def rise(self, p: Any, parameters: dict[Node, Any], distance: Any) -> np.ndarray:
        """Its greater change over this distance to either side, where it is defined."""
        near = np.stack([np.broadcast_to(p + side * distance, self._shape) for side in (-1, 0, 1)])
        below, here, above = np.broadcast_to(self.law.stored(near, parameters), near.shape)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.fmax(here - below, above - here), posinf=0.0)
