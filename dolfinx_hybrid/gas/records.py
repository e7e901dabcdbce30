"""What a flow knows at one time, and what it reports."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Step:
    """An accepted time step.

    Attributes:
        time: At its end, in s.
        dt: Its length, in s.
        newton_iterations: How many global linear systems it took.
    """

    time: float
    dt: float
    newton_iterations: int


@dataclass(frozen=True)
class Ledger:
    """Where the gas has gone since the start or the last `solve_steady`, in kg.

    Attributes:
        initial: In the pores at first.
        stored: In the pores now.
        outflows: What has left through each condition, in the order of `bcs`, less what entered.
        sources: What the source has added, less what it took.
        moved: All that has passed conditions and sources, in either direction.
    """

    initial: float
    stored: float
    outflows: tuple[float, ...]
    sources: float = 0.0
    moved: float = 0.0

    @property
    def defect(self) -> float:
        """The mass that the entries do not explain; zero but for the solver's tolerance."""
        return self.stored - self.initial + sum(self.outflows) - self.sources


@dataclass(frozen=True)
class State:
    """All that the next step needs. Arrays are over the owned cells, and never change.

    Attributes:
        time: In s.
        pressure: In Pa. It keeps the sign of an undershoot, or mass would be made.
        capacity: Porosity times density over pressure, at that time.
        growth: The last step's gain of mass, per volume and time.
        flux: [cell, dof], the coefficients of the mass flux.
        wells: For each condition, its pressure if it is a RateBC, and else zero.
        ledger: Up to that time.
        lowest, highest: The extreme pressures since the ledger was opened.
        next_dt: What `run` would try next; zero if it has no opinion.
    """

    time: float
    pressure: np.ndarray
    capacity: np.ndarray
    growth: np.ndarray
    flux: np.ndarray
    wells: tuple[float, ...]
    ledger: Ledger
    lowest: float
    highest: float
    next_dt: float = 0.0
