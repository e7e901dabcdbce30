"""The speed and the pressure drop that a problem's data suggest, and what follows from them.

A law such as `|u|^4 u` has no slope at rest, and no speed of its own at which to take one. All
functions are collective.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.system import CondensedSystem
from dolfinx_hybrid.mesh.exchange import reduced

_SAMPLE = 2048  # cells on each rank: only orders of magnitude matter
_DRAG = 1e-12
_HARMLESS_DRAG = 1e-10


class _Sample:
    """The law in some of the cells."""

    def __init__(self, system: CondensedSystem) -> None:
        self._system = system
        cells = slice(0, system.grid.num_cells, system.grid.num_cells // _SAMPLE + 1)
        self._p = system.state.cells[-1, cells]
        self._parameters = {
            node: values[..., cells].copy() if np.ndim(values) else values
            for node, values in system.data.parameters.items()
        }

    def _mean(self, values: Any) -> float:
        values = np.atleast_2d(values + np.zeros_like(self._p))
        total, count = reduced(self._system.comm, [values.sum(), values.size])
        return float(total / count)

    def body_force(self) -> float:
        force = self._system.law.body_force(self._p, self._parameters)
        return self._mean(np.nan_to_num(force, nan=0.0, posinf=0.0))

    def resistance(self, speed: float) -> float:
        """The geometric mean; huge where the law is undefined, which is mostly at speed."""
        values = self._system.law.resistance(speed, self._p, self._parameters)
        with np.errstate(all="ignore"):
            logs = np.clip(np.nan_to_num(np.log(values), nan=700.0), -700, 700)
        return float(np.exp(self._mean(logs)))

    def speed_at(self, gradient: float) -> float:
        low, high = -60.0, 60.0
        while high - low > 0.01:
            middle = (low + high) / 2
            is_slow = self.resistance(10**middle) < gradient / 10**middle
            low, high = (middle, high) if is_slow else (low, middle)
        return 10**low


def expected_speed_and_drop(system: CondensedSystem) -> tuple[float, float]:
    """The greater of the speeds that pressures and that sources would drive, and the drop in p."""
    data, pieces, owned = system.data, system.pieces, slice(system.grid.num_cells)
    least, greatest = pieces.extremes(pieces.of_dof[system.numbering.num_free :], data.prescribed)
    drop = float(np.max(greatest - least, initial=0.0))
    axes = system.grid.mesh.geometry.x.T
    bounds = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in axes]
    length = float(reduced(system.comm, bounds, MPI.MAX).sum(axis=1).max())

    with np.errstate(all="ignore"):
        supply = np.abs(data.source - system.stored(system.state.cells[-1]))[owned]
    fed = supply[np.isfinite(supply)].sum() + np.abs(data.load).sum()
    fed, volume = reduced(system.comm, [fed, data.volumes[owned].sum()])
    speed, sample = float(fed * length / volume / 2), _Sample(system)
    gradient = drop / length + sample.body_force()
    if drop == 0 and speed > 0:
        drop = min(sample.resistance(speed) * speed * length, 1e100)
    if gradient > 0:
        speed = max(speed, sample.speed_at(gradient))
    return 0.93 * (speed or 1.0), drop  # not a round speed, at which a law might have its kink


def has_body_force(system: CondensedSystem) -> bool:
    """If so, a pressure drop may drive no flow at all."""
    return _Sample(system).body_force() > 0


def _resistance(system: CondensedSystem, share_of_speed: float) -> Any:
    p, parameters = system.state.cells[-1], system.data.parameters
    return system.law.resistance(share_of_speed * system.speed, p, parameters)


def hardening(system: CondensedSystem) -> Any:
    """Each cell's power m in `G ~ |u|^m` at the typical speed, kept within a factor 10 of 1."""
    if not system.law.bends_with_u:
        return 1.0
    with np.errstate(all="ignore"):
        power = 1 + np.log10(_resistance(system, 1) / _resistance(system, 0.1))
    power = np.fmin(np.fmax(power, 0.1), 10)
    return power.mean(axis=0) if power.ndim == 2 else power


def drag_at_rest(system: CondensedSystem) -> Any:
    """A linear resistance for the cells whose own vanishes at rest, and zero for all others.

    It is 1e-12 of the resistance at the typical speed, so changes G little more than round-off.
    """
    if not system.law.bends_with_u:
        return 0.0
    ceiling = _DRAG * _Sample(system).resistance(system.speed)
    at_rest = _resistance(system, 1e-30)
    if not np.any(at_rest < ceiling):
        return 0.0
    drag = np.minimum(_DRAG * _resistance(system, 1), ceiling)
    drag = np.where((at_rest >= 0) & (at_rest < drag), drag, 0.0)
    return drag.max(axis=0) if drag.ndim == 2 else drag


def review_speed(system: CondensedSystem, drag: Any) -> bool:
    """After a solve, correct `system.speed` if far off. Returns whether the drag was right."""
    if system.law.is_linear:
        return True
    owned, dim = slice(system.grid.num_cells), system.grid.mesh.topology.dim
    volumes = system.data.volumes[owned]
    moved = np.abs(system.state.cells[0, owned]) + np.abs(system.state.cells[1, owned])
    moved, volume = reduced(system.comm, [moved @ volumes ** (1 / dim), volumes.sum()])
    speed = float(moved / volume)
    drag = float(reduced(system.comm, np.max(drag, initial=0.0), MPI.MAX))
    if speed == 0:
        return True
    is_right = drag == 0
    if drag > 0:
        sample = _Sample(system)
        felt = drag * speed / (sample.resistance(speed) * speed + sample.body_force())
        is_right = felt <= _HARMLESS_DRAG and speed <= 10 * system.speed
    if not is_right or (drag == 0 and not 0.1 < speed / system.speed < 10):
        system.speed = speed
    return is_right
