"""Evaluates the parts of laws and data that depend on neither u nor p."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.graph import Graph, Node, evaluate, in_order
from dolfinx_hybrid.kernels.lowering import Lowering, as_expression
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.mesh.sizes import CellSize, cell_size

_CELLS_AT_ONCE = 1 << 15  # bounds the temporaries, and keeps them in the CPU's cache


class FacetOffset(fem.Constant):
    """A symbol for the position on a facet, less its projection onto the multipliers.

    At degree 1 that is the vector from the facet's middle. UFL has no such symbol, so a Constant
    stands for it, and `FacetCoefficients` supplies its values.
    """

    def __init__(self, domain: ufl.Mesh) -> None:
        super().__init__(domain, np.zeros(domain.geometric_dimension))


def lower_scalar(value: Any, name: str) -> Node:
    """The graph of a scalar datum."""
    return Lowering(Graph())(as_expression(value, (), name))[0]


def is_cellwise(value: object) -> bool:
    """Whether it is a Function that stores each of its components once a cell."""
    if not isinstance(value, fem.Function):
        return False
    element = value.ufl_element()
    return (
        not (element.is_quadrature or element.is_mixed or element.is_symmetric)
        and element.embedded_superdegree == 0
        and element.pullback == ufl.identity_pullback
        and value.function_space.dofmap.list.shape[1] == 1
    )


class Coefficients:
    """Evaluates graphs at points in cells. Construction is collective.

    Constants, cellwise constant Functions and cell sizes need no compiler, and are
    stored once a cell. DOLFINx evaluates every other leaf.

    Args:
        grid: The mesh.
        roots: The graphs.
        points: On the reference cell.
        compiler: For the leaves that need it.
        name: What the graphs are, for messages.
        on_facets: Whether the caller supplies FacetNormal and FacetArea.
    """

    def __init__(
        self,
        grid: Grid,
        roots: Sequence[Node],
        points: np.ndarray,
        compiler: Compiler,
        name: str,
        on_facets: bool = False,
    ) -> None:
        self._grid, self._roots, self._name = grid, roots, name
        self._constants, self._cellwise, self._pointwise, self.facet_leaves = (
            list[Node]() for _ in range(4)
        )
        self.functions: list[fem.Function] = []
        for leaf in (node for node in in_order(roots) if node.op == "data"):
            source = leaf.value[0]
            self._check(source, points, on_facets)
            self.functions += extract_coefficients(source)
            if isinstance(source, FacetOffset | ufl.classes.GeometricFacetQuantity):
                self.facet_leaves.append(leaf)
            elif isinstance(source, fem.Constant):
                self._constants.append(leaf)
            elif is_cellwise(source) or isinstance(source, CellSize):
                self._cellwise.append(leaf)
            else:
                self._pointwise.append(leaf)
        self.is_uniform = not (self._cellwise or self._pointwise or self.facet_leaves)
        if self._pointwise:
            scalars = [e[at] if at else e for e, at in (leaf.value for leaf in self._pointwise)]
            self._expression = compiler.expression(ufl.as_vector(scalars), points)

    def _check(self, source: ufl.core.expr.Expr, points: np.ndarray, on_facets: bool) -> None:
        name, mesh = self._name, self._grid.mesh
        for datum in [*extract_coefficients(source), *extract_constants(source)]:
            if not isinstance(datum, fem.Function | fem.Constant):
                raise TypeError(f"{name} holds a bare UFL symbol. Use a fem.Function or Constant.")
            if datum.dtype != np.float64:
                raise ValueError(
                    f"{name} holds data of type {datum.dtype}. Complex and single-precision data "
                    "are not supported: make it with dtype float64."
                )
        domains = () if isinstance(source, fem.Constant) else ufl.domain.extract_domains(source)
        if any(domain != mesh.ufl_domain() for domain in domains) or any(
            f.function_space.mesh is not mesh for f in extract_coefficients(source)
        ):
            raise ValueError(
                f"{name} holds a coefficient or coordinate from another mesh. Interpolate it onto "
                "the problem's mesh."
            )
        if isinstance(source, ufl.classes.GeometricFacetQuantity) and not (
            on_facets and isinstance(source, ufl.FacetNormal | ufl.FacetArea)
        ):
            raise ValueError(
                f"{name} holds {type(source).__name__}. Only boundary values may refer to facets, "
                "by FacetNormal and FacetArea."
            )
        for function in extract_coefficients(source):
            if function.ufl_element().is_quadrature:
                own = function.ufl_element().custom_quadrature()[0]
                if own.shape != points.shape or not np.allclose(own, points):
                    raise ValueError(
                        f"{name} holds a quadrature Function whose points are not those at which "
                        "it is needed. Give its element the problem's quadrature_degree and the "
                        "default scheme; boundary values cannot use one."
                    )

    def __call__(
        self,
        cells: np.ndarray,
        choice: np.ndarray | None = None,
        facet_values: Mapping[Node, np.ndarray] | None = None,
    ) -> list[Any]:
        """For each graph a number, or an array over cells or over [point, cell]. Not collective.

        Args:
            cells: Where to evaluate.
            choice: [point, cell], which of the points to use in each cell.
            facet_values: [point, cell], for each of `facet_leaves`.
        """
        known = {leaf: leaf.value[0].value[leaf.value[1]] for leaf in self._constants}
        if not all(map(np.isfinite, known.values())):
            raise ValueError(f"A Constant in {self._name} is NaN or infinite. Give it a value.")
        results: list[Any] = []
        for start in range(0, max(len(cells), 1), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            known |= self._read(cells[part], None if choice is None else choice[:, part])
            known |= {leaf: values[:, part] for leaf, values in (facet_values or {}).items()}
            values = evaluate(self._roots, known)
            results = results or [
                np.empty((*v.shape[:-1], len(cells))) if np.ndim(v) else float(v) for v in values
            ]
            for result, value in zip(results, values, strict=True):
                if np.ndim(value):
                    result[..., part] = value
        return results

    def _read(self, cells: np.ndarray, choice: np.ndarray | None) -> dict[Node, np.ndarray]:
        known = {}
        for leaf in self._cellwise:
            function, component = leaf.value
            if isinstance(function, CellSize):
                known[leaf] = cell_size(function, self._grid, cells)
                continue
            by_dof = function.x.array.reshape(-1, *function.ufl_shape)[:, *component]
            known[leaf] = by_dof[function.function_space.dofmap.list[:, 0].take(cells)]
        if self._pointwise:
            by_leaf = self._expression.eval(self._grid.mesh, cells).T
            for leaf, values in zip(self._pointwise, by_leaf, strict=True):
                known[leaf] = values if choice is None else np.take_along_axis(values, choice, 0)
        for values in known.values():
            require_finite(self._grid, values, cells, f"A Function in {self._name}")
        return known


def require_finite(grid: Grid, values: Any, cells: np.ndarray, name: str) -> None:
    """Refuse values over cells, or over [point, cell], that are not finite. Not collective."""
    if len(cells) and not np.isfinite(values).all():
        cell = cells[np.nonzero(~np.isfinite(np.atleast_1d(values)))[-1][0]]
        raise ValueError(
            f"{name} is NaN or infinite in the cell at {grid.near_cell(cell)}. Mend the data there."
        )
