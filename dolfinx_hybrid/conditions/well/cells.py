"""How the pressure of a perforated cell responds to the flow into the bore. Not collective."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.kernels.kernel import Cells, Point, Regularisation, Solve, padded_cells


class Response(NamedTuple):
    """The perforated cells, solved for some sinks.

    Attributes:
        pressures, compliance: Each cell's pressure above its datum, and its slope by the source.
        shares: [cell, column], how a unit source lowers the residuals of the cell's unknowns.
        weights: [cell, column], the slopes of the pressure by those unknowns.
    """

    pressures: np.ndarray
    compliance: np.ndarray
    shares: np.ndarray
    weights: np.ndarray


class PerforatedCells:
    """The kernel's input at one point, restricted to the cells `owned`.

    `bypass` is [cell, column], their `bypass_shares`.

    Attributes:
        slots: [cell, column], of their unknowns on the rank.
        datum: For each cell, what its pressures are measured from. Where the law does not depend
            on p it is a multiplier's, so that a small drawdown keeps its digits.
    """

    def __init__(
        self,
        context: Context,
        owned: np.ndarray,
        bypass: np.ndarray,
        cells: Cells,
        point: Point,
        regularisation: Regularisation,
    ) -> None:
        self._context, self._bypass, size = context, bypass, len(owned)
        padded = owned[padded_cells(size)]

        def taken(values: Any) -> Any:
            return np.take(values, padded, axis=-1) if np.ndim(values) else values

        self.slots, law = cells.slots[owned], context.law
        high, low, state = point.high[self.slots], point.low[self.slots], taken(point.cells)
        self.datum = np.zeros(size) if law.depends_on_p or law.has_storage else high[:, 0]
        state[-1] -= self.datum[padded_cells(size)]
        self._point = Point((high - self.datum[:, None]).ravel(), low.ravel(), state)
        slots = np.arange(high.size, dtype=np.int32).reshape(high.shape)[padded_cells(size)]
        nodes, parameters = cells.nodes[padded], [taken(values) for values in cells.parameters]
        self._cells = Cells(size, cells.coordinates, nodes, slots, parameters, taken(cells.source))
        self._regularisation = replace(
            regularisation,
            added_resistance=taken(regularisation.added_resistance),
            flux_exponent=taken(regularisation.flux_exponent),
        )

    def balancing_rates(self, links: np.ndarray, parameters: dict) -> np.ndarray:
        """For each link, a rate that closes its cell's mass balance at the point's own fluxes."""
        law, cells, state = self._context.law, self._cells, self._point.cells
        net = (cells.source[0] - state[:-1].sum(axis=0))[links]
        if not law.R.is_number(0):
            weights, _ = self._context.kernel.measure(cells.size, cells.coordinates, cells.nodes)
            net = net - weights.sum(axis=0)[links] * law.stored(state[-1, links], parameters)
        return np.nan_to_num(net, posinf=0.0, neginf=0.0) / np.bincount(links)[links]

    def respond(self, sinks: np.ndarray) -> Response:
        """What the perforations see if they take this flow. NaN pressures show a failed cell."""
        bypass, point = self._bypass, self._point
        if not (is_bypassed := bypass.any(axis=1)).any():
            return self._solve(sinks)
        on_facets = (bypass * (point.high + point.low).reshape(bypass.shape)).sum(axis=1)
        direct = Response(on_facets, 0 * sinks, bypass, bypass)
        if is_bypassed.all():
            return direct
        pairs = zip(direct, self._solve(~is_bypassed * sinks), strict=True)
        return Response._make(np.where(is_bypassed, a.T, b.T).T for a, b in pairs)

    def _solve(self, sinks: np.ndarray) -> Response:
        kernel, cells, point = self._context.kernel, self._cells, self._point
        size, width = self.slots.shape
        if width > self._context.tables.num_multipliers:  # the pressure is a global unknown
            slots, last = cells.slots[:size, -1], np.tile(np.eye(width)[-1], (size, 1))
            return Response(point.high[slots] + point.low[slots], 0 * sinks, last, last)
        cells = cells._replace(source=cells.source - sinks[padded_cells(size)])
        result = kernel.eliminate(cells, point, Solve.EXACT, self._regularisation)
        if result.failure:
            return Response(*np.full((2, size), np.nan), *np.zeros((2, size, width)))
        at = point._replace(cells=result.cells)
        inverse, by_multipliers = kernel.local_derivatives(cells, at, self._regularisation)
        weights = -np.einsum("cn,cnm->cm", inverse[:, -1], by_multipliers)
        return Response(at.cells[-1, :size], inverse[:, -1, -1], inverse[:, :-1, -1], weights)
