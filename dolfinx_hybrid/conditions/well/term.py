"""The perforations of all wells of a problem, as one term."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.rate import Number
from dolfinx_hybrid.conditions.well import anisotropy, gradient, head, inflow, radial
from dolfinx_hybrid.conditions.well.perforations import Perforations, chosen
from dolfinx_hybrid.conditions.well.radius import Calibration, calibrate
from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.kernels.kernel import Cells, Point, Regularisation, Solve, padded_cells
from dolfinx_hybrid.mesh.coefficients import Coefficients
from dolfinx_hybrid.mesh.grid import position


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


class Bores(NamedTuple):
    """The wells' data for one solve.

    Attributes:
        rule, parameters: On this rank's links, the drop's quadrature and the law's parameters.
        column: Of all wells that this rank touches. None without a body force.
        shape, everywhere: What the rule is made from, and the parameters in all perforations.
    """

    rule: radial.Rule
    parameters: dict
    column: head.Column | None
    shape: gradient.Shape
    everywhere: dict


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
        self._context, self._places, self._numbers = context, places, numbers
        self.perforations = all_of = perforations
        grid, tables, law = context.grid, context.tables, context.law
        self.is_linear = law.has_linear_G
        self._parameters = Coefficients(
            grid, law.parameters, tables.points, context.compiler, "G or R"
        )
        self._calibration: Calibration | None = None
        self._legs = head.legs(all_of)
        slots = np.array([place.unknown for place in places])[all_of.wells]
        # The head needs the whole of each well that this rank touches.
        self._touched = np.flatnonzero(slots >= 0)
        self._slots, self._own = slots[self._touched], np.searchsorted(self._touched, all_of.own)
        self._owned, self._cell_of_link = np.unique(all_of.cells, return_inverse=True)
        self._gradient = gradient.BoreGradient(context, all_of, numbers, self._legs)
        self.graphs = self._gradient.graphs

    def read(self) -> base.Values:
        grid, all_of = self._context.grid, self.perforations
        with on_all_ranks(grid.comm):
            radius, skin = np.array([[number() for number in pair] for pair in self._numbers]).T
            local = self._parameters(all_of.cells)
            nodes = grid.mesh.geometry.x[grid.cell_nodes[all_of.cells]]
            if not np.array_equal(nodes, all_of.nodes[all_of.own]):
                raise ValueError("The mesh has moved under a Well. State the problem again.")
        parameters = self._of_perforations(local)
        bores = self.bores(parameters, radius[all_of.wells], skin[all_of.wells])
        return base.Values(parameters=bores)

    def _of_perforations(self, local: list[Any]) -> dict:
        """The law's parameters in every perforation, from those on this rank's links."""
        grid, tables, law = self._context.grid, self._context.tables, self._context.law
        means = tables.weights / tables.weights.sum()
        parameters = dict(zip(law.parameters, local, strict=True))
        varying = [node for node, values in parameters.items() if np.ndim(values)]
        if varying:
            columns = [
                means @ v if v.ndim == 2 else v for v in map(parameters.__getitem__, varying)
            ]
            table = self.perforations.gathered(grid, np.transpose(columns))
            parameters |= dict(zip(varying, np.ascontiguousarray(table.T), strict=True))
        return parameters

    def bores(self, parameters: dict, radius: np.ndarray, skin: np.ndarray) -> Bores:
        """From the data of every perforation. Collective if the anisotropy has changed."""
        grid, tables, law = self._context.grid, self._context.tables, self._context.law
        all_of, own, touched = self.perforations, self.perforations.own, self._touched
        tensors = anisotropy.resistance(law, parameters, len(radius))
        logs = anisotropy.log_stretch(tensors)
        self._calibration = found = calibrate(grid, tables, all_of, logs, self._calibration)
        shape = gradient.Shape(logs, found, radius, skin)
        rule = self._rule(shape)
        if law.bends_with_u and skin.any():
            faster = anisotropy.resistance(law, parameters, len(radius), 1e3 * anisotropy.SLOW)
            is_power = np.abs(np.log(faster[:, 0, 0] / tensors[:, 0, 0])) > 1e-3
            self._refuse(
                is_power & (skin != 0),
                lambda _: (
                    "has a skin, which adds to the linear part of G, but G has none. "
                    "Give the well no skin, and a radius that stands for it."
                ),
            )
        legs, in_bores = self._legs[..., touched], chosen(parameters, touched)
        anchors = head.anchors(law, in_bores, all_of.wells[touched], legs)
        column = None if anchors is None else head.Column(legs, anchors, in_bores)
        return Bores(rule, chosen(parameters, own), column, shape, parameters)

    def _rule(self, shape: gradient.Shape) -> radial.Rule:
        (logs, found, radius, skin), all_of = shape, self.perforations
        cell, law, own = self._context.tables.cell, self._context.law, all_of.own
        stretch = anisotropy.exponential(logs)
        section = anisotropy.section(cell, all_of.nodes, all_of.tangents, stretch)
        bore = section.semi_axes.mean(axis=1) * radius * np.exp(np.clip(-skin, 0, 100))
        equivalent = found.radii(all_of, section.outline, bore)
        self._check(radius, skin, equivalent / section.semi_axes.mean(axis=1))
        data = (a[own] for a in (all_of.lengths, radius, skin, equivalent, found.widening))
        return radial.rule(law, anisotropy.Section._make(a[own] for a in section), *data)

    def _check(self, radius: np.ndarray, skin: np.ndarray, equivalent: np.ndarray) -> None:
        self._refuse(radius <= 0, lambda i: f"needs a positive radius, not {radius[i]:g}.")
        self._refuse(
            ~(radius < equivalent),
            lambda i: (
                f"has the radius {radius[i]:g}, which is wider than the equivalent radius "
                f"{equivalent[i]:.3g} of the cell at {self._near(i)}. Use larger cells there, or "
                "mesh the bore and give it a RateBC."
            ),
        )
        least = np.log(radius / equivalent)
        self._refuse(
            skin <= least,
            lambda i: (
                f"has the skin {skin[i]:g}, which widens the bore beyond the equivalent "
                f"radius {equivalent[i]:.3g} of the cell at {self._near(i)}. There the skin must "
                f"exceed {least[i]:.3g}. Use larger cells, or more permeable ones at the well."
            ),
        )

    def _refuse(self, where: np.ndarray, complaint: Callable[[int], str]) -> None:
        if where.any():
            first = int(np.argmax(where))
            raise ValueError(f"{self._name(first)} {complaint(first)}")

    def _name(self, perforation: int) -> str:
        return self._places[self.perforations.wells[perforation]].name

    def _near(self, perforation: int) -> str:
        all_of, dim = self.perforations, self._context.tables.dim
        size = np.ptp(all_of.nodes[perforation], axis=0)[:dim].min()
        return position(all_of.centres[perforation, :dim], size)

    def linearise(
        self, values: base.Values, cells: Cells, point: Point, regularisation: Regularisation
    ) -> base.Contribution | None:
        if not len(self._owned):
            return None
        law, links, own = self._context.law, self._cell_of_link, self._own
        rule, parameters, *_ = values.parameters
        bore, slopes, slowest = self._in_bores(values.parameters, point, regularisation)
        cells, point, regularisation = _restricted(self._owned, cells, point, regularisation)
        solved = inflow.solve(
            lambda sinks: self._respond(cells, point, regularisation, sinks),
            lambda rates, *start: radial.estimate(
                law, rule, parameters, rates, bore, slowest, *start
            ),
            links,
            bore,
            self._unbalanced(cells, point, parameters),
            law.is_linear,
        )
        if solved.failed.any():
            link = int(np.argmax(solved.failed))
            which = self.perforations.own[link]
            raise ConvergenceError(
                f"No rate of {self._name(which)} fits the cell at {self._near(which)} with "
                f"p = {bore[link]:.6g} in the bore. Check that G is finite and monotone "
                "there, up to the speed at the bore. Lower the rate, or give the well a pressure "
                "as its limit."
            )
        slots, wells = cells.slots[: cells.size], self._slots[own]
        return inflow.condense(solved, links, self._owned, slots, wells, slopes)

    def _in_bores(
        self, bores: Bores, point: Point, regularisation: Regularisation
    ) -> tuple[np.ndarray, ...]:
        """For each link the bore's pressure, the head's slope, and the least rate for a slope."""
        law, own, column = self._context.law, self._own, bores.column
        well = point.high[self._slots] + point.low[self._slots]
        rise, slopes = (0 * well, 0 * well) if column is None else head.head(law, column, well)
        speed = max(regularisation.start_speed, regularisation.rest_speed)
        slowest = speed / np.abs(bores.rule.velocities[:, -2]).max(axis=(0, 1))
        return (well + rise)[own], slopes[own], slowest

    def _drop_at(
        self, bores: Bores, point: Point, sinks: np.ndarray, regularisation: Regularisation
    ) -> tuple[Callable[[radial.Rule], radial.Drop], np.ndarray, np.ndarray]:
        """At a solution: the drop on any rule, the bore's pressure, and the head's slope."""
        bore, slopes, slowest = self._in_bores(bores, point, regularisation)
        law, gap = self._context.law, point.cells[-1, self.perforations.cells] - bore

        def drop(rule: radial.Rule) -> radial.Drop:
            return radial.drop(law, rule, bores.parameters, sinks, bore, slowest, gap)

        return drop, bore, slopes

    def link_slopes(
        self, values: base.Values, point: Point, sinks: np.ndarray, regularisation: Regularisation
    ) -> tuple[np.ndarray, np.ndarray]:
        drop_on, _, slopes = self._drop_at(values.parameters, point, sinks, regularisation)
        drop = drop_on(values.parameters.rule)
        return drop.by_rate, (1 + slopes) * (1 + drop.by_pressure)

    def pull_back(
        self, values: base.Values, point: Point, slopes: base.Slopes
    ) -> list[base.Weighted]:
        rule, _, _, shape, everywhere = bores = values.parameters
        drop_on, bore, _ = self._drop_at(bores, point, slopes.sinks, slopes.regularisation)
        return self._gradient(
            lambda moved: drop_on(self._rule(moved)).value,
            gradient.Solved(rule, shape, everywhere, drop_on(rule), bore),
            slopes,
        )

    def _unbalanced(self, cells: Cells, point: Point, parameters: dict) -> np.ndarray:
        """The rates that would close the mass balance of the cells as they were last left."""
        law, links = self._context.law, self._cell_of_link
        net = (cells.source[0] - point.cells[:-1].sum(axis=0))[links]
        if not law.R.is_number(0):
            weights, _ = self._context.kernel.measure(cells.size, cells.coordinates, cells.nodes)
            net = net - weights.sum(axis=0)[links] * law.stored(point.cells[-1, links], parameters)
        return np.nan_to_num(net, posinf=0.0, neginf=0.0) / np.bincount(links)[links]

    def _respond(
        self, cells: Cells, point: Point, regularisation: Regularisation, sinks: np.ndarray
    ) -> inflow.Response:
        size, width = cells.size, cells.slots.shape[1]
        if width > self._context.tables.num_multipliers:  # the pressure is a global unknown
            slots, last = cells.slots[:size, -1], np.tile(np.eye(width)[-1], (size, 1))
            return inflow.Response(point.high[slots] + point.low[slots], 0 * sinks, last, last)
        kernel, cells = (
            self._context.kernel,
            cells._replace(source=cells.source - sinks[padded_cells(size)]),
        )
        result = kernel.eliminate(cells, point, Solve.EXACT, regularisation)
        if result.failure:
            return inflow.Response(*np.full((2, size), np.nan), *np.zeros((2, size, width)))
        at = point._replace(cells=result.cells)
        inverse, by_multipliers = kernel.local_derivatives(cells, at, regularisation)
        weights = -np.einsum("cn,cnm->cm", inverse[:, -1], by_multipliers)
        return inflow.Response(
            at.cells[-1, :size], inverse[:, -1, -1], inverse[:, :-1, -1], weights
        )

    def inflow(self, index: int, sinks: np.ndarray) -> Inflow:
        """That of `bcs[index]`, from the sinks on this rank's links."""
        all_of, grid = self.perforations, self._context.grid
        own = all_of.of([place.index for place in self._places].index(index))
        points = all_of.points[own, : grid.mesh.geometry.dim]
        return Inflow(points.copy(), all_of.lengths[own].copy(), all_of.gathered(grid, sinks)[own])


def _restricted(
    owned: np.ndarray, cells: Cells, point: Point, regularisation: Regularisation
) -> tuple[Cells, Point, Regularisation]:
    """The kernel's input for some of the cells, with slots that are still the rank's."""
    padded = owned[padded_cells(len(owned))]

    def taken(values: Any) -> Any:
        return np.take(values, padded, axis=-1) if np.ndim(values) else values

    nodes, slots = cells.nodes[padded], cells.slots[padded]
    parameters = [taken(values) for values in cells.parameters]
    return (
        Cells(len(owned), cells.coordinates, nodes, slots, parameters, taken(cells.source)),
        point._replace(cells=taken(point.cells)),
        replace(
            regularisation,
            added_resistance=taken(regularisation.added_resistance),
            flux_exponent=taken(regularisation.flux_exponent),
        ),
    )
