"""The water content and relative conductivity of unsaturated soil."""

import math
from dataclasses import dataclass, fields
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl

from dolfinx_hybrid.kernels.lowering import as_expression

_UFL = SimpleNamespace(exp=ufl.exp, log=ufl.ln, where=ufl.conditional)
_NUMPY = SimpleNamespace(exp=np.exp, log=np.log, where=np.where)
_SATURATED = 1e-200  # a scaled suction below this is none, so that its reciprocal stays finite
_SERIES_BELOW = 1 / 16


def van_genuchten(
    theta_r: Any,
    theta_s: Any,
    alpha: Any,
    n: Any,
    l: Any = 0.5,  # noqa: E741
    *,
    smoothing: float = 1e-4,
) -> "VanGenuchten":
    """A soil with van Genuchten's retention curve and Mualem's conductivity. Not collective.

    For a pressure head p < 0, with `m = 1 - 1 / n` and `S = (1 + |alpha p|^n)^-m`,

        water_content(p) = theta_r + (theta_s - theta_r) S,
        mobility(p) = S^l (1 - (1 - S^(1 / m))^m)^2.

    For p >= 0, S is 1. Each parameter is a number, Constant, Function or UFL expression.

    Args:
        theta_r: The residual water content.
        theta_s: The saturated water content.
        alpha: Positive, per unit of head.
        n: Above 1.
        l: The pore connectivity.
        smoothing: For n < 2 the mobility is infinitely steep at saturation. Where
            `|alpha p| < smoothing` it is then blended into 1, with a continuous slope.

    Raises:
        ValueError: A number is out of range. Where a Constant or Function is, the laws are NaN.
    """
    return VanGenuchten(theta_r, theta_s, alpha, n, l, smoothing)


@dataclass(frozen=True, eq=False)
class VanGenuchten:
    """See `van_genuchten`. The laws take UFL; for a soil of numbers, also numbers and arrays."""

    theta_r: Any
    theta_s: Any
    alpha: Any
    n: Any
    l: Any  # noqa: E741
    smoothing: float

    def __post_init__(self) -> None:
        for field in fields(self):
            as_expression(getattr(self, field.name), (), f"van_genuchten's {field.name}")
        if not 0 <= self.smoothing < 1:
            raise ValueError(f"van_genuchten needs 0 <= smoothing < 1, not {self.smoothing}.")
        for rule, holds in self._rules().items():
            if not _is_ufl(holds) and not holds:
                raise ValueError(f"van_genuchten needs {rule}, but was given {self}.")

    def water_content(self, p: Any) -> Any:
        """The volume of water in a volume of soil, at the pressure head p."""
        with np.errstate(all="ignore"):
            ops, suction = self._suction(p)
            log_saturation, _ = self._logarithms(ops, suction)
            saturation = ops.where(suction < _SATURATED, 1.0, ops.exp(log_saturation))
            return self.theta_r + (self.theta_s - self.theta_r) * saturation

    def mobility(self, p: Any) -> Any:
        """The conductivity over that of the saturated soil, at the pressure head p."""
        with np.errstate(all="ignore"):
            ops, suction = self._suction(p)
            log_saturation, log_rest = self._logarithms(ops, suction)
            value = ops.exp(self.l * log_saturation) * _expm1(ops, log_rest) ** 2
            if self.smoothing and (_is_ufl(self.n) or self.n < 2):
                width = self.smoothing
                if _is_ufl(self.n):
                    width = ufl.conditional(self.n < 2, width, _SATURATED)
                t = suction / width
                value = ops.where(t < 1, 1 - (1 - value) * (t * t * (3 - 2 * t)), value)
            return 1.0 * ops.where(suction < _SATURATED, 1.0, value)

    def _rules(self) -> dict[str, Any]:
        return {
            "theta_r >= 0": self.theta_r >= 0,
            "theta_s > theta_r": self.theta_s - self.theta_r > 0,
            "alpha > 0": self.alpha > 0,
            "n > 1": self.n > 1,
            "l > -2 / m, or the mobility rises as the soil dries": (
                self.l * (self.n - 1) + 2 * self.n > 0
            ),
        }

    def _suction(self, p: Any) -> tuple[SimpleNamespace, Any]:
        """The functions that suit p, and -alpha p."""
        unchecked = [holds for holds in self._rules().values() if _is_ufl(holds)]
        if not (unchecked or _is_ufl(p)):
            return _NUMPY, -self.alpha * np.asarray(p, dtype=np.float64)
        if not _is_ufl(p) and np.ndim(p):
            raise TypeError(
                "A soil that holds Constants or Functions cannot take an array. Pass it the "
                "pressure as a Function, and interpolate the result."
            )
        alpha = self.alpha
        if unchecked:  # NaN where the data break a rule, which a solve reports with the cell
            alpha = alpha * ufl.sqrt(ufl.conditional(reduce(ufl.And, unchecked), 1, -1))
        return _UFL, -alpha * as_expression(p, (), "The pressure head")

    def _logarithms(self, ops: SimpleNamespace, suction: Any) -> tuple[Any, Any]:
        """Of S and of `(1 - S^(1 / m))^m`: `-m log(1 + w)` and `-m log(1 + 1 / w)`."""
        log_w = self.n * ops.log(ops.where(suction < _SATURATED, 1.0, suction))
        # One condition splits both parts, so that the slope is right at w = 1 too.
        dry, wet = ops.where(log_w > 0, log_w, 0.0), ops.where(log_w > 0, 0.0, -log_w)
        shared = _log1p(ops, ops.exp(-(dry + wet)))
        minus_m = (1 - self.n) / self.n
        return minus_m * (dry + shared), minus_m * (wet + shared)


def _is_ufl(value: Any) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


def _log1p(ops: SimpleNamespace, x: Any) -> Any:
    """log(1 + x) for x >= 0 without cancellation, which UFL lacks."""
    r = x / (2 + x)
    series = r * _polynomial([2 / k for k in (1, 3, 5, 7, 9)], r * r)
    return ops.where(x < _SERIES_BELOW, series, ops.log(1 + x))


def _expm1(ops: SimpleNamespace, x: Any) -> Any:
    """exp(x) - 1 for x <= 0, likewise."""
    series = x * _polynomial([1 / math.factorial(k) for k in range(1, 9)], x)
    return ops.where(x > -_SERIES_BELOW, series, ops.exp(x) - 1)


def _polynomial(coefficients: list[float], x: Any) -> Any:
    return reduce(lambda total, c: total * x + c, coefficients[::-1])
