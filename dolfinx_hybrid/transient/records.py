"""What a flow knows at one time, and what it reports. No array in a record is ever changed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.solvers.result import Result


@dataclass(frozen=True)
class Step:
    """An accepted time step.

    Attributes:
        time: At its end.
        dt: Its length.
        newton_iterations: The global linear systems of all its stages and rejected attempts.
        linear_iterations: Their Krylov iterations.
        switched: The positions in `bcs` of the wells that gave up their rate, or took it again.
    """

    time: float
    dt: float
    newton_iterations: int
    linear_iterations: int = 0
    switched: tuple[int, ...] = ()


@dataclass(frozen=True)
class Ledger:
    """The mass balance since the start or the last `solve_steady`; in kg for a gas.

    Attributes:
        initial: The integral of the storage at first.
        stored: That integral now.
        outflows: What has left through each condition, in the order of `bcs`, less what entered.
        sources: What the source has added, less what it took.
        moved: All that has passed conditions and sources, in either direction.
        retired: What left through conditions that a restored flow no longer has.
    """

    initial: float
    stored: float
    outflows: tuple[float, ...]
    sources: float = 0.0
    moved: float = 0.0
    retired: float = 0.0

    @property
    def defect(self) -> float:
        """The mass that the entries do not explain; zero but for the solver's tolerance."""
        return self.stored - self.initial + sum(self.outflows) + self.retired - self.sources


@dataclass(frozen=True)
class TimeLevel:
    """The solution at one time.

    Attributes:
        result: All unknowns, and the flow through each condition.
        mass: [pressure unknown, padded cell], the storage tested with the pressure's basis.
    """

    time: float
    result: Result
    mass: np.ndarray

    @property
    def state(self) -> State:
        """All unknowns."""
        return self.result.state

    @property
    def cell_mass(self) -> np.ndarray:
        """The integral of the storage over each padded cell."""
        return self.mass.sum(axis=0)


@dataclass(frozen=True)
class Stage:
    """The solution of `(storage(p) - known mass) / length + div u = f`.

    Attributes:
        level: That solution.
        data: As read for it: R is the storage over `length`, and the source is f alone.
        supply: The integral of f.
        gross_flow: All that passes conditions and sources, in either direction.
        mass_at: The mass for other cell pressures, or for one number, with this stage's data.
        system: The equations as they were solved, with the known mass in the source.
    """

    level: TimeLevel
    data: Data
    supply: float
    gross_flow: float
    mass_at: Callable[[Any], np.ndarray]
    system: System | None = None


@dataclass(frozen=True)
class Scale:
    """What the errors of a step are measured against.

    Attributes:
        opened: The time at which the ledger was opened.
        lowest, highest: The extreme pressures since then, in cells and on facets.
        change: How far the pressure has moved lately. It is the sum over the steps of the greatest
            change anywhere, in which the older steps count less.
        brought: For each signal in the data, the integral of its variation (`forcing.py`).
    """

    opened: float
    lowest: float
    highest: float
    change: float = 0.0
    brought: tuple[float, ...] = ()

    @property
    def range(self) -> float:
        """From the lowest pressure to the highest."""
        return self.highest - self.lowest


@dataclass(frozen=True)
class Snapshot:
    """All that the next step depends on, besides the data.

    Attributes:
        levels: Up to three, the present one last. The earlier ones serve only to estimate the
            error and to start Newton's method.
        ledger, scale: Up to the present.
        next_dt: What `run` would try next; zero before the first step.
        before: The levels before the present one, if `step` made it. They start its next solve.
    """

    levels: tuple[TimeLevel, ...]
    ledger: Ledger
    scale: Scale
    next_dt: float = 0.0
    before: tuple[TimeLevel, ...] = ()

    @property
    def now(self) -> TimeLevel:
        """The present level."""
        return self.levels[-1]
