"""The parts of a flow's data that are expressions of the time.

A *signal* is such a part without the terms and factors that do not depend on the time. In
`still + 1e4 * sin(t) * mask` the signal is `1e4 * sin(t)`. So most signals are uniform in space,
and cost next to nothing to evaluate at many times.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.conditions.derivatives import Graphs
from dolfinx_hybrid.kernels.graph import Node, Program, in_order
from dolfinx_hybrid.kernels.intervals import enclose, table_lookup
from dolfinx_hybrid.mesh.boundary import FacetCoefficients
from dolfinx_hybrid.mesh.coefficients import Coefficients, FacetOffset

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
_PANELS = (4, 128)  # the fewest and the most to begin with
_MOST_PANELS, _SPLIT, _MAX_SPLITS = 20_000, 8, 12
_VALUES = 1 << 18  # about how many to compute at once

type Known = dict[Node, Any]


class Samples(NamedTuple):
    """A quadrature rule in time, with a signal's values [time, point]."""

    times: np.ndarray
    weights: np.ndarray
    values: np.ndarray


class Signal:
    """A node that depends on the clock. Only construction is collective.

    Args:
        d: The discrete problem.
        graphs: Those that the node is a part of.
        node: The node.
        timed: All the graphs' nodes that depend on the clock.
    """

    def __init__(self, d: Discretisation, graphs: Graphs, node: Node, timed: set[Node]) -> None:
        self.node, nodes = node, in_order([node], lambda other: other not in timed)
        (self._clock,) = (other for other in nodes if other in timed and not other.args)
        self._inputs = [n for n in nodes if n not in timed and n.op not in ("number", "table")]
        self._program = Program([node], {self._clock, *self._inputs})
        self._evaluate: Callable[[], list[Any]]
        if graphs.facets is None:
            cells, name = d.grid.cells[: d.grid.num_cells], "the data"
            in_cells = Coefficients(d.grid, self._inputs, d.tables.points, d.compiler, name)
            self._evaluate = lambda: in_cells(cells[:0] if in_cells.is_uniform else cells)
        else:
            self._evaluate = FacetCoefficients(graphs.facets, self._inputs, d.compiler, "the data")

    def read(self) -> list[Known]:
        """The present values of all else that it depends on, in batches of points."""
        values = [array.ravel() for array in np.broadcast_arrays(0.0, *self._evaluate())]
        size = _VALUES // self._panels(count := len(values[0]))
        return [
            {
                n: v[start : start + size]
                for n, v in zip([self._clock, *self._inputs], values, strict=True)
            }
            for start in range(0, count, size)
        ]

    def at(self, known: Known, times: np.ndarray) -> np.ndarray:
        """[time, point]. What is not finite counts as zero, and is left for a solve to refuse."""
        (values,) = self._program(known | {self._clock: times[:, None]})
        values = np.broadcast_to(values, (len(times), len(known[self._clock])))
        return np.where(np.isfinite(values), values, 0.0)

    def sample(self, known: Known, start: float, end: float, share: float, level: float) -> Samples:
        """By Gauss's rule on panels, which are split until none can hide much of the integral.

        Args:
            known: One of the batches of `read`.
            start: The first time.
            end: The last time.
            share: Of the integral of the signal's variation, that a panel may hide.
            level: A variation that is of interest however little the signal varies here.
        """
        points = len(known[self._clock])
        edges, fixed = np.linspace(start, end, self._panels(points) + 1), known.items()
        for _ in range(_MAX_SPLITS):
            lengths = np.diff(edges)
            times = (edges[:-1, None] + lengths[:, None] * _GAUSS).ravel()
            weights, values = lengths.repeat(2) / 2, self.at(known, times)
            variation = weights @ np.abs(values - weights @ values / (end - start)).mean(axis=1)
            size = variation + (level + 1e-12 * np.abs(values).max()) * (end - start)
            bounds = {node: (value, value) for node, value in fixed}
            least, most = enclose(
                self.node, bounds | {self._clock: (edges[:-1, None], edges[1:, None])}
            )
            with np.errstate(all="ignore"):
                is_coarse = lengths * (most - least).mean(axis=1) > share * size
            if (
                not 0
                < _SPLIT * is_coarse.sum()
                <= min(_MOST_PANELS, 4 * _VALUES // points) - len(edges)
            ):
                break
            inner = edges[:-1, None] + lengths[:, None] * np.arange(1, _SPLIT) / _SPLIT
            edges = np.union1d(edges, inner[is_coarse])
        return Samples(times, weights, values)

    @staticmethod
    def _panels(points: int) -> int:
        return int(np.clip(_VALUES // max(points, 1), *_PANELS))


class Parts(NamedTuple):
    """What depends on the clock in a flow's data.

    Attributes:
        uniform, varying: The signals that are the same everywhere, and the others.
        conditions: The uniform comparisons. The data may jump where one of them changes.
        tables: For each table of a uniform argument: that argument, and what gives the table's x.
    """

    uniform: list[Signal]
    varying: list[Signal]
    conditions: list[Signal]
    tables: list[tuple[Signal, Any]]


def find_parts(d: Discretisation, all_graphs: Sequence[Graphs], clock: fem.Constant) -> Parts:
    """Collective."""
    parts = Parts([], [], [], [])
    for graphs in all_graphs:
        timed, varying = set[Node](), set[Node]()
        for node in in_order(graphs.roots):
            source = node.value[0] if node.op == "data" else None
            if source is clock or timed.intersection(node.args):
                timed.add(node)
            is_constant = isinstance(source, fem.Constant) and not isinstance(source, FacetOffset)
            if node.uses or varying.intersection(node.args) or not (source is None or is_constant):
                varying.add(node)
        for node in dict.fromkeys(
            s for root in graphs.roots for s in _signals(root, timed, varying)
        ):
            signals = parts.varying if node in varying else parts.uniform
            signals.append(Signal(d, graphs if node in varying else Graphs(()), node, timed))
        for node in in_order(graphs.roots):
            if node in timed and node not in varying:
                if node.op in ("lt", "le"):
                    parts.conditions.append(Signal(d, Graphs(()), node, timed))
                elif lookup := table_lookup(node):
                    parts.tables.append((Signal(d, Graphs(()), lookup[1], timed), lookup[0]))
    return parts


def _signals(root: Node, timed: set[Node], varying: set[Node]) -> Iterator[Node]:
    def is_signal(node: Node) -> bool:
        """If not, the node is linear in its operands that hold signals, or it is part of a law."""
        is_timed = [arg in timed for arg in node.args]
        is_linear = {
            "add": not table_lookup(node),
            "mul": sum(is_timed) == 1,
            "div": is_timed == [True, False],
            "select": is_timed[:1] == [False] or is_timed == [True, False, False],
        }.get(node.op, False)
        return not node.uses and (node not in varying or not is_linear)

    for node in in_order([root], lambda node: node not in timed or is_signal(node)):
        if node in timed and is_signal(node):
            yield node
