"""How far a residual is from zero, in terms that are free of units and of the starting guess."""

import numpy as np

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.kernels.kernel import DIAGONAL, FLOW, NOISE, RESIDUAL
from dolfinx_hybrid.mesh.exchange import reduced

NOISE_MARGIN = 4.0
_STALLED_NOISE = 1e3  # how far the estimate of round-off may be too low
_UNDERFLOW = 1e-140  # the squares of smaller residuals are lost, as in the far tail of a pulse
_NOTICEABLE_LEAK = 1e-7
_PRESSURE_SLACK = 10.0
# Where G ~ |u|^0.2 is at rest, fluxes of round-off size leave this much error in the drops of p.
_SUBLINEAR_DROPS = 1e-3
_JUMPS, _DROPS, _TOTAL, _BOUNDARY = range(4)


class ErrorNorm:
    """Residuals relative to the flow at one linearisation. Construction and calls are collective.

    The error is the largest of four ratios, in the worst piece of the domain:

    1. the jumps in flux, to the fluxes;
    2. the same, each divided by its facet's conductance, which sees the cells that barely conduct;
    3. the sum of all jumps, which is the mass lost, to the flow through the boundary;
    4. all that leaks through walls and wells, to that flow.

    What round-off explains does not count.

    Attributes:
        error: At that linearisation.
        flow: The 2-norm of its fluxes.
        losses, flows, noises: For each piece, in units of a flux: the mass that it loses between
            cells or in all, the flow to hold that against, and the round-off.
    """

    def __init__(self, discretisation: Discretisation, sums: np.ndarray) -> None:
        self._discretisation = d = discretisation
        sums, fixed = sums[: d.numbering.num_owned], sums[d.numbering.prescribed]
        self._diagonal = sums[:, DIAGONAL].copy()
        norms, labels = self._local_norms(sums), d.pieces.of_dof[d.numbering.prescribed]
        through = d.sparse.sum_by_group(fixed, fixed[:, DIAGONAL], labels, d.pieces.count)
        norms[FLOW, [_JUMPS, _DROPS, _BOUNDARY]] += through[FLOW]
        norms = self._complete(norms)
        self._norms, self._noise = norms[RESIDUAL], NOISE_MARGIN * norms[NOISE] + _UNDERFLOW
        flow = norms[FLOW] / 2  # each flux was counted from both sides
        self.flow = float(np.linalg.norm(flow[_JUMPS]))
        flow[_DROPS] *= _PRESSURE_SLACK
        self._boundary_flows = flow[_BOUNDARY].copy()
        # A closed convection cell has no flow through its boundary.
        flow[_TOTAL] = flow[_BOUNDARY] = np.maximum(flow[_BOUNDARY], 0.01 * flow[_JUMPS])
        self._scale, kinds = flow, [_JUMPS, _TOTAL]
        self.losses, self.flows = self._norms[kinds].max(axis=0), flow[kinds].max(axis=0)
        self.noises = self._noise[kinds].max(axis=0) + np.finfo(float).eps * self.flows
        self.error = float(self._ratios(self._norms, 1.0).max())

    def __call__(self, residual: np.ndarray) -> float:
        """The error of another residual, such as the linear solver's."""
        norms = self._complete(self._local_norms(residual[:, None]))[0]
        return float(self._ratios(norms, 1.0).max())

    def _local_norms(self, columns: np.ndarray) -> np.ndarray:
        """[column, kind of norm, piece], with the Euclidean ones squared."""
        d, pieces = self._discretisation, self._discretisation.pieces
        diagonal, boundary = self._diagonal, d.numbering.boundary_dofs
        inner = d.sparse.sum_by_group(columns, diagonal, pieces.of_dof, pieces.count)
        leaks = [[pieces.local_sum(pieces.of_dof[boundary], abs(c))] for c in columns[boundary].T]
        return np.concatenate([inner, leaks], axis=1)

    def _complete(self, local_norms: np.ndarray) -> np.ndarray:
        norms = np.abs(reduced(self._discretisation.comm, local_norms))
        norms[:, [_JUMPS, _DROPS]] **= 0.5
        return norms

    def _ratios(self, norms: np.ndarray, noise_factor: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            excess = norms - noise_factor * self._noise
            ratios = np.where(excess <= 0, 0, excess / self._scale)
        return np.nan_to_num(ratios, nan=1e300, posinf=1e300).max(axis=1)

    def is_at_round_off(self, rtol: float, is_sublinear: bool) -> bool:
        """Whether a generous estimate of round-off explains the error, so a stall may end here."""
        ratios = self._ratios(self._norms, _STALLED_NOISE)
        if is_sublinear:
            ratios[_DROPS] *= rtol / max(rtol, _SUBLINEAR_DROPS)
        return bool(ratios.max() <= rtol)

    def is_leaking(self, rtol: float, even_at_rest: bool = False) -> bool:
        """Whether a piece leaks through walls, or loses mass, noticeably beside its boundary flow.

        What round-off explains counts here. A piece whose flow is all round-off is at rest.
        """
        allowed = max(10 * rtol, _NOTICEABLE_LEAK) * self._boundary_flows + _UNDERFLOW
        is_moving = even_at_rest | (self.losses < 0.1 * self.flows)
        return bool((is_moving & (self._norms[_TOTAL:].max(axis=0) > allowed)).any())

    @property
    def round_off(self) -> float:
        """The share of the fluxes that round-off may account for."""
        flows = self._scale[_JUMPS]
        return float(np.max(self._noise[_JUMPS][flows > 0] / flows[flows > 0], initial=0.0))
