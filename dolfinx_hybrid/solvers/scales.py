"""The speed and the pressure drop that a problem's data suggest, and what follows from them.

A law such as `|u|^4 u` has no slope at rest, and no speed of its own at which to take one.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.storage import stored
from dolfinx_hybrid.kernels.kernel import Regularisation
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.geometry import extent
from dolfinx_hybrid.solvers.start import given_pressures

_SAMPLE = 2048  # cells on each rank: only orders of magnitude matter
_REST = 1e-30  # of the typical speed: no slope of G is taken nearer to rest
_ADDED, _HARMLESS = 1e-12, 1e-10  # shares of the resistance at the typical speed


class Scales:
    """Of some data, at the pressures of some state. All methods are collective."""

    def __init__(self, d: Discretisation, data: Data, state: State) -> None:
        self._discretisation, self._data, self._state = d, data, state
        cells = slice(0, d.grid.num_cells, d.grid.num_cells // _SAMPLE + 1)
        self._p = state.pressures[:, cells].mean(axis=0)
        self._parameters = {
            node: values[..., cells].copy() if np.ndim(values) else values
            for node, values in data.parameters.items()
        }

    def _mean(self, values: Any) -> float:
        values = np.atleast_2d(values + np.zeros_like(self._p))
        total, count = reduced(self._discretisation.comm, [values.sum(), values.size])
        return float(total / count)

    def body_force(self) -> float:
        """Its mean size. If there is one, a pressure drop may drive no flow at all."""
        force = self._discretisation.law.body_force(self._p, self._parameters)
        return self._mean(np.nan_to_num(force, nan=0.0, posinf=0.0))

    def _typical_resistance(self, speed: float) -> float:
        """The geometric mean; huge where the law is undefined, which is mostly at speed."""
        values = self._discretisation.law.resistance(speed, self._p, self._parameters)
        with np.errstate(all="ignore"):
            logs = np.clip(np.nan_to_num(np.log(values), nan=700.0), -700, 700)
        return float(np.exp(self._mean(logs)))

    def _speed_at(self, gradient: float) -> float:
        low, high = -60.0, 60.0
        while high - low > 0.01:
            middle = (low + high) / 2
            is_slow = self._typical_resistance(10**middle) < gradient / 10**middle
            low, high = (middle, high) if is_slow else (low, middle)
        return 10**low

    def expected_speed_and_drop(self) -> tuple[float, float]:
        """The greater of the speeds that pressures and sources would drive, and the drop in p."""
        d, data, owned = (
            self._discretisation,
            self._data,
            slice(self._discretisation.grid.num_cells),
        )
        least, greatest = given_pressures(d, data)
        drop, length = float(np.max(greatest - least, initial=0.0)), float(extent(d.grid).max())
        with np.errstate(all="ignore"):
            supply = np.abs(data.source - stored(d.law, data, self._state.pressures))[:, owned]
        fed = supply[np.isfinite(supply)].sum() + np.abs(data.load).sum()
        fed, size = reduced(d.comm, [fed, data.sizes[owned].sum()])
        speed, gradient = float(fed * length / size / 2), drop / length + self.body_force()
        if drop == 0 and speed > 0:
            drop = min(self._typical_resistance(speed) * speed * length, 1e100)
        if gradient > 0:
            speed = max(speed, self._speed_at(gradient))
        return 0.93 * (speed or 1.0), drop  # not a round speed, at which a law might have its kink

    def regularisation(
        self, speed: float, start_speed: float, start_pressure: float
    ) -> Regularisation:
        """For a flow of this typical speed."""
        plain = Regularisation(_REST * speed, start_speed, start_pressure)
        law, p = self._discretisation.law, self._state.mean_pressures
        if not law.bends_with_u:
            return plain
        at_rest, slow, typical = (
            law.resistance(share * speed, p, self._data.parameters) for share in (_REST, 0.1, 1)
        )
        with np.errstate(all="ignore"):  # m in G ~ |u|^m, kept within a factor 10 of 1
            exponent = np.fmin(np.fmax(1 + np.log10(typical / slow), 0.1), 10)
        # A linear resistance for the cells whose own vanishes at rest. It changes G little more
        # than round-off does.
        ceiling, added = _ADDED * self._typical_resistance(speed), np.zeros(())
        if np.any(at_rest < ceiling):
            added = np.minimum(_ADDED * typical, ceiling)
            added = np.where((at_rest >= 0) & (at_rest < added), added, 0.0)
        return Regularisation(
            plain.rest_speed,
            start_speed,
            start_pressure,
            added.max(axis=0) if added.ndim == 2 else added,
            exponent.mean(axis=0) if exponent.ndim == 2 else exponent,
        )

    def review(self, speed: float, added_resistance: Any) -> tuple[float, bool]:
        """After a solve: the speed, corrected if far off, and whether the addition was harmless."""
        d = self._discretisation
        if d.law.is_linear:
            return speed, True
        owned, fluxes = slice(d.grid.num_cells), d.tables.outflows(self._state.fluxes)
        sizes, moved = self._data.sizes[owned], np.abs(fluxes[0, owned]) + np.abs(fluxes[1, owned])
        moved, size = reduced(d.comm, [moved @ sizes ** (1 / d.tables.dim), sizes.sum()])
        found = float(moved / size)
        added = float(reduced(d.comm, np.max(added_resistance, initial=0.0), MPI.MAX))
        if found == 0:
            return speed, True
        if added == 0:
            return (speed if 0.1 < found / speed < 10 else found), True
        felt = added * found / (self._typical_resistance(found) * found + self.body_force())
        is_harmless = felt <= _HARMLESS and found <= 10 * speed
        return (speed if is_harmless else found), is_harmless
