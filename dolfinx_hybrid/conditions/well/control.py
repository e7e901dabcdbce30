"""What is prescribed of each well: its rate, its pressure, or a rate with a limit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.kernel import Point


class Controls(base.Term):
    """Of wells that all have a pressure, or all have none.

    Args:
        wells: The place, the rate and the pressure of each.
    """

    def __init__(self, wells: Sequence[tuple[base.Place, Any, Any]], context: base.Context) -> None:
        def number(value: Any, what: str, place: base.Place) -> Number | None:
            return None if value is None else Number(value, f"The {what} of {place.name}", context)

        self._comm, self.places = context.grid.comm, [place for place, _, _ in wells]
        self.rates = [number(rate, "rate", place) for place, rate, _ in wells]
        self.pressures = [number(pressure, "pressure", place) for place, _, pressure in wells]
        self.has_limits = self.pressures[0] is not None
        self.graphs = [number.graphs for number in (*self.rates, *self.pressures) if number]

    def read(self) -> base.Values:
        is_owned = [len(place.owned_unknown) > 0 for place in self.places]
        with on_all_ranks(self._comm):
            rate, pressure = (
                np.array([number() if number else -np.inf for number in numbers])[is_owned]
                for numbers in (self.rates, self.pressures)
            )
        slots = np.concatenate([place.owned_unknown for place in self.places])
        if not self.has_limits:
            return base.Values(slots, outflow=rate)
        # With no rate, a well has any outflow at its pressure. With one, it never reverses.
        beyond = np.where(np.isinf(rate), np.inf, 0.0)
        return base.Values(slots, outflow=rate, limit=pressure, beyond=beyond)

    def pull_back(
        self, values: base.Values, point: Point, slopes: base.Slopes
    ) -> list[base.Weighted]:
        return [
            base.Weighted(number.graphs, [by_slot[place.owned_unknown].sum()])
            for numbers, by_slot in ((self.rates, slopes.outflow), (self.pressures, slopes.limit))
            for number, place in zip(numbers, self.places, strict=True)
            if number
        ]
