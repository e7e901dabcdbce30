"""Calls a user's law, and adds the remedy to the usual mistakes in writing UFL."""

import warnings
from collections.abc import Callable
from typing import Any

import ufl

from dolfinx_hybrid.kernels.lowering import Component, as_expression

_NOT_A_NUMBER = (
    "takes a UFL expression for a number, as the functions of math and NumPy do. Use UFL's own: "
    "ufl.exp, ufl.ln, ufl.sqrt and so on. For measured data, use laws.table."
)
_SHAPES = (
    "combines shapes that do not fit. Here u has {dim} components, so a vector such as gravity "
    "needs {dim} and a tensor {dim} x {dim}. Only scalars can be added to scalars."
)
_SPEED = (
    "takes a vector for a scalar. The speed is ufl.sqrt(ufl.dot(u, u)): abs(u) is the vector of "
    "the components' sizes."
)
# By a part of the message of UFL, NumPy or Python.
_REMEDIES = {
    "returned non-float": _NOT_A_NUMBER,
    "ufunc": _NOT_A_NUMBER,
    "Cannot take length of non-vector": _NOT_A_NUMBER,
    "setting an array element with a sequence": _NOT_A_NUMBER,
    "Cannot evaluate a nonscalar": _NOT_A_NUMBER,
    "cannot be evaluated as bool": (
        "uses Python's if, and, or, min or max on a UFL expression. Use "
        "ufl.conditional(p > 0, a, b), ufl.And, ufl.Or, ufl.min_value or ufl.max_value."
    ),
    "Invalid ranks 1 and 1": _SPEED,
    "Cannot take the power of a non-scalar": _SPEED,
    "Division by non-scalar": (
        "divides by a vector or tensor. Write ufl.inv(K) * u, or use laws.darcy, which also takes "
        "a diagonal. The speed is ufl.sqrt(ufl.dot(u, u))."
    ),
    "different shapes": _SHAPES,
    "different index dimensions": _SHAPES,
    "could not be broadcast": _SHAPES,
    "Dimension mismatch": _SHAPES,
    "Shapes do not match": _SHAPES,
    "Index out of bounds": _SHAPES,
}


class _Unevaluable(BaseException):
    """No Exception, as UFL catches those and tries again."""


def call_law(law: Callable[..., Any], name: str, shape: Component, *unknowns: Any) -> Any:
    """`law(*unknowns)` as a UFL expression of this shape. `name` is for messages: "G(u, p)"."""
    show = warnings.showwarning

    def stop_or_show(message: Any, *details: Any) -> None:
        if str(message).startswith("Couldn't map"):
            raise _Unevaluable
        show(message, *details)

    try:
        # float() of a Function recurses without end, and only this warning shows it.
        with warnings.catch_warnings():
            warnings.filterwarnings("always", "Couldn't map")
            warnings.showwarning = stop_or_show  # type: ignore[assignment]
            value = law(*unknowns)
    except _Unevaluable:
        raise TypeError(f"{name} {_NOT_A_NUMBER}") from None
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        for symptom, remedy in _REMEDIES.items():
            if symptom in str(error):
                dim = ufl.domain.extract_domains(unknowns[0])[0].geometric_dimension
                kind = TypeError if remedy is _NOT_A_NUMBER else ValueError
                raise kind(f"{name} {remedy.format(dim=dim)}") from error
        raise
    return as_expression(value, shape, name)


def is_law(value: Any) -> bool:
    """Whether it is a callable, as opposed to a value. UFL expressions can be called too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)
