"""From UFL's tensor expressions to a graph of scalar operations."""

from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients

from dolfinx_hybrid.kernels.graph import Graph, Node
from dolfinx_hybrid.kernels.overflow import FiniteSlopes
from dolfinx_hybrid.kernels.tabulated import Searches, as_search

_SAME_NAME = "Abs Sqrt Exp Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Atan2 Erf LT LE EQ NE"
_OPERATIONS = {getattr(classes, name): name.lower() for name in _SAME_NAME.split()} | {
    classes.Sum: "add",
    classes.Product: "mul",
    classes.Division: "div",
    classes.Power: "pow",
    classes.Ln: "log",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.AndCondition: "and",
    classes.OrCondition: "or",
    classes.NotCondition: "not",
}
_MIRRORED = {classes.GT: "lt", classes.GE: "le"}

Component = tuple[int, ...]


def as_expression(value: Any, shape: Component, name: str) -> ufl.core.expr.Expr:
    """A number, array, Constant, Function or expression as UFL, checked to have this shape."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    try:
        if isinstance(value, list | tuple):
            value = ufl.as_tensor(value)
        value = ufl.as_ufl(float(value) if isinstance(value, Real) else value)
        found, free = value.ufl_shape, value.ufl_free_indices
    except (ValueError, AttributeError):
        raise TypeError(
            f"{name} must be a number, Constant, Function or UFL expression, not a "
            f"{type(value).__name__}. Write it in UFL, or interpolate it into a Function."
        ) from None
    if found != shape or free:
        raise ValueError(
            f"{name} must have shape {shape} and no free index, but has shape {found}."
        )
    return value


class Lowering:
    """Writes out index notation.

    Args:
        graph: Receives the nodes.
        unknowns: The UFL coefficients that stand for "u" and "p". All other terminals, their
            derivatives, and operators with no counterpart in the graph become "data".
    """

    def __init__(self, graph: Graph, unknowns: Mapping[ufl.Coefficient, str] | None = None) -> None:
        self._graph = graph
        self._unknowns = unknowns or {}
        self._done: dict[tuple, Node] = {}

    def __call__(self, expression: ufl.core.expr.Expr) -> list[Node]:
        """One node for each component, in row-major order."""
        expanded = expand_derivatives(FiniteSlopes()(Searches(cut=True)(expression)))
        return [
            self._lower(expanded, component, {}) for component in np.ndindex(expanded.ufl_shape)
        ]

    def _lower(self, e: Any, component: Component, indices: dict[int, int]) -> Node:
        key = (e, component, tuple(indices[i] for i in e.ufl_free_indices))
        if key not in self._done:
            self._done[key] = self._dispatch(e, component, indices)
        return self._done[key]

    def _dispatch(self, e: Any, component: Component, indices: dict[int, int]) -> Node:
        graph, operands = self._graph, e.ufl_operands

        def lower(operand: Any, at: Component = component, bound: dict | None = None) -> Node:
            return self._lower(operand, at, indices | (bound or {}))

        match e:
            case classes.Zero():
                return graph.number(0)
            case classes.RealValue():
                return graph.number(e.value())
            case classes.Identity():
                return graph.number(component[0] == component[1])
            case classes.PermutationSymbol():
                return graph.number(float(e[component]))
            case classes.Variable() | classes.Conj() | classes.Real():
                return lower(operands[0])
            case classes.ListTensor():
                return lower(operands[component[0]], component[1:])
            case classes.Indexed():
                tensor, where = operands
                fixed = classes.FixedIndex
                at = (int(i) if isinstance(i, fixed) else indices[i.count()] for i in where)
                return lower(tensor, tuple(at))
            case classes.ComponentTensor():
                counts = (index.count() for index in operands[1])
                return lower(operands[0], (), dict(zip(counts, component, strict=True)))
            case classes.IndexSum():
                count = e.index().count()
                terms = [lower(operands[0], component, {count: i}) for i in range(e.dimension())]
                return reduce(lambda a, b: graph.apply("add", a, b), terms)
            case classes.Conditional() if search := as_search(e):
                pieces, x = search
                piece = graph.apply("piece", graph.leaf("table", pieces.table), lower(x, ()))
                return graph.apply("column", piece, graph.number(component[0]))
            case classes.Conditional():
                return graph.apply("select", lower(operands[0], ()), *map(lower, operands[1:]))
            case classes.BesselFunction():
                node = graph.apply(type(e).__name__.lower(), *map(lower, operands))
                if node.uses:
                    raise ValueError(
                        "A law cannot pass u or p to a Bessel function. Tabulate it by laws.table."
                    )
                return node
            case classes.Restricted() | classes.CellAvg() | classes.FacetAvg():
                raise ValueError(
                    f"Laws and data are evaluated point by point, and cannot hold "
                    f"{type(e).__name__}. Put such a value into a DG0 Function."
                )
            case classes.ComplexValue() | classes.Imag():
                raise ValueError("Complex numbers are not supported: write the problem in reals.")
            case classes.Argument():
                raise ValueError("Laws and data must not hold a TestFunction or TrialFunction.")
        if type(e) in _OPERATIONS:
            return graph.apply(_OPERATIONS[type(e)], *map(lower, operands))
        if type(e) in _MIRRORED:
            return graph.apply(_MIRRORED[type(e)], *map(lower, operands[::-1]))
        return self._leaf(e, component)

    def _leaf(self, e: Any, component: Component) -> Node:
        if e in self._unknowns:
            return self._graph.leaf(self._unknowns[e], component[0] if component else None)
        if any(c in self._unknowns for c in extract_coefficients(e)):
            raise ValueError(
                f"A law cannot apply {type(e).__name__} to u or p. It is evaluated point by point: "
                "use their values only, and no derivative of them."
            )
        return self._graph.leaf("data", (Searches(cut=False)(e), component))
