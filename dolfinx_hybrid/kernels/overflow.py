"""Rewrites UFL's functions so that their slopes are finite wherever their values are.

UFL differentiates tanh into a ratio of cosh, and `1 / (1 + exp(y))` into a product with exp(y).
For a large argument these are inf / inf and 0 * inf. Such an argument is replaced by a constant
that gives the same limit, and whose derivative is zero.
"""

from typing import Any

import ufl
from ufl import classes
from ufl.corealg.dag_traverser import DAGTraverser

_TANH_IS_ONE = 170  # cosh(2 y)^2, in the second derivative, is still finite
_NEAR_OVERFLOW = 668  # exp gives 1e290, which leaves room for the factors of the chain rule
_OVERFLOW = 1000


class FiniteSlopes(DAGTraverser):
    """Call it on an expression before differentiating. Values above 1e290 become infinite."""

    def process(self, o: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        """The expression with its functions rewritten."""
        o = self.reuse_if_untouched(o)
        match o, o.ufl_operands:
            case classes.Tanh(), (y,):
                return ufl.tanh(_held(y, _TANH_IS_ONE, _TANH_IS_ONE))
            case classes.Cosh() | classes.Sinh(), (y,):
                return type(o)(_held(y, _NEAR_OVERFLOW, _OVERFLOW))
            case classes.Exp(), (y,):
                return ufl.exp(ufl.conditional(y > _NEAR_OVERFLOW, _OVERFLOW, y))
            case classes.Power(), (classes.RealValue() as base, y) if base.value() > 1:
                rate = ufl.ln(base)
                return base ** ufl.conditional(y > _NEAR_OVERFLOW / rate, _OVERFLOW / rate, y)
            case classes.Tan(), (y,):  # UFL's 2 / (cos(2 y) + 1) cancels near the poles
                return ufl.sin(y) / ufl.cos(y)
        return o


def _held(y: Any, limit: float, beyond: float) -> Any:
    return ufl.conditional(abs(y) > limit, ufl.conditional(y > 0, beyond, -beyond), y)
