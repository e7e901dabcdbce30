"""A point of the discrete problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_hybrid.mesh.batches import batches


@dataclass(frozen=True)
class Hints:
    """What a solve found out, for the next one that starts from its solution.

    Attributes:
        speed: Typical of the flow.
        expected_speed: What the data suggested when a solve last started from rest, if one has.
        at_round_off: Whether the solution is only as good as round-off allowed.
        controls: For each unknown with a limit, its `limits.Control`.
    """

    speed: float = 1.0
    expected_speed: float = 0.0
    at_round_off: bool = False
    controls: np.ndarray | None = None


@dataclass(frozen=True)
class State:
    """The global unknowns and those of the cells. Its arrays are never written to.

    Attributes:
        high, low: For each slot, whose value is their sum. Twice the digits resolve the small
            differences that drive the flow on a huge pressure level, or in very conductive cells.
        cells: [local unknown, padded cell]: the outward fluxes, and then the pressures.
    """

    high: np.ndarray
    low: np.ndarray
    cells: np.ndarray
    num_pressures: int = 1
    hints: Hints = Hints()

    @property
    def fluxes(self) -> np.ndarray:
        """[flux, padded cell]."""
        return self.cells[: -self.num_pressures]

    @property
    def pressures(self) -> np.ndarray:
        """[pressure, padded cell]."""
        return self.cells[-self.num_pressures :]

    @property
    def mean_pressures(self) -> np.ndarray:
        """One typical pressure for each padded cell."""
        return self.cells[-1] if self.num_pressures == 1 else self.pressures.mean(axis=0)

    def normalised(self) -> "State":
        """The same point, with all that fits moved from `low` to `high`."""
        high, low = two_sum(self.high, self.low)
        return replace(self, high=high, low=low)

    def raised(self, by_slot: Any, by_cell: Any) -> "State":
        """With all pressures higher by this much, and every digit of their differences kept."""
        high, low = two_sum(self.high, by_slot)
        cells = np.vstack([self.fluxes, self.pressures + by_cell])
        return replace(self, high=high, low=low + self.low, cells=cells)

    @staticmethod
    def combine(weights: Sequence[float], states: Sequence["State"]) -> "State":
        """An extrapolation, by weights that sum to one. It has the hints of the last state."""
        last = states[-1]
        low, cells = last.low.copy(), last.cells.copy()
        for weight, state in zip(weights[:-1], states[:-1], strict=True):
            low += weight * ((state.high - last.high) + (state.low - last.low))
            cells += weight * (state.cells - last.cells)
        return replace(last, low=low, cells=cells).normalised()


def two_sum(a: np.ndarray, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    total, lost, b = a + b, np.empty(len(a)), np.broadcast_to(b, a.shape)
    for part in batches(len(a), 4):
        moved = total[part] - a[part]
        np.add(b[part] - moved, (moved - total[part]) + a[part], out=lost[part])
    return total, lost
