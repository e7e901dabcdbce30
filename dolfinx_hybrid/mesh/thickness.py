"""The thickness t of a 2D mesh.

The unknown flux is `t u`, with `G(flux / t, p) + grad p = 0` and `t R(p) + div flux = t f`.
"""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.calling import call_law, is_law
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar
from dolfinx_hybrid.mesh.grid import Grid


def halfway_points(tables: Tables) -> np.ndarray:
    """Between the reference cell's centre and each of its corners."""
    corners = basix.geometry(tables.cell)
    return (corners + corners.mean(axis=0)) / 2


class Thickness:
    """Construction and `read` are collective.

    RT0 holds no uniform flow times a t that varies. So at degree 1, G takes one t for each cell:
    the middle of its range, were it linear. Uniform flow across the gradient of t, as along a
    pipe, is then exact on rectangles and on their halves.

    Attributes:
        value: As UFL.
        in_G: What the flux is divided by: `value`, or a DG0 Function that `read` keeps up to date.
        halfway: Evaluates `value` at `halfway_points`, from which that Function is made; else None.
    """

    def __init__(self, grid: Grid, tables: Tables, compiler: Compiler, value: Any) -> None:
        if tables.dim != 2:
            raise ValueError("thickness is for a mesh of 2D cells. Leave it out on a 3D mesh.")
        self._grid = grid
        self.value = self.in_G = as_expression(value, (), "thickness")
        roots = [lower_scalar(value, "thickness")]
        self._at_points = Coefficients(grid, roots, tables.points, compiler, "thickness")
        self.halfway: Coefficients | None = None
        if tables.num_pressures == 1 and np.ndim(self._at_points(grid.cells[:0])[0]) == 2:
            self.halfway = Coefficients(grid, roots, halfway_points(tables), compiler, "thickness")
            self.in_G = fem.Function(fem.functionspace(grid.mesh, ("DG", 0)))

    def resistance(self, G: Any) -> Callable[[Any, Any], Any]:
        """G as a law of the flux times the thickness."""
        return (lambda flux, p: G(flux / self.in_G, p)) if is_law(G) else G

    def storage(self, R: Any) -> Callable[[Any], Any] | None:
        """R for each unit of area."""
        return (lambda p: self.value * call_law(R, "R(p)", (), p)) if is_law(R) else R

    def read(self) -> Any:
        """Its current values, as a number or an array over cells or over [point, cell]."""
        grid = self._grid
        with on_all_ranks(grid.comm):
            (values,) = self._at_points(grid.cells)
            self._require_positive(values)
            if self.halfway is not None:
                (t,) = self.halfway(grid.cells)
                self._require_positive(t)
                dofs = self.in_G.function_space.dofmap.list[grid.cells, 0]
                self.in_G.x.array[dofs] = t.min(axis=0) + t.max(axis=0) - t.mean(axis=0)
        return values

    def slopes(self) -> np.ndarray:
        """[point, cell], of `in_G` by the values of `halfway`. Equal extremes share theirs."""
        assert self.halfway
        (t,) = self.halfway(self._grid.cells)
        ends = [np.abs(t - end) <= 1e-14 * end for end in (t.min(axis=0), t.max(axis=0))]
        return np.sum([end / end.sum(axis=0) for end in ends], axis=0) - 1 / len(t)

    def _require_positive(self, values: Any) -> None:
        is_bad = ~np.atleast_2d((values > 0) & (values < np.inf))
        if is_bad.any() and self._grid.num_cells:
            point, cell = np.argwhere(is_bad)[0]
            raise ValueError(
                f"thickness must be finite and above zero inside each cell, but is "
                f"{np.atleast_2d(values)[point, cell]:.6g} in the cell at "
                f"{self._grid.near_cell(cell)}. For axisymmetry, mesh only r >= 0."
            )
