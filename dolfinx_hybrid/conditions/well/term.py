"""The perforations of all wells of a problem, as one term."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.conditions.well import head, inflow, radial
from dolfinx_hybrid.conditions.well.bores import BoreReader, Bores
from dolfinx_hybrid.conditions.well.cells import PerforatedCells
from dolfinx_hybrid.conditions.well.gradient import BoreGradient
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import Cells, Point, Regularisation


class Inflow(NamedTuple):
    """A well's perforations.

    Attributes:
        points: [perforation, axis], the middle of each.
        lengths: Of the bore in each cell. In 2D, the cell's share of the bore.
        rates: The flow out of each cell into the bore.
    """

    points: np.ndarray
    lengths: np.ndarray
    rates: np.ndarray


class Wells(base.Term):
    """Their links are in the order of `bcs`. Construction, `read` and `inflow` are collective.

    Args:
        context, places, perforations: Of the problem and its wells.
        numbers: For each well, evaluators of its radius and its skin.
    """

    def __init__(
        self,
        context: base.Context,
        places: Sequence[base.Place],
        perforations: Perforations,
        numbers: Sequence[tuple[Number, Number]],
    ) -> None:
        self._context, self._places, self._perforations = context, places, perforations
        slots = np.array([place.unknown for place in places])[perforations.wells]
        touched = np.flatnonzero(slots >= 0)  # the head needs the whole of each such well
        self._slots, self._own = slots[touched], np.searchsorted(touched, perforations.own)
        self._owned, self._cell_of_link = np.unique(perforations.cells, return_inverse=True)
        self._reader = BoreReader(context, perforations, numbers, touched)
        self._gradient = BoreGradient(context, perforations, numbers)
        self.is_linear, self.graphs = context.law.has_linear_G, self._gradient.graphs

    def read(self) -> base.Values:
        return base.Values(parameters=self._reader.read())

    def linearise(
        self, values: base.Values, cells: Cells, point: Point, regularisation: Regularisation
    ) -> base.Contribution | None:
        if not len(self._owned):
            return None
        law, links, perforations = self._context.law, self._cell_of_link, self._perforations
        rule, parameters, *_ = bores = values.parameters
        bypass = np.zeros((len(self._owned), cells.slots.shape[1]))
        bypass[links, : bores.bypass.shape[1]] = bores.bypass
        perforated = PerforatedCells(
            self._context, self._owned, bypass, cells, point, regularisation
        )
        datum = perforated.datum[links]
        bore, slopes, slowest = self._in_bores(bores, point, regularisation, datum)
        solved = inflow.solve(
            perforated.respond,
            lambda rates, *start: radial.estimate(
                law, rule, parameters, rates, bore, slowest, *start
            ),
            links,
            bore,
            perforated.balancing_rates(links, parameters),
            law.is_linear,
        )
        if solved.failed.any():
            link = int(np.argmax(solved.failed))
            which = perforations.own[link]
            raise ConvergenceError(
                f"No rate of {perforations.name(which)} fits the cell at "
                f"{perforations.near(which)} with p = {(bore + datum)[link]:.6g} in the bore. "
                "Check that G is finite and monotone there, up to the speed at the bore. Lower the "
                "rate, or give the well a pressure as its limit."
            )
        wells = self._slots[self._own]
        return inflow.condense(solved, links, self._owned, perforated.slots, bypass, wells, slopes)

    def link_slopes(
        self, values: base.Values, point: Point, sinks: np.ndarray, regularisation: Regularisation
    ) -> tuple[np.ndarray, np.ndarray]:
        drop_on, slopes = self._drop_at(values.parameters, point, sinks, regularisation)
        drop = drop_on(values.parameters.rule)
        return drop.by_rate, (1 + slopes) * (1 + drop.by_pressure)

    def pull_back(
        self, values: base.Values, point: Point, slopes: base.Slopes
    ) -> list[base.Weighted]:
        bores = values.parameters
        drop_on, _ = self._drop_at(bores, point, slopes.sinks, slopes.regularisation)
        return self._gradient(
            lambda shape: drop_on(self._reader.rule(shape)).value,
            bores,
            drop_on(bores.rule),
            (point.high + point.low)[self._slots[self._own]],
            slopes,
        )

    def advice(self, cells: Cells, point: Point) -> str | None:
        return self._reader.advice()

    def inflow(self, index: int, sinks: np.ndarray) -> Inflow:
        """That of `bcs[index]`, from the sinks on this rank's links."""
        perforations = self._perforations
        own = perforations.of([place.index for place in self._places].index(index))
        points, lengths = perforations.points[own, : perforations.dim], perforations.lengths[own]
        rates = perforations.gathered(self._context.grid, sinks)[own]
        return Inflow(points.copy(), lengths.copy(), rates)

    def _in_bores(
        self, bores: Bores, point: Point, regularisation: Regularisation, datum: Any = 0.0
    ) -> tuple[np.ndarray, ...]:
        """For each link: p in the bore less `datum`, the head's slope, and `slowest` of `drop`."""
        law, own, column = self._context.law, self._own, bores.column
        high, low = point.high[self._slots], point.low[self._slots]
        well = high + low
        rise, slopes = (0 * well, 0 * well) if column is None else head.head(law, column, well)
        speed = max(regularisation.start_speed, regularisation.rest_speed)
        slowest = speed / np.abs(bores.rule.velocities[:, -2]).max(axis=(0, 1))
        return (high[own] - datum) + (low + rise)[own], slopes[own], slowest

    def _drop_at(
        self, bores: Bores, point: Point, sinks: np.ndarray, regularisation: Regularisation
    ) -> tuple[Callable[[radial.Rule], radial.Drop], np.ndarray]:
        """At a solution: the drop on any rule, and the head's slope."""
        bore, slopes, slowest = self._in_bores(bores, point, regularisation)
        law, gap = self._context.law, point.cells[-1, self._perforations.cells] - bore

        def drop(rule: radial.Rule) -> radial.Drop:
            return radial.drop(law, rule, bores.parameters, sinks, bore, slowest, gap)

        return drop, slopes
