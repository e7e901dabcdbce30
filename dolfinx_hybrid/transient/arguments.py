"""Checks of the numbers that a user passes."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem


def positive(name: str, value: Any) -> float:
    """A number or Constant as a float, which must be finite and above zero."""
    if not (result := number(name, value)) > 0:
        raise ValueError(f"{name} must be above zero, but is {result}.")
    return result


def number(name: str, value: Any) -> float:
    """A number or Constant as a float, which must be finite."""
    value = value.value if isinstance(value, fem.Constant) else value
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, np.timedelta64):  # NumPy counts it as an integer, in a unit of its own
        raise TypeError(f'{name} must be a number. Divide a duration by np.timedelta64(1, "s").')
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not a {type(value).__name__}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, but is {value}.")
    return float(value)
