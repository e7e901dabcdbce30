"""The derivative of the perforations' `head + drop` by their data, at fixed rates and pressures.

The law's parameters enter through G, and that part is exact. The radius, the skin and the
anisotropy also shape the quadrature of the drop. Those have no units, or enter by their logarithm,
and central differences in them are good to about 1e-8.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.number import Number
from dolfinx_hybrid.conditions.well import head, radial
from dolfinx_hybrid.conditions.well.bores import Bores, Shape
from dolfinx_hybrid.conditions.well.by_law import ByLaw
from dolfinx_hybrid.conditions.well.bypass import bypass_offsets
from dolfinx_hybrid.conditions.well.perforations import Perforations
from dolfinx_hybrid.conditions.well.radius import Calibration, calibrate
from dolfinx_hybrid.kernels.graph import CONDITIONS, in_order

_STEP = 1e-4
_SMOOTH = ("ratios", "widening", "slab_skin", "slab_thickness")  # what a stretch moves


class BoreGradient:
    """Every rank finds the derivatives in all perforations, and keeps those of its own links.

    Args:
        context, perforations: Of the problem and its wells.
        numbers: For each well, its radius and its skin.
    """

    def __init__(
        self,
        context: base.Context,
        perforations: Perforations,
        numbers: Sequence[tuple[Number, Number]],
    ) -> None:
        self._context, self._perforations, self._numbers = context, perforations, numbers
        self._legs, law = head.legs(perforations), context.law
        in_G = set(in_order([*law.G, *law.dG_du], lambda node: not node.uses))
        smooth = [node for node in law.parameters if node in in_G and node.op not in CONDITIONS]
        self._parameters = {node: base.Graphs([node]) for node in smooth}
        self.graphs = [*self._parameters.values(), *(n.graphs for pair in numbers for n in pair)]
        self._calibrations: dict[bytes, np.ndarray] = {}
        self._calibrated_for: Calibration | None = None

    def __call__(
        self,
        drop_for: Callable[[Shape], np.ndarray],
        bores: Bores,
        drop: radial.Drop,
        well: np.ndarray,
        slopes: base.Slopes,
    ) -> list[base.Weighted]:
        """The weights of the `graphs` that hold controls. Collective.

        `drop` and `well`, the well's pressure, are those of the solution on this rank's links.
        """
        rule, own, shape = bores.rule, bores.parameters, bores.shape
        parameters = bores.all_parameters
        (grid, tables, _, law, *_), perforations = self._context, self._perforations
        wells, links = perforations.wells, perforations.own
        rates, weights, found = slopes.sinks, slopes.drops, []

        def slope(moved: Callable[[float], Shape]) -> np.ndarray:
            """For each perforation, that of its weighted drop along a path of shapes."""
            ahead, behind = (drop_for(moved(h)) for h in (_STEP, -_STEP))
            return perforations.gathered(grid, weights * (ahead - behind) / (2 * _STEP))

        paths = (
            (shape.radius, lambda h: shape._replace(radius=shape.radius * np.exp(h))),
            (1.0, lambda h: shape._replace(skin=shape.skin + h)),
        )
        for numbers, (scale, moved) in zip(zip(*self._numbers, strict=True), paths, strict=True):
            if wanted := [i for i, n in enumerate(numbers) if slopes.is_wanted(n.graphs)]:
                totals = np.bincount(wells[links], (slope(moved) / scale)[links], len(numbers))
                found += [base.Weighted(numbers[i].graphs, [totals[i]]) for i in wanted]
        nodes = [node for node, graphs in self._parameters.items() if slopes.is_wanted(graphs)]
        if not nodes:
            return found

        by_law, count = ByLaw(law, nodes), len(wells)
        sums = {node: np.zeros(count) for node in nodes}
        for node, values in by_law.of_drop(rule, own, rates, drop, weights).items():
            sums[node][links] += values
        # With no body force now, any perforation of a well will do as its anchor.
        anchors = head.anchors(law, parameters, wells, self._legs)
        anchors = np.searchsorted(wells, wells) if anchors is None else anchors
        offsets = bypass_offsets(tables, perforations.nodes, shape.calibration.bypass)
        column = head.Column(self._legs, offsets.T, anchors, parameters)
        local = np.column_stack([well, weights * (1 + drop.by_pressure)])
        for node, values in by_law.of_head(column, *perforations.gathered(grid, local).T).items():
            sums[node] += values
        for direction, stretches in by_law.of_stretch(parameters, count):
            by_stretch = self._by_stretch(shape, direction, slope)
            for node, values in stretches.items():
                sums[node] += by_stretch * values
        means = tables.weights[:, None] / tables.weights.sum()
        return found + [
            base.Weighted(self._parameters[node], [means * values[links]], {}, perforations.cells)
            for node, values in sums.items()
        ]

    def _by_stretch(
        self, shape: Shape, direction: np.ndarray, slope: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """A perforation's stretch shapes its own rule, and by its well's mean the calibration."""
        perforations, here = self._perforations, shape.calibration
        slopes = dict(zip(_SMOOTH, self._calibration_slopes(shape, direction), strict=True))

        def recalibrated(h: float) -> Shape:
            moved = {name: getattr(here, name) + h * slopes[name] for name in _SMOOTH}
            return shape._replace(calibration=here._replace(**moved))

        own = slope(lambda h: shape._replace(log_stretch=shape.log_stretch + h * direction))
        per_length = perforations.mean(slope(recalibrated) / perforations.lengths)
        return own + per_length[perforations.wells] * perforations.lengths

    def _calibration_slopes(self, shape: Shape, direction: np.ndarray) -> np.ndarray:
        """Those of `_SMOOTH`, for each perforation. A jump to another patch is left out."""
        if self._calibrated_for is not shape.calibration:
            self._calibrated_for, self._calibrations = shape.calibration, {}
        if (key := direction.tobytes()) not in self._calibrations:
            here = np.array([getattr(shape.calibration, name) for name in _SMOOTH])

            def difference(h: float) -> np.ndarray:
                logs = shape.log_stretch + h * direction
                layers, bypass = shape.calibration.layers, shape.calibration.bypass
                moved = calibrate(self._context, self._perforations, logs, layers, bypass)
                return ([getattr(moved, name) for name in _SMOOTH] - here) / h

            ahead, behind = difference(_STEP), difference(-_STEP)
            smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            is_smooth = np.abs(ahead - behind) <= 100 * _STEP * here
            self._calibrations[key] = np.where(is_smooth, (ahead + behind) / 2, smaller)
        return self._calibrations[key]
