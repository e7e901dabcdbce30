"""Numbers that remember how they were computed, so that a function in NumPy has a derivative."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_hybrid.kernels.chain_rule import SLOPES

type Tape = list["Traced"]


def _operation(name: str, function: Any, reflected: bool = False) -> Callable[..., Any]:
    def apply(self: "Traced", *others: Any) -> Any:
        operands = [*others, self] if reflected else [self, *others]
        if any(isinstance(operand, np.ndarray) for operand in others):
            return NotImplemented  # NumPy then calls this for each entry
        values = [_value(operand) for operand in operands]
        with np.errstate(all="ignore"):
            result = function(*values)
            parents = [
                (operand, float(SLOPES[name](i, result, *values)))
                for i, operand in enumerate(operands)
                if isinstance(operand, Traced)
            ]
        return Traced(self.tape, result, parents)

    return apply


def _comparison(function: Any) -> Callable[..., Any]:
    def compare(self: "Traced", other: Any) -> Any:
        return function(self.value, other.value if isinstance(other, Traced) else other)

    return compare


def _value(operand: Any) -> np.float64:
    if isinstance(operand, Traced):
        return operand.value
    if not isinstance(operand, Real | np.bool_):
        raise TypeError(
            f"A functional combines its readings with numbers and arrays, not with a "
            f"{type(operand).__name__}. For a sum with a UFL form, pass a list of the two."
        )
    return np.float64(operand)  # type: ignore[arg-type]


class Traced:
    """A number on a tape. NumPy's functions call the methods of their name on arrays of these.

    Attributes:
        slope: After `sweep`, the derivative of its result by this number.
    """

    __slots__ = ("parents", "slope", "tape", "value")

    def __init__(self, tape: Tape, value: Any, parents: Any = ()) -> None:
        self.tape, self.value, self.parents, self.slope = tape, np.float64(value), parents, 0.0
        tape.append(self)

    __add__ = __radd__ = _operation("add", np.add)
    __mul__ = __rmul__ = _operation("mul", np.multiply)
    __truediv__, __rtruediv__ = _operation("div", np.divide), _operation("div", np.divide, True)
    __pow__, __rpow__ = _operation("pow", np.power), _operation("pow", np.power, True)
    __abs__ = fabs = _operation("abs", np.abs)
    sqrt = _operation("sqrt", np.sqrt)
    exp = _operation("exp", np.exp)
    log = _operation("log", np.log)
    sin = _operation("sin", np.sin)
    cos = _operation("cos", np.cos)
    cosh = _operation("cosh", np.cosh)
    tanh, arctan = _operation("tanh", np.tanh), _operation("atan", np.arctan)
    __lt__, __le__ = _comparison(np.less), _comparison(np.less_equal)
    __gt__, __ge__ = _comparison(np.greater), _comparison(np.greater_equal)
    __eq__, __ne__ = _comparison(np.equal), _comparison(np.not_equal)  # type: ignore[assignment]

    def __neg__(self) -> Any:
        return -1.0 * self

    def __pos__(self) -> Any:
        return self

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        raise TypeError(
            "A functional must not turn a reading into a float, which has no derivative. Use "
            "NumPy's functions and not math's, and collect readings in a list."
        )

    def __format__(self, specification: str) -> str:
        return format(self.value, specification)

    def __repr__(self) -> str:
        return str(self.value)

    def log10(self) -> Any:
        """For `np.log10`."""
        return self.log() / np.log(10)

    def log1p(self) -> Any:
        """For `np.log1p`."""
        return Traced(self.tape, np.log1p(self.value), [(self, 1 / (1 + self.value))])

    def conjugate(self) -> Any:
        """For `np.var` and `np.vdot`."""
        return self

    def sweep(self) -> None:
        """Set the `slope` of all numbers on the tape, and empty it."""
        self.slope = 1.0
        while self.tape:
            number = self.tape.pop()
            for parent, slope in number.parents if number.slope else ():
                parent.slope += number.slope * slope if slope else 0.0
            number.parents = ()
