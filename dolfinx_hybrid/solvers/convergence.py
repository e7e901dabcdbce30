"""How far a residual is from zero, in terms that are free of units and of the starting guess."""

import numpy as np

from dolfinx_hybrid.condensation.exchange import reduced
from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.kernels.kernel import DIAGONAL, FLOW, NOISE, RESIDUAL

_NOISE_MARGIN = 4.0
_PRESSURE_SLACK = 10.0


class Yardstick:
    """The size of the flow at the point last evaluated. Construction and `measure` are collective.

    The error is the largest of four ratios, in the worst piece of the domain:

    1. the jumps in flux, to the fluxes;
    2. the same, each divided by its facet's conductance, which sees the cells that barely conduct;
    3. all that leaks through walls and wells, to the flow through the boundary;
    4. the sum of all jumps, which is the mass lost, to that flow.

    What round-off explains does not count.

    Attributes:
        residual, error: At that point.
    """

    def __init__(self, system: CondensedSystem) -> None:
        self._system = system
        numbering, pieces, sums = system.numbering, system.pieces, system.sums
        self.residual = sums[:, RESIDUAL].copy()
        self._resistance = 1 / np.maximum(sums[:, DIAGONAL], 1e-300)
        prescribed = slice(numbering.num_free, None)
        flow = self._local_norms(sums[:, FLOW])
        flow[2] += pieces.local_sum(pieces.of_dof[prescribed], system.local_sums[prescribed, FLOW])
        flow, noise = self._complete(np.stack([flow, self._local_norms(sums[:, NOISE])]))
        flow[1] *= _PRESSURE_SLACK
        flow[2:] = np.maximum(
            flow[2], 0.01 * flow[0]
        )  # a closed convection cell has no boundary flow
        self._scale, self._noise = flow / 2, _NOISE_MARGIN * noise  # each flux counts twice
        self.error = self.measure(self.residual)

    def _local_norms(self, values: np.ndarray) -> np.ndarray:
        pieces, boundary = self._system.pieces, self._system.numbering.boundary_dofs
        labels = pieces.of_dof[: len(values)]
        values = np.ascontiguousarray(values)
        with np.errstate(all="ignore"):
            squares = [
                [v @ v] if pieces.count == 1 else pieces.local_sum(labels, v * v)
                for v in (values, values * self._resistance)
            ]
        leak = pieces.local_sum(labels[boundary], np.abs(values[boundary]))
        return np.array([*squares, leak, pieces.local_sum(labels, values)])

    def _complete(self, local_norms: np.ndarray) -> np.ndarray:
        norms = np.abs(reduced(self._system.comm, local_norms))
        norms[..., :2, :] **= 0.5
        return norms

    def measure(self, residual: np.ndarray, noise_factor: float = 1.0) -> float:
        """The error of this residual, to be compared with `rtol`."""
        with np.errstate(all="ignore"):
            excess = self._complete(self._local_norms(residual)) - noise_factor * self._noise
            ratios = np.where(excess <= 0, 0, excess / self._scale)
        return float(np.nan_to_num(ratios, nan=1e300, posinf=1e300).max())
