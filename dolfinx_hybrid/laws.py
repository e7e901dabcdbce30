"""Ready-made G and R. Coefficients are numbers, Constants, Functions or UFL expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_hybrid.kernels.tabulated import Table

_G = Callable[[Any, Any], ufl.core.expr.Expr]
_R = Callable[[Any], ufl.core.expr.Expr]

__all__ = [
    "darcy",
    "forchheimer",
    "forchheimer_inverse",
    "gas_storage",
    "power_law",
    "storage",
    "table",
]


def darcy(permeability: Any, viscosity: Any = 1.0, body_force: Any = None) -> _G:
    """`G = viscosity K^-1 u - body_force`, with a scalar or tensor permeability K.

    Gravity is the body force `density * g`, with g pointing down.
    """
    k = _ufl(permeability)
    return forchheimer(_ufl(viscosity) * (ufl.inv(k) if k.ufl_shape else 1 / k), 0, body_force)


def forchheimer(alpha: Any, beta: Any, body_force: Any = None) -> _G:
    """`G = alpha u + beta |u| u - body_force`. Alpha and beta are scalars or tensors."""
    alpha, beta = _ufl(alpha), _ufl(beta)
    if alpha.ufl_shape or beta.ufl_shape:
        return _with_force(lambda u: alpha * u + _speed(u) * (beta * u), body_force)
    return _with_force(lambda u: (alpha + beta * _speed(u)) * u, body_force)


def forchheimer_inverse(alpha: Any, beta: Any) -> Callable[[Any], ufl.core.expr.Expr]:
    """The inverse of `(alpha + beta |u|) u` for scalars, in a form that never cancels."""
    alpha, beta = _ufl(alpha), _ufl(beta)
    return lambda v: 2 * v / (alpha + ufl.sqrt(alpha**2 + 4 * beta * _speed(v)))


def power_law(exponent: Any, coefficient: Any = 1.0, body_force: Any = None) -> _G:
    """`G = coefficient |u|^(exponent - 2) u - body_force`, for an exponent above 1.

    The pressure then solves a q-Laplace equation, with `1 / q + 1 / exponent = 1`.
    """
    if isinstance(exponent, int | float | np.number) and not exponent > 1:
        raise ValueError(f"exponent must be above 1, or G is not monotone; it is {exponent}.")
    power, coefficient = _ufl(exponent) - 2, _ufl(coefficient)
    return _with_force(lambda u: coefficient * (_speed(u) ** power * u), body_force)


def storage(coefficient: Any) -> _R:
    """`R = coefficient p`."""
    return lambda p: _ufl(coefficient) * p


def gas_storage(coefficient: Any) -> _R:
    """`R = coefficient p / sqrt|p|`: an ideal gas, where p is the square of its pressure."""
    return lambda p: _ufl(coefficient) * ufl.sign(p) * ufl.sqrt(abs(p))


def table(x: ArrayLike, y: ArrayLike) -> Table:
    """A function through the points (x, y), to call on a UFL scalar, a number or an array.

    It is a C1 piecewise cubic that is monotone wherever the data are (PCHIP), continued linearly
    beyond its ends. Its `update(x, y)` takes as many new points, and recompiles nothing. Not
    collective, but all ranks must give the same points.

    Raises:
        ValueError: x does not rise strictly, or a value is not finite.
    """
    return Table(x, y)


def _ufl(value: Any) -> ufl.core.expr.Expr:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)


def _speed(u: Any) -> ufl.core.expr.Expr:
    return ufl.sqrt(ufl.dot(u, u))


def _with_force(resistance: Callable[[Any], Any], body_force: Any) -> _G:
    if body_force is None:
        return lambda u, p: resistance(u)
    return lambda u, p: resistance(u) - _ufl(body_force)
