"""The pressure drop and the speed that a problem's data suggest, and laws that need them.

A law such as `|u|^4 u` has no slope at rest, and no speed of its own at which to take one.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.exchange import reduced
from dolfinx_hybrid.condensation.system import CondensedSystem

_SAMPLE = 2048  # cells on each rank: only orders of magnitude matter
_DRAG = 1e-13
_HARMLESS_DRAG = 1e-10


@dataclass
class Scales:
    """Orders of magnitude.

    Attributes:
        drop: Of the pressure, between its given values.
        pushed_speed: What that drop and the body force would drive.
        fed_speed: What the sources and boundary fluxes would drive.
    """

    drop: float
    pushed_speed: float = 0.0
    fed_speed: float = 0.0

    @property
    def speed(self) -> float:
        """A positive speed."""
        return max(self.pushed_speed, self.fed_speed) or 1.0


class _Sample:
    """The law in some of the cells."""

    def __init__(self, system: CondensedSystem) -> None:
        self._system = system
        self.cells = cells = slice(0, system.grid.num_cells, system.grid.num_cells // _SAMPLE + 1)
        self._p = system.state.cells[-1, cells]
        self._parameters = {
            node: values[..., cells].copy() if np.ndim(values) else values
            for node, values in system.data.parameters.items()
        }

    def _mean(self, values: Any) -> float:
        values = values + np.zeros_like(self._p)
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
            speed = 10 ** (middle := (low + high) / 2)
            low, high = (
                (middle, high) if self.resistance(speed) < gradient / speed else (low, middle)
            )
        return 10**low


def estimate_scales(system: CondensedSystem) -> Scales:
    """From the data and the state at the start of a solve. Collective."""
    data, pieces, comm = system.data, system.pieces, system.comm
    p = system.state.cells[-1]
    prescribed = pieces.of_dof[system.numbering.num_free :]
    least, greatest = pieces.extremes(prescribed, data.prescribed)
    scales = Scales(float(np.max(greatest - least, initial=0.0)))
    x = system.grid.mesh.geometry.x
    corners = [
        [sign * x[:, i] if len(x) else np.array([-np.inf]) for i in range(3)] for sign in (1, -1)
    ]
    extent = reduced(comm, [[axis.max() for axis in side] for side in corners], MPI.MAX).sum(axis=0)
    length = float(extent.max())
    owned = slice(system.grid.num_cells)
    with np.errstate(all="ignore"):
        fed = np.nansum(np.abs(data.source - system.stored(p))[owned]) + np.abs(data.load).sum()
    fed, volume = reduced(comm, [fed, data.volumes[owned].sum()])
    scales.fed_speed = float(np.nan_to_num(fed * length / volume / 2, posinf=0.0))
    sample = _Sample(system)
    if (gradient := scales.drop / length + sample.body_force()) > 0:
        scales.pushed_speed = sample.speed_at(gradient)
    if scales.drop == 0 and scales.fed_speed > 0:
        scales.drop = min(sample.resistance(scales.fed_speed) * scales.fed_speed * length, 1e100)
    return scales


def drag_at_rest(system: CondensedSystem, speed: float) -> Any:
    """A linear resistance for the cells whose own vanishes at rest. Collective.

    It is 1e-13 of the resistance at this speed, so changes G about as much as round-off does.
    """
    law, p, parameters = system.law, system.state.cells[-1], system.data.parameters
    if law.has_linear_G:
        return 0.0
    ceiling = _DRAG * _Sample(system).resistance(speed)
    at_rest = law.resistance(1e-30 * speed, p, parameters)
    if not np.any(at_rest < ceiling):
        return 0.0
    drag = np.minimum(_DRAG * law.resistance(speed, p, parameters), ceiling)
    drag = np.where((at_rest >= 0) & (at_rest < drag), drag, 0.0)
    return drag.max(axis=0) if drag.ndim == 2 else drag


def hardening(system: CondensedSystem, speed: float) -> Any:
    """Each cell's power m in `G ~ |u|^m` near this speed, kept within a factor 10 of 1."""
    law, p, parameters = system.law, system.state.cells[-1], system.data.parameters
    if not law.bends_with_u:
        return 1.0
    with np.errstate(all="ignore"):
        slow, fast = (law.resistance(factor * speed, p, parameters) for factor in (0.1, 1))
        power = np.clip(np.nan_to_num(1 + np.log10(fast / slow), nan=1.0), 0.1, 10)
    return power.mean(axis=0) if power.ndim == 2 else power


def true_speed(system: CondensedSystem) -> float:
    """The mean speed of the state. Collective."""
    owned, dim = slice(system.grid.num_cells), system.grid.mesh.topology.dim
    volumes = system.data.volumes[owned]
    moved = np.abs(system.state.cells[:-1, owned]).max(axis=0) @ volumes ** (1 / dim)
    moved, volume = reduced(system.comm, [moved, volumes.sum()])
    return float(moved / volume)


def drag_matters(system: CondensedSystem, drag: float, speed: float) -> bool:
    """Whether this drag is felt beside the law at this speed. Collective."""
    sample = _Sample(system)
    return drag * speed > _HARMLESS_DRAG * (sample.resistance(speed) * speed + sample.body_force())
