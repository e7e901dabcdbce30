"""What a functional gives to the adjoint."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.conditions.derivatives import Weighted


@dataclass(frozen=True)
class Seed:
    """The derivatives of a functional by the unknowns. Functionals add to its arrays.

    Attributes:
        cells: [local unknown, owned cell].
        multipliers: [multiplier, owned cell]; a facet's derivative is the sum over its cells.
        wells: By the shared unknown of each of `bcs`; the same on all ranks.
        sinks: By the flow out of each of `Numbering.link_cells` into its well.
        data: The part of the functional that reads the problem's data itself.
    """

    cells: np.ndarray
    multipliers: np.ndarray
    wells: np.ndarray
    sinks: np.ndarray
    data: list[Weighted] = field(default_factory=list)

    @classmethod
    def zero(cls, d: Discretisation) -> Self:
        """The seed of a functional that depends on the data alone."""
        tables, count = d.tables, d.grid.num_cells
        return cls(
            np.zeros((tables.num_fluxes + tables.num_pressures, count)),
            np.zeros((tables.num_multipliers, count)),
            np.zeros(len(d.bcs)),
            np.zeros(len(d.numbering.link_cells)),
        )
