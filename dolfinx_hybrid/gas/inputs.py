"""The user's data: their current values, and the ranges that they must keep to."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.kernels.graph import Graph
from dolfinx_hybrid.kernels.lowering import Lowering
from dolfinx_hybrid.mesh.coefficients import Coefficients


@dataclass(frozen=True)
class Rule:
    """What a scalar, or each eigenvalue of a tensor, must be besides finite."""

    wording: str
    holds: Callable[[np.ndarray], Any]

    def breaches(self, values: np.ndarray, rank: int) -> np.ndarray:
        """Where values break the rule. Their last `rank` axes are those of a vector or tensor."""
        own_axes = tuple(range(-rank, 0))
        bad = ~np.isfinite(values).all(axis=own_axes)
        if rank == 2:
            values = np.nan_to_num(values, posinf=0, neginf=0)
            skew = np.abs(values - values.swapaxes(-1, -2)).max(axis=own_axes)
            size = np.abs(values).max(axis=own_axes)
            bad |= skew > 1e-6 * size
            values = np.linalg.eigvalsh(values)
            values[np.abs(values) < 1e-15 * size[..., None]] = 0
        return bad | ~np.all(self.holds(values), axis=own_axes[-1:])

    def message(self, name: str, value: np.ndarray, place: str = "") -> str:
        """The error message for one value."""
        tensor = " (a tensor: symmetric, with such eigenvalues)" if value.ndim == 2 else ""
        return f"{name} must be {self.wording}{tensor}, but is {value.tolist()}{place}."


def plain(name: str, value: Any) -> np.ndarray | None:
    """The value as an array, or None if it holds UFL."""
    if isinstance(value, ufl.core.expr.Expr):
        return None
    if isinstance(value, list | tuple):
        parts = [plain(name, part) for part in value]
        if any(part is None for part in parts):
            return None
    elif not isinstance(value, Real | np.ndarray) or np.asarray(value).dtype.kind == "c":
        raise TypeError(
            f"{name} must be a real number, Constant, Function or UFL expression, not a "
            f"{type(value).__name__}."
        )
    return np.array(value, dtype=float)


def as_ufl(name: str, value: Any, rule: Rule, mesh: Mesh, ranks: tuple[int, ...]) -> Any:
    """A datum as UFL. Of `ranks`, 0 allows a scalar, 1 a vector and 2 a tensor."""
    fixed = plain(name, value)
    if fixed is None and isinstance(value, list | tuple):
        value = ufl.as_tensor(value)
    shape = value.ufl_shape if fixed is None else fixed.shape
    if shape not in (valid := [(mesh.geometry.dim,) * rank for rank in ranks]):
        raise ValueError(
            f"{name} has the shape {shape}, but on this mesh it must have "
            f"{' or '.join(map(str, valid))}. For a value in each cell, use a DG0 Function."
        )
    if fixed is not None:
        if rule.breaches(fixed, fixed.ndim):
            raise ValueError(rule.message(name, fixed))
        return ufl.as_tensor(fixed.tolist()) if fixed.ndim else ufl.as_ufl(fixed.tolist())
    if any(
        f.ufl_function_space().ufl_domain() != mesh.ufl_domain()
        for f in extract_coefficients(value)
    ):
        raise ValueError(
            f"{name} holds a Function from another mesh. Interpolate it onto the flow's mesh."
        )
    return value


class Input:
    """A datum at the quadrature points, evaluated again only when something in it has changed.

    Only construction is collective.
    """

    def __init__(self, name: str, value: Any, rule: Rule, discretisation: Discretisation) -> None:
        d = discretisation
        self._name, self._rule, self._shape, self._grid = name, rule, value.ufl_shape, d.grid
        roots = Lowering(Graph())(value)
        self._evaluate = Coefficients(d.grid, roots, d.tables.points, d.compiler, name)
        self._leaves = extract_constants(value), extract_coefficients(value)
        self._seen: list[np.ndarray] | None = None

    def read(self) -> np.ndarray:
        """[point, padded cell, ...]. An axis along which the datum cannot vary has length one.

        Raises:
            ValueError: It breaks its rule.
        """
        now = [c.value for c in self._leaves[0]] + [f.x.array for f in self._leaves[1]]
        if self._seen is None or not all(map(np.array_equal, now, self._seen)):
            self._values = self._checked()
            self._seen = [array.copy() for array in now]
        return self._values

    def _checked(self) -> np.ndarray:
        try:
            parts = np.broadcast_arrays(*map(np.atleast_2d, self._evaluate(self._grid.cells)))
        except ValueError as error:
            raise ValueError(str(error).replace("in the cell at", "near")) from None
        values = np.stack(parts, axis=-1).reshape(*parts[0].shape, *self._shape)
        if (bad := self._rule.breaches(values, len(self._shape))).any():
            point, cell = np.argwhere(bad)[0]
            place = "" if self._evaluate.is_uniform else f" near {self._grid.near_cell(cell)}"
            raise ValueError(self._rule.message(self._name, values[point, cell], place))
        return values
