"""Reads the wells' data for one solve, and refuses a bore that does not fit its cells."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.base import Context
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.conditions.well import anisotropy, head, radial
from dolfinx_hybrid.conditions.well.perforations import Perforations, chosen
from dolfinx_hybrid.conditions.well.radius import Calibration, calibrate
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh.coefficients import Coefficients

_NOTICEABLE_SKIN = 0.25  # about 3 % of a usual drawdown


class Shape(NamedTuple):
    """What the quadrature of the drop is made from, for every perforation."""

    log_stretch: np.ndarray
    calibration: Calibration
    radius: np.ndarray
    skin: np.ndarray


class Bores(NamedTuple):
    """The wells' data for one solve.

    Attributes:
        rule, parameters: On this rank's links, the drop's quadrature and the law's parameters.
        column: Of all wells that this rank touches. None without a body force.
        shape, all_parameters: In every perforation.
    """

    rule: radial.Rule
    parameters: dict
    column: head.Column | None
    shape: Shape
    all_parameters: dict


class BoreReader:
    """Construction and `read` are collective. Every rank checks every perforation.

    Args:
        context, perforations: Of the problem and its wells.
        numbers: For each well, evaluators of its radius and its skin.
        touched: The perforations of the wells that this rank touches.
    """

    def __init__(
        self,
        context: Context,
        perforations: Perforations,
        numbers: Sequence[tuple[Number, Number]],
        touched: np.ndarray,
    ) -> None:
        self._context, self._perforations, self._numbers = context, perforations, numbers
        self._touched, self._legs = touched, head.legs(perforations)[..., touched]
        self._evaluate = Coefficients(
            context.grid, context.law.parameters, context.tables.points, context.compiler, "G or R"
        )
        self._calibration: Calibration | None = None

    def read(self) -> Bores:
        """The equivalent radii are found again only if the anisotropy has changed."""
        grid, tables, law = self._context.grid, self._context.tables, self._context.law
        perforations, touched = self._perforations, self._touched
        with on_all_ranks(grid.comm):
            by_well = np.array([[number() for number in pair] for pair in self._numbers])
            local = self._evaluate(perforations.cells)
            nodes = grid.mesh.geometry.x[grid.cell_nodes[perforations.cells]]
            if not np.array_equal(nodes, perforations.nodes[perforations.own]):
                raise ValueError("The mesh has moved under a Well. State the problem again.")
        parameters, (radius, skin) = self._gathered(local), by_well[perforations.wells].T
        tensors = anisotropy.resistance(law, parameters, len(radius))
        logs = anisotropy.log_stretch(tensors)
        self._calibration = calibrate(grid, tables, perforations, logs, self._calibration)
        shape = Shape(logs, self._calibration, radius, skin)
        rule = self.rule(shape)
        if law.bends_with_u and skin.any():
            self._check_linear_part(parameters, tensors, skin)
        in_bores = chosen(parameters, touched)
        anchors = head.anchors(law, in_bores, perforations.wells[touched], self._legs)
        column = None if anchors is None else head.Column(self._legs, anchors, in_bores)
        return Bores(rule, chosen(parameters, perforations.own), column, shape, parameters)

    def rule(self, shape: Shape) -> radial.Rule:
        """The quadrature of the drop on this rank's links."""
        (logs, calibration, radius, skin), perforations = shape, self._perforations
        cell, law, own = self._context.tables.cell, self._context.law, perforations.own
        stretch = anisotropy.exponential(logs)
        section = anisotropy.section(cell, perforations.nodes, perforations.tangents, stretch)
        bore = section.semi_axes.mean(axis=1) * radius * np.exp(np.clip(-skin, 0, 100))
        equivalent = calibration.radii(perforations, section.outline, bore)
        self._check_size(radius, skin, equivalent / section.semi_axes.mean(axis=1))
        data = perforations.lengths, radius, skin, equivalent, calibration.widening
        section = anisotropy.Section._make(a[own] for a in section)
        return radial.rule(law, section, *(a[own] for a in data))

    def advice(self) -> str | None:
        """A warning of the well that is worst placed beside the boundary, as last read."""
        assert self._calibration is not None
        skins = self._perforations.mean(self._calibration.missed_skin)
        if skins.max() < _NOTICEABLE_SKIN:
            return None
        others = np.count_nonzero(skins >= _NOTICEABLE_SKIN) - 1
        return (
            f"{self._perforations.names[int(np.argmax(skins))]} is closer to the mesh's boundary "
            "than its cells resolve. If that is closed, its drawdown is too small by that of a "
            f"skin of about {skins.max():.2g}. Refine the mesh there, or add this to its skin."
        ) + (f" The same holds for {others} more of the wells." if others else "")

    def _gathered(self, local: list[Any]) -> dict:
        """The law's parameters in every perforation, from those on this rank's links."""
        grid, tables, law = self._context.grid, self._context.tables, self._context.law
        means = tables.weights / tables.weights.sum()
        parameters = dict(zip(law.parameters, local, strict=True))
        varying = {node: values for node, values in parameters.items() if np.ndim(values)}
        if varying:
            columns = [means @ v if v.ndim == 2 else v for v in varying.values()]
            table = self._perforations.gathered(grid, np.transpose(columns))
            parameters |= dict(zip(varying, np.ascontiguousarray(table.T), strict=True))
        return parameters

    def _check_linear_part(self, parameters: dict, tensors: np.ndarray, skin: np.ndarray) -> None:
        law, speed = self._context.law, 1e3 * anisotropy.SLOW
        faster = anisotropy.resistance(law, parameters, len(skin), speed)
        is_power = np.abs(np.log(faster[:, 0, 0] / tensors[:, 0, 0])) > 1e-3
        self._refuse(
            is_power & (skin != 0),
            lambda _: (
                "has a skin, which adds to the linear part of G, but G has none. "
                "Give the well no skin, and a radius that stands for it."
            ),
        )

    def _check_size(self, radius: np.ndarray, skin: np.ndarray, equivalent: np.ndarray) -> None:
        near = self._perforations.near
        self._refuse(radius <= 0, lambda i: f"needs a positive radius, not {radius[i]:g}.")
        self._refuse(
            ~(radius < equivalent),
            lambda i: (
                f"has the radius {radius[i]:g}, which is wider than the equivalent radius "
                f"{equivalent[i]:.3g} of the cell at {near(i)}. Use larger cells there, or "
                "mesh the bore and give it a RateBC."
            ),
        )
        least = np.log(radius / equivalent)
        self._refuse(
            skin <= least,
            lambda i: (
                f"has the skin {skin[i]:g}, which widens the bore beyond the equivalent "
                f"radius {equivalent[i]:.3g} of the cell at {near(i)}. There the skin must "
                f"exceed {least[i]:.3g}. Use larger cells, or more permeable ones at the well."
            ),
        )

    def _refuse(self, where: np.ndarray, cause: Callable[[int], str]) -> None:
        if where.any():
            first = int(np.argmax(where))
            raise ValueError(f"{self._perforations.name(first)} {cause(first)}")
