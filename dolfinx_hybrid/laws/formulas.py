"""Resistances G, storage terms R, and tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_hybrid.kernels.tabulated import Table

_G = Callable[[Any, Any], ufl.core.expr.Expr]
_R = Callable[[Any], ufl.core.expr.Expr]


def darcy(permeability: Any, viscosity: Any = 1.0, body_force: Any = None) -> _G:
    """`G = viscosity K^-1 u - body_force`, with K a scalar, a tensor or its diagonal.

    Gravity is the body force `density * g`, with g pointing down.
    """
    k = _ufl(permeability)
    if len(k.ufl_shape) == 1:
        inverse = ufl.as_vector([1 / component for component in k])
    else:
        inverse = ufl.inv(k) if k.ufl_shape else 1 / k
    alpha = _ufl(viscosity) * inverse
    return _with_force(lambda u: _times(alpha, u, "permeability"), body_force)


def forchheimer(alpha: Any, beta: Any, body_force: Any = None) -> _G:
    """`G = alpha u + beta |u| u - body_force`. Alpha and beta are scalars, tensors or diagonals."""
    alpha, beta = _ufl(alpha), _ufl(beta)
    if alpha.ufl_shape or beta.ufl_shape:
        return _with_force(
            lambda u: _times(alpha, u, "alpha") + _speed(u) * _times(beta, u, "beta"), body_force
        )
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


def _times(coefficient: Any, u: Any, name: str) -> ufl.core.expr.Expr:
    shape, dim = coefficient.ufl_shape, len(u)
    if shape not in ((), (dim,), (dim, dim)):
        raise ValueError(
            f"{name} has shape {shape}, but on this mesh it must be a scalar, a {dim} x {dim} "
            f"tensor or the {dim} entries of its diagonal. For a value in each cell, use a DG0 "
            "Function."
        )
    return ufl.elem_mult(coefficient, u) if len(shape) == 1 else coefficient * u


def _with_force(resistance: Callable[[Any], Any], body_force: Any) -> _G:
    if body_force is None:
        return lambda u, p: resistance(u)
    force = _ufl(body_force)

    def G(u: Any, p: Any) -> ufl.core.expr.Expr:
        if force.ufl_shape != u.ufl_shape:
            raise ValueError(
                f"body_force has shape {force.ufl_shape}, but on this mesh it must be a vector of "
                f"{len(u)} components, such as {[0] * (len(u) - 1) + [-9810]} for water."
            )
        return resistance(u) - force

    return G
