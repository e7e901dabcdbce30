"""Bounds on a graph's value while one of its leaves runs through an interval.

Samples can miss a short pulse, and these bounds cannot. They may be too wide, but they tighten as
the interval shrinks. A condition's bounds are 0 and 1 if it may go either way.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_hybrid.kernels.graph import Node, in_order, operation
from dolfinx_hybrid.kernels.tabulated import Table

type Interval = tuple[Any, Any]


def enclose(root: Node, known: Mapping[Node, Interval]) -> Interval:
    """The least and the greatest value of the root, given those of the nodes at which to stop."""
    bounds = dict(known)
    with np.errstate(all="ignore"):
        for node in in_order([root], known.__contains__):
            if node in known or node.op in ("table", "piece"):
                continue
            if node.op == "number":
                bounds[node] = node.value, node.value
            elif lookup := table_lookup(node):
                bounds[node] = _of_table(lookup[0], *bounds[lookup[1]])
            elif node.op == "column":  # only a table's slope reads these bounds
                table, x = node.args[0].args
                column = int(node.args[1].value)
                bounds[node] = _hull(*(table.value.piece_at(end)[column] for end in bounds[x]))
            else:
                bounds[node] = _of_operation(node, [bounds[arg] for arg in node.args])
    return bounds[root]


def table_lookup(node: Node) -> tuple[Table, Node] | None:
    """If the node is the value of a table: that table, and its argument."""
    for arg in node.args if node.op == "add" else ():
        if arg.op == "column" and arg.args[1].is_number(1):
            table, x = arg.args[0].args
            return table.value, x
    return None


def _hull(*values: Any) -> Interval:
    values = np.broadcast_arrays(*values)
    return np.fmin.reduce(values), np.fmax.reduce(values)


def _of_table(table: Table, low: Any, high: Any) -> Interval:
    """A table is monotone between its rows."""
    first, end = np.searchsorted(table.x, np.broadcast_arrays(low, high))
    ranges, y = np.stack([first, end], axis=-1), np.append(table.y, 0)
    least, most = (
        extreme.reduceat(y, ranges.ravel()).reshape(ranges.shape)[..., 0]
        for extreme in (np.minimum, np.maximum)
    )
    rows = (np.where(end > first, values, np.nan) for values in (least, most))
    return _hull(table(low), table(high), *rows)


def _of_operation(node: Node, args: list[Interval]) -> Interval:
    op, function, (low, high) = node.op, operation(node), args[0]
    if op == "select":
        (_, yes, no), is_sure, may_hold = args, low > 0, high > 0
        either = _hull(*yes, *no)
        return tuple(
            np.where(is_sure, yes[i], np.where(may_hold, either[i], no[i])) for i in (0, 1)
        )
    if op in ("eq", "ne"):
        may_be_equal = (low <= args[1][1]) & (args[1][0] <= high)
        is_equal = may_be_equal & (low == high) & (args[1][0] == args[1][1])
        return _hull(*(1.0 * (holds == (op == "eq")) for holds in (is_equal, may_be_equal)))
    if op == "mul" and node.args[0] is node.args[1]:
        return _hull(low * low, high * high, np.clip(0, low, high) ** 2)
    # Each of the other operations takes its extremes at the ends, or at one of these points.
    inside = []
    if op in ("abs", "cosh", "pow"):
        inside = [np.clip(0, low, high)]
    elif op in ("sin", "cos"):
        phase = np.pi / 2 * (op == "sin")
        first = phase + np.pi * np.ceil((low - phase) / np.pi)
        inside = [np.minimum(first, high), np.minimum(first + np.pi, high)]
    others = [[other] for other in args[1]] if len(args) > 1 else [[]]
    least, most = _hull(*(1.0 * function(x, *y) for x in (low, high, *inside) for y in others))
    if op == "div":
        has_pole = (args[1][0] <= 0) & (args[1][1] >= 0)
        return np.where(has_pole, -np.inf, least), np.where(has_pole, np.inf, most)
    return least, most
