"""A datum of a condition that does not vary in space, such as a well's rate."""

from typing import Any

import numpy as np

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.derivatives import Graphs
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar


class Number:
    """A number, a Constant or an expression of Constants. Only construction is collective."""

    def __init__(self, value: Any, name: str, context: base.Context) -> None:
        roots, points = [lower_scalar(value, name)], context.tables.points
        self._name, self.graphs = name, Graphs(roots)
        self._evaluate = Coefficients(context.grid, roots, points, context.compiler, name)
        if not self._evaluate.is_uniform:
            raise ValueError(f"{name} varies in space. It must be a number or Constant.")

    def __call__(self) -> float:
        """Its value now."""
        (value,) = self._evaluate(base.NOWHERE)
        if not np.isfinite(value):
            raise ValueError(f"{self._name} is NaN or infinite.")
        return value
