"""The primal-dual active set method for unknowns with a limit. All methods are collective.

Such an unknown has its prescribed outflow on one side of a pressure, another outflow beyond it,
and any outflow between the two at that pressure. Newton's method runs with each of them under one
`Control`, and those that contradict theirs change it. No penalty is involved.
"""

import enum
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.conditions.base import NOWHERE
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import DIAGONAL, FLOW, NOISE
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.solvers.error_norm import NOISE_MARGIN
from dolfinx_hybrid.solvers.iterates import Evaluation

_EVIDENT = 0.1  # the error below which outflows are good enough to judge by
_ONE_AT_A_TIME = 2  # repeats


class Control(enum.IntEnum):
    """What is prescribed."""

    OUTFLOW = 0
    LIMIT = 1
    BEYOND = 2


class ActiveSet:
    """The controls during one solve.

    At first they change as soon as an iterate contradicts them. If a set of them comes back, they
    change only at converged points, and if one comes back again, only one at a time and by least
    index. That is Murty's rule, which cannot cycle on a linear monotone problem.

    Attributes:
        controls: For each of `data.limits`.
    """

    def __init__(self, d: Discretisation, data: Data, last: np.ndarray | None, rtol: float) -> None:
        self._discretisation, self._data, self._rtol = d, data, rtol
        self._has_limits = any(term.has_limits for term in d.terms)
        limits = data.limits
        # +1 where the limit is an upper one.
        self._side = np.sign(limits.beyond - limits.outflow)
        controls = np.full(len(limits.dofs), Control.OUTFLOW) if last is None else last
        controls = np.where(self._side == 0, Control.OUTFLOW, controls)
        self.controls = np.where(np.isinf(limits.outflow), Control.LIMIT, controls)
        self._seen: set[float] = set()
        self._repeats = 0

    def applied(self, state: State) -> tuple[Data, State, np.ndarray]:
        """The data and the state under the present controls, and the slots at their limit."""
        if not self._has_limits:
            return self._data, state, NOWHERE
        numbering, data, limits = self._discretisation.numbering, self._data, self._data.limits
        load = data.load.copy()
        outflows = np.choose(self.controls, [limits.outflow, 0.0, limits.beyond])
        load[np.searchsorted(numbering.boundary_dofs, limits.dofs)] = outflows
        values = np.full(numbering.size, np.nan)
        values[limits.dofs] = np.where(self.controls == Control.LIMIT, limits.limit, np.nan)
        numbering.exchange.update_ghosts(values)
        held = np.flatnonzero(~np.isnan(values))
        high, low = state.high.copy(), state.low.copy()
        high[held], low[held] = values[held], 0.0
        return replace(data, load=load), replace(state, high=high, low=low), held

    def hold_against(self, drift: np.ndarray) -> bool:
        """Put at their limit all unknowns that a piece's level, rising or falling, would reach.

        Args:
            drift: For each piece, the sign of the motion.

        Returns:
            Whether there were any.
        """
        d = self._discretisation
        towards = self._side * np.choose(self.controls, [1, 0, -1])
        reached = towards * drift[d.pieces.of_dof[self._data.limits.dofs]] > 0
        self.controls = np.where(reached, Control.LIMIT, self.controls)
        return anywhere(d.comm, reached)

    def should_stop(self, at: Evaluation) -> bool:
        """Whether Newton's method should not go on under the present controls."""
        if not self._has_limits or self._repeats:
            return False
        return anywhere(self._discretisation.comm, self._wanted(at) != self.controls)

    def update(self, at: Evaluation) -> bool:
        """Change the controls that this point contradicts. Returns whether there were any."""
        d, dofs = self._discretisation, self._data.limits.dofs
        if not self._has_limits:
            return False
        wanted, indices = self._wanted(at), d.numbering.global_indices[dofs]
        changes = wanted != self.controls
        if (first := reduced(d.comm, indices[changes].min(initial=2**53), MPI.MIN)) == 2**53:
            return False
        fingerprint = float(reduced(d.comm, self.controls @ ((indices + 1) * 48271 % 2147483647)))
        if fingerprint in self._seen:
            self._repeats += 1
            self._seen.clear()
        self._seen.add(fingerprint)
        if self._repeats > _ONE_AT_A_TIME + 3:
            raise ConvergenceError(
                "The wells or seepage faces do not settle on a control: the problem has no stable "
                "solution near this one. Check that G and R are monotone, or take a shorter step."
            )
        allowed = indices == first if self._repeats >= _ONE_AT_A_TIME else changes
        self.controls = np.where(allowed, wanted, self.controls)
        return True

    def margins(self, at: Evaluation) -> np.ndarray:
        """For each limit, a flow that is positive under OUTFLOW and passes zero as that ends."""
        limits, outflows = self._data.limits, at.linearisation.limit_outflows
        return self._side * (limits.outflow - outflows) - self._excess(at)

    def _excess(self, at: Evaluation) -> np.ndarray:
        """How far each is past its limit, times its conductance, so as a flow."""
        limits, state = self._data.limits, at.linearisation.state
        past = (state.high[limits.dofs] - limits.limit) + state.low[limits.dofs]
        return self._side * past * at.linearisation.sums[limits.dofs, DIAGONAL]

    def _wanted(self, at: Evaluation) -> np.ndarray:
        limits, controls, error = self._data.limits, self.controls, at.norm.error
        sums, outflows = at.linearisation.sums[limits.dofs], at.linearisation.limit_outflows
        # Later repeats come from unknowns that are on the border of two controls.
        doubt = self._rtol * 10.0 ** max(self._repeats - _ONE_AT_A_TIME, 0)
        slack = doubt * sums[:, FLOW] + NOISE_MARGIN * sums[:, NOISE]
        if self._repeats > _ONE_AT_A_TIME:
            slack += doubt * at.norm.flow
        excess, wanted = self._excess(at), controls.copy()
        wanted[(controls == Control.OUTFLOW) & (excess > slack)] = Control.LIMIT
        wanted[(controls == Control.BEYOND) & (excess < -slack)] = Control.LIMIT
        if error < _EVIDENT or self._repeats:
            slack += (error > self._rtol) * error * sums[:, FLOW]
            is_held = controls == Control.LIMIT
            wanted[is_held & (self._side * (limits.outflow - outflows) > slack)] = Control.OUTFLOW
            wanted[is_held & (self._side * (outflows - limits.beyond) > slack)] = Control.BEYOND
        return wanted
