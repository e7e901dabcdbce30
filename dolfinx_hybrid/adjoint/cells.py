"""The transposed equations of the cells and their perforations. Nothing here is collective."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.kernels.kernel import LocalDerivatives, Point, padded_cells
from dolfinx_hybrid.mesh.batches import batches
from dolfinx_hybrid.solvers.result import Result

# How many entries of the cells' inverses are kept between two solves. More would cost as much in
# fresh memory as it does to compute them again.
_KEPT_ENTRIES = 1 << 20


class Local(NamedTuple):
    """The adjoint unknowns of the cells, and what they pass on to the global ones.

    Attributes:
        cells: [equation, owned cell].
        sinks: For the equation of each perforation.
        multipliers: [multiplier, owned cell], `-(dF/dmu)^T cells`.
        wells: For each perforation, its share in the derivative by the well's pressure.
    """

    cells: np.ndarray
    sinks: np.ndarray
    multipliers: np.ndarray
    wells: np.ndarray


class LocalSolver:
    """At one solution. A perforation adds the equation `p - bore(p_well) - drop(sink) = 0`.

    There p is the cell's pressure, or the mean of its multipliers if the sink bypasses the cell.
    """

    def __init__(self, system: System, result: Result) -> None:
        self._system, self._all_cells = system, system.cells()
        d, state = system.discretisation, result.state
        self._point = Point(state.high, state.low, state.cells)
        self._kept: dict[int, LocalDerivatives] = {}
        self._by_sink = self._by_well = np.zeros(0)
        rates, self._is_in_cell = result.sinks.rates, result.sinks.is_in_cell
        self._bypass = result.sinks.bypass[:, : d.tables.num_multipliers]
        for term, values in zip(d.terms, system.data.conditions, strict=True):
            if found := term.link_slopes(values, self._point, rates, system.regularisation):
                self._by_sink, self._by_well = found

    def _derivatives(self, cells: np.ndarray | slice, count: int) -> LocalDerivatives:
        all_cells, r = self._all_cells, self._system.regularisation
        if isinstance(cells, slice):
            padded: Any = slice(cells.start, cells.start + len(padded_cells(count)))
        else:
            padded = cells[padded_cells(count)]

        def here(values: Any) -> Any:
            return np.ascontiguousarray(values[..., padded]) if np.ndim(values) else values

        some = all_cells._replace(
            size=count,
            nodes=all_cells.nodes[padded],
            slots=all_cells.slots[padded],
            parameters=list(map(here, all_cells.parameters)),
            source=here(all_cells.source),
        )
        r = replace(
            r, added_resistance=here(r.added_resistance), flux_exponent=here(r.flux_exponent)
        )
        point = self._point._replace(cells=here(self._point.cells))
        return self._system.discretisation.kernel.local_derivatives(some, point, r)

    def solve(self, by_cells: np.ndarray, by_sinks: np.ndarray, is_last: bool = False) -> Local:
        """For these derivatives by the cells' unknowns [unknown, owned cell] and by the sinks."""
        d, (count, size) = self._system.discretisation, by_cells.shape
        sinks = self._of_perforations(by_cells, by_sinks)
        if len(sinks):
            by_cells = by_cells.copy()
            np.subtract.at(by_cells[-1], d.numbering.link_cells, sinks * self._is_in_cell)
        solved, passed = np.zeros((count, size)), np.zeros((d.tables.num_multipliers, size))
        has_load = by_cells.any(axis=0)
        for part in batches(size, count**2 // 8) if size else ():
            cells: Any = part.start + np.flatnonzero(has_load[part])
            if 4 * len(cells) > part.stop - part.start:
                cells, found = part, self._kept.pop(part.start, None)
                found = found or self._derivatives(part, part.stop - part.start)
                if not is_last and part.stop * count**2 <= _KEPT_ENTRIES:
                    self._kept[part.start] = found
            elif len(cells):
                found = self._derivatives(cells, len(cells))
            else:
                continue
            solved[:, cells] = y = np.einsum("cij,ic->jc", found.inverse, by_cells[:, cells])
            if d.law.has_mobility:
                passed[:, cells] = -np.einsum("cij,ic->jc", found.by_multipliers, y)
        if not d.law.has_mobility:  # each multiplier then enters its own flux's equation alone
            np.negative(solved[: len(passed)], out=passed)
        np.subtract.at(passed.T, d.numbering.link_cells, sinks[:, None] * self._bypass)
        return Local(solved, sinks, passed, sinks * self._by_well)

    def _of_perforations(self, by_cells: np.ndarray, by_sinks: np.ndarray) -> np.ndarray:
        """A cell's perforations are coupled, because its pressure depends on its source."""
        links = self._system.discretisation.numbering.link_cells
        if not len(links):
            return np.zeros(0)
        by_source = self._derivatives(links, len(links)).inverse[:, :, -1]
        by_source = by_source * self._is_in_cell[:, None]
        by_source[:, : self._bypass.shape[1]] += self._bypass
        alone = (np.einsum("li,il->l", by_source, by_cells[:, links]) - by_sinks) / self._by_sink
        cells, own = np.unique(links, return_inverse=True)[1], by_source[:, -1] / self._by_sink
        return alone - own * (np.bincount(cells, alone) / (1 + np.bincount(cells, own)))[cells]
