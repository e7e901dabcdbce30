"""Reverse-mode differentiation of scalar graphs, by NumPy."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from dolfinx_hybrid.kernels.graph import Node, evaluate, in_order

# The derivative by operand i, given the result y and the operands.
SLOPES: dict[str, Callable[..., Any]] = {
    "add": lambda i, y, a, b: 1.0,
    "mul": lambda i, y, a, b: a if i else b,
    "div": lambda i, y, a, b: -y / b if i else 1 / b,
    "pow": lambda i, y, a, b: np.where(y == 0, 0, y * np.log(a)) if i else b * a ** (b - 1),
    "abs": lambda i, y, a: np.sign(a),
    "sqrt": lambda i, y, a: 0.5 / y,
    "exp": lambda i, y, a: y,
    "log": lambda i, y, a: 1 / a,
    "cos": lambda i, y, a: -np.sin(a),
    "sin": lambda i, y, a: np.cos(a),
    "tan": lambda i, y, a: 1 + y * y,
    "cosh": lambda i, y, a: np.sinh(a),
    "sinh": lambda i, y, a: np.cosh(a),
    "tanh": lambda i, y, a: np.cosh(a) ** -2.0,
    "acos": lambda i, y, a: -1 / np.sqrt(1 - a * a),
    "asin": lambda i, y, a: 1 / np.sqrt(1 - a * a),
    "atan": lambda i, y, a: 1 / (1 + a * a),
    "atan2": lambda i, y, a, b: (-a if i else b) / (a * a + b * b),
    "erf": lambda i, y, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),
    "besselj": lambda i, y, order, a: scipy.special.jvp(order, a),
    "bessely": lambda i, y, order, a: scipy.special.yvp(order, a),
    "besseli": lambda i, y, order, a: scipy.special.ivp(order, a),
    "besselk": lambda i, y, order, a: scipy.special.kvp(order, a),
    "min": lambda i, y, a, b: (1 + np.sign(a - b if i else b - a)) / 2,
    "max": lambda i, y, a, b: (1 + np.sign(b - a if i else a - b)) / 2,
    "select": lambda i, y, condition, a, b: (condition != 0) == (i == 1),
}
_TINY = {"u": 1e-140, "p": 1e-280}  # the square of the first does not underflow


class ChainRule:
    """The derivatives of a weighted sum of graphs by some of their leaves.

    Conditions, and the choice of a table's piece, are constant almost everywhere and pass nothing.

    Attributes:
        reached: Those of the wanted leaves on which a root depends smoothly.
    """

    def __init__(
        self,
        roots: Sequence[Node],
        wanted: Collection[Node],
        is_leaf: Callable[[Node], bool] = lambda node: not node.args,
    ) -> None:
        self._roots, self._nodes, self._is_leaf = roots, in_order(roots, is_leaf), is_leaf
        active = set(wanted)
        for node in self._nodes:
            if node.op in SLOPES and not is_leaf(node) and not active.isdisjoint(node.args):
                active.add(node)
        used = active.intersection(roots)
        self._edges: list[tuple[Node, int]] = []
        for node in reversed(self._nodes):
            for i, arg in enumerate(node.args if node in used and not is_leaf(node) else ()):
                if arg in active:
                    self._edges.append((node, i))
                    used.add(arg)
        self._used, self.reached = used, [leaf for leaf in wanted if leaf in used]
        self._needed = list(dict.fromkeys(n for edge in self._edges for n in _needs(*edge)))

    def __call__(self, weights: Sequence[Any], known: Mapping[Node, Any]) -> dict[Node, Any]:
        """For each leaf that is reached, an array shaped like its value.

        Args:
            weights: For each root, with at least the axes of its value. The sum runs over them.
            known: Numbers, or arrays over cells or over [point, cell], for all leaves.
        """
        with np.errstate(all="ignore"):
            slopes = self._sweep(weights, known, np.multiply)
            if all(np.isfinite(slope).all() for slope in slopes.values()):
                return slopes
            # A law may be 0 / 0 at rest, and a branch that is off may have any slope.
            moved = {n: np.where(v == 0, _TINY[n.op], v) for n, v in known.items() if n.op in _TINY}
            return self._sweep(weights, {**known, **moved}, product_with_exact_zeros)

    def _sweep(
        self, weights: Sequence[Any], known: Mapping[Node, Any], times: Callable[[Any, Any], Any]
    ) -> dict[Node, Any]:
        values = dict(zip(self._needed, evaluate(self._needed, known), strict=True))
        axes: dict[Node, int] = {}
        for node in self._nodes:
            is_leaf = self._is_leaf(node) or not node.args
            axes[node] = np.ndim(known.get(node, 0)) if is_leaf else max(axes[a] for a in node.args)
        totals: dict[Node, Any] = {}

        def add(node: Node, weight: Any) -> None:
            while np.ndim(weight) > axes[node]:
                weight = weight.sum(axis=0)
            totals[node] = totals[node] + weight if node in totals else weight

        for root, weight in zip(self._roots, weights, strict=True):
            if root in self._used:
                add(root, weight)
        for node, i in self._edges:
            if node.op == "add":
                add(node.args[i], totals[node])
            else:
                slope = SLOPES[node.op](i, values.get(node), *map(values.get, node.args))
                add(node.args[i], times(totals[node], slope))
        return {leaf: totals[leaf] for leaf in self.reached}


def product_with_exact_zeros(a: Any, b: Any) -> Any:
    """Zero wherever a factor is, even if the other is infinite or NaN."""
    with np.errstate(all="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def _needs(node: Node, i: int) -> tuple[Node, ...]:
    """The values that its derivative by operand i is made from."""
    few = {"add": (), "mul": node.args[1 - i :][:1], "select": node.args[:1]}
    return few.get(node.op, (node, *node.args))
