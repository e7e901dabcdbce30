"""The user's data: their current values, and the ranges that they must keep to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type

from dolfinx_hybrid.gas.cells import Cells
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.spaces import is_cellwise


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
        """The complaint about one value."""
        tensor = " (a tensor: symmetric, with such eigenvalues)" if value.ndim == 2 else ""
        return f"{name} must be {self.wording}{tensor}, but is {value.tolist()}{place}."


FINITE = Rule("finite", np.isfinite)
ABSOLUTE = Rule("an absolute pressure in Pa, finite and not negative", lambda v: v >= 0)


def positive(name: str, value: Any) -> float:
    """A number or Constant as a float, which must be finite and above zero."""
    if not (result := number(name, value)) > 0:
        raise ValueError(f"{name} must be above zero, but is {result}.")
    return result


def number(name: str, value: Any) -> float:
    """A number or Constant as a float, which must be finite."""
    value = value.value if isinstance(value, fem.Constant) else value
    value = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not a {type(value).__name__}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, but is {value}.")
    return float(value)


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


class Input:
    """One datum, evaluated again only when something in it has changed.

    Construction is collective, the methods are not.

    Args:
        name: The argument that it came from.
        value: A number, Constant, Function or UFL expression, or nested lists of them.
        rule: What it must be.
        cells: The mesh.
        jit_options: The user's.
        ranks: 0 allows a scalar, 1 a vector and 2 a tensor.
        sides: [facet, 2], a cell and its facet, if the datum lives on facets.

    Attributes:
        ufl: The datum as UFL.
        values: [cell or facet, point, ...], as of the last `refresh`. An axis along which the
            datum cannot vary has length one.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        rule: Rule,
        cells: Cells,
        jit_options: Mapping[str, Any] | None,
        ranks: tuple[int, ...] = (0,),
        sides: np.ndarray | None = None,
    ) -> None:
        self._name, self._rule, self._cells = name, rule, cells
        self._fixed = plain(name, value)
        if self._fixed is None:
            self.ufl = ufl.as_tensor(value) if isinstance(value, list | tuple) else value
        self._check_shape(self.ufl.ufl_shape if self._fixed is None else self._fixed.shape, ranks)
        if self._fixed is not None:
            if rule.breaches(self._fixed, self._fixed.ndim):
                raise ValueError(rule.message(name, self._fixed))
            listed = self._fixed.tolist()
            self.ufl = ufl.as_tensor(listed) if self._fixed.ndim else ufl.as_ufl(listed)
        self._functions = extract_coefficients(self.ufl)
        self._constants = extract_constants(self.ufl)
        self._check_leaves(on_facets=sides is not None)
        self._seen: list[np.ndarray] | None = None
        self._where = cells.indices if sides is None else sides[:, 0]
        self._entities = cells.indices if sides is None else sides
        self._is_uniform = not (
            self._functions or extract_type(self.ufl, ufl.classes.GeometricQuantity)
        )
        self._expression = None
        if self._is_uniform and not self._constants:
            shape = self.ufl.ufl_shape
            self._fixed = np.reshape([self.ufl((), None, i) for i in np.ndindex(shape)], shape)
        elif not (isinstance(self.ufl, fem.Constant) or is_cellwise(self.ufl)):
            points = cells.points
            if sides is not None:
                facet = basix.cell.subentity_types(cells.mesh.basix_cell())[cells.dim - 1][0]
                points = basix.make_quadrature(facet, cells.degree)[0]
            self._expression = Compiler(cells.comm, jit_options).expression(self.ufl, points)

    def _check_shape(self, shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
        valid = [(self._cells.mesh.geometry.dim,) * rank for rank in ranks]
        if shape not in valid:
            raise ValueError(
                f"{self._name} has the shape {shape}, but on this mesh it must have "
                f"{' or '.join(map(str, valid))}. For a value in each cell, use a DG0 Function."
            )

    def _check_leaves(self, on_facets: bool) -> None:
        mesh = self._cells.mesh
        for leaf in [*self._functions, *self._constants]:
            if not isinstance(leaf, fem.Function | fem.Constant) or leaf.dtype != np.float64:
                raise TypeError(f"{self._name} may hold only Functions and Constants of float64.")
        geometry = extract_type(self.ufl, ufl.classes.GeometricQuantity)
        if any(f.function_space.mesh is not mesh for f in self._functions) or any(
            ufl.domain.extract_unique_domain(g) != mesh.ufl_domain() for g in geometry
        ):
            raise ValueError(
                f"{self._name} holds a Function or coordinate from another mesh. Interpolate it "
                "onto the flow's mesh."
            )
        if not on_facets and extract_type(self.ufl, ufl.classes.GeometricFacetQuantity):
            raise ValueError(f"{self._name} refers to facets, which only boundary values may.")

    def refresh(self) -> bool:
        """Bring `values` up to date, and return whether they may have changed.

        Raises:
            ValueError: They break the rule.
        """
        now = [c.value for c in self._constants] + [f.x.array for f in self._functions]
        if self._seen is not None and all(map(np.array_equal, now, self._seen)):
            return False
        values = self._evaluate()
        if (bad := self._rule.breaches(values, values.ndim - 2)).any():
            entity, point = np.argwhere(bad)[0]
            place = "" if self._is_uniform else f" near {self._cells.near(self._where[entity])}"
            raise ValueError(self._rule.message(self._name, values[entity, point], place))
        self.values, self._seen = values, [array.copy() for array in now]
        return True

    def _evaluate(self) -> np.ndarray:
        shape = self.ufl.ufl_shape
        if self._fixed is not None:
            return self._fixed[None, None].astype(float)
        if isinstance(self.ufl, fem.Constant):
            return self.ufl.value[None, None].copy()
        if self._expression is None:
            dofs = self.ufl.function_space.dofmap.list[self._where, 0]
            return self.ufl.x.array.reshape(-1, 1, *shape)[dofs]
        if not len(self._entities):
            return np.empty((0, 1, *shape))
        entities = self._entities[:1] if self._is_uniform else self._entities
        values = self._expression.eval(self._cells.mesh, entities)
        values = values.reshape(len(entities), -1, *shape)
        return values[:, :1].copy() if (values == values[:, :1]).all() else values
