"""The rock around the wells, and the permeabilities of a patch that crosses layers of tetrahedra.

The error of a tetrahedron's pressure spreads along the bore to the next cells. It spreads into a
tighter layer, but hardly out of one. A patch of uniform rock would therefore give a permeable
streak the error of its neighbours. Boxes need none of this, as all their layers have one error.
"""

import numpy as np

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.well import anisotropy
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.mesh.coefficients import Coefficients

# Permeabilities are rounded to the powers of this number, so that a small change keeps the radii.
# It is not round, or round-off would decide the matter for some round permeabilities.
_BASE = 2.13
_MOST_POWERS = 12  # a contrast of about 1e4, beyond which nothing changes


class Rock:
    """Reads the law's present data in some of this rank's cells. Construction is collective."""

    def __init__(self, context: Context) -> None:
        self._law, self._weights = context.law, context.tables.weights
        self._evaluate = Coefficients(
            context.grid, context.law.parameters, context.tables.points, context.compiler, "G or R"
        )

    def parameters(self, cells: np.ndarray) -> dict:
        """The law's parameters, as numbers or as their means in these cells."""
        weights = self._weights
        means = (
            weights @ v / weights.sum() if np.ndim(v) == 2 else v for v in self._evaluate(cells)
        )
        return dict(zip(self._law.parameters, means, strict=True))

    def permeability(self, cells: np.ndarray) -> np.ndarray:
        """In each of these cells, at low speed."""
        tensors = anisotropy.resistance(self._law, self.parameters(cells), len(cells))
        return anisotropy.permeability(tensors)


class Layers:
    """Gives the permeabilities of each well's patch. Not collective.

    Args:
        perforations: Of all wells.
        permeability: In each perforation.
        rock: Around them.

    Attributes:
        wells: Those that cross layers.
    """

    def __init__(self, perforations: Perforations, permeability: np.ndarray, rock: Rock) -> None:
        starts = np.searchsorted(perforations.wells, np.arange(len(perforations.paths)))
        self._greatest, self._rock = np.maximum.reduceat(permeability, starts), rock
        is_layered = self._greatest > _BASE**0.5 * np.minimum.reduceat(permeability, starts)
        self.wells = np.flatnonzero(is_layered & perforations.are_tetrahedra)

    def __call__(self, well: int, cells: np.ndarray) -> np.ndarray:
        """The rounded permeability of these cells, over the greatest along the well."""
        if well not in self.wells:
            return np.ones(len(cells))
        with np.errstate(divide="ignore"):
            powers = np.log(self._rock.permeability(cells) / self._greatest[well]) / np.log(_BASE)
        return _BASE ** np.round(np.clip(powers, -_MOST_POWERS, _MOST_POWERS))
