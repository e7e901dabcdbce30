"""Scalar expression graphs with shared subexpressions, and their evaluation by NumPy."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.true_divide,
    "pow": np.power,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "cos": np.cos,
    "sin": np.sin,
    "tan": np.tan,
    "cosh": np.cosh,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": lambda x: scipy.special.erf(x),  # SciPy loads it on first use, which takes 0.3 s
    "besselj": lambda order, x: scipy.special.jv(order, x),
    "bessely": lambda order, x: scipy.special.yv(order, x),
    "besseli": lambda order, x: scipy.special.iv(order, x),
    "besselk": lambda order, x: scipy.special.kv(order, x),
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "column": lambda piece, column: piece[int(column)],
}
CONDITIONS = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})


@dataclass(frozen=True, eq=False)
class Node:
    """One scalar operation, or one of the leaves "number", "data", "table", "u" and "p".

    Attributes:
        op: The operation's name.
        args: Its operands.
        value: A number's value, a component of u, a `Table`, or for data a UFL object and its
            component. A table evaluates to its address, which the kernel takes as a parameter.
        uses: Which of "u" and "p" it depends on.
    """

    op: str
    args: tuple["Node", ...]
    value: Any
    uses: frozenset[str]

    def is_number(self, value: float) -> bool:
        """Whether this is the literal `value`."""
        return self.op == "number" and self.value == value


class Graph:
    """Makes nodes, such that equal expressions are one object."""

    def __init__(self) -> None:
        self._nodes: dict[tuple, Node] = {}

    def leaf(self, op: str, value: Any = None) -> Node:
        """A node without operands."""
        return self._intern(op, (), value, frozenset({op} & {"u", "p"}))

    def number(self, value: float) -> Node:
        """A literal."""
        return self.leaf("number", float(value))

    def apply(self, op: str, *args: Node) -> Node:
        """The operation on these operands, simplified."""
        if all(arg.op == "number" for arg in args):
            with np.errstate(all="ignore"):
                return self.number(_NUMPY[op](*(arg.value for arg in args)))
        return self._simplify(op, args) or self._intern(
            op, args, None, frozenset().union(*(arg.uses for arg in args))
        )

    def _intern(self, op: str, args: tuple[Node, ...], value: Any, uses: frozenset[str]) -> Node:
        return self._nodes.setdefault((op, args, value), Node(op, args, value, uses))

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        if op == "select":
            condition, yes, no = args
            if condition.op == "number":
                return yes if condition.value else no
            return yes if yes is no else None
        if op == "div" and not args[0].is_number(1) and (args[0].uses or args[1].uses):
            # A Jacobian divides many terms by one denominator.
            return self.apply("mul", args[0], self.apply("div", self.number(1), args[1]))
        if op not in ("add", "mul"):
            return None
        for a, b in (args, args[::-1]):
            if a.is_number(0):
                return b if op == "add" else a
            if op == "mul" and a.is_number(1):
                return b
            if op == "add" and a is b:
                return self.apply("mul", self.number(2), a)
            if a.op == "select" and (a.args[0].uses or not b.uses):
                # The chain rule multiplies a branch that is off by a slope that may be infinite.
                condition, *branches = a.args
                switches_off = op == "mul" and any(branch.is_number(0) for branch in branches)
                if switches_off or all(node.op == "number" for node in (b, *branches)):
                    yes, no = (self.apply(op, branch, b) for branch in branches)
                    return self.apply("select", condition, yes, no)
        return None


def in_order(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """All nodes under the roots, operands first, without looking below those that `stop`."""
    seen: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded or stop(node):
            seen[node] = None
        elif node not in seen:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(seen)


class Program:
    """Evaluates the same roots again and again, without walking the graph each time.

    Args:
        roots: The nodes to evaluate.
        inputs: The leaves, or any nodes above them, whose values each call is given.
    """

    def __init__(self, roots: Sequence[Node], inputs: Collection[Node]) -> None:
        nodes = in_order(roots, inputs.__contains__)
        self._roots, self._inputs = roots, [node for node in nodes if node in inputs]
        nodes = [node for node in nodes if node not in inputs]
        self._numbers = {node: np.float64(node.value) for node in nodes if node.op == "number"}
        last_user = {arg: node for node in nodes for arg in node.args if arg not in roots}
        self._steps = [
            (node, operation(node), {arg for arg in node.args if last_user.get(arg) is node})
            for node in nodes
            if node.op != "number"
        ]

    def __call__(self, known: Mapping[Node, Any]) -> list[Any]:
        """The roots' values, given numbers or arrays for the inputs."""
        values: dict[Node, Any] = self._numbers | {node: known[node] for node in self._inputs}
        with np.errstate(all="ignore"):
            for node, function, used_up in self._steps:
                values[node] = function(*map(values.__getitem__, node.args))
                for arg in used_up:
                    del values[arg]
        return [values[root] for root in self._roots]


def operation(node: Node) -> Callable[..., Any]:
    """What NumPy does with the values of a node's operands."""
    if node.op == "table":
        return lambda: np.float64(node.value.address)
    if node.op == "piece":
        return lambda _, x: node.args[0].value.piece_at(x)
    return _NUMPY[node.op]


def evaluate(roots: Sequence[Node], known: Mapping[Node, Any]) -> list[Any]:
    """The roots' values, given numbers or arrays for the leaves or for any nodes above them."""
    return Program(roots, known)(known)
