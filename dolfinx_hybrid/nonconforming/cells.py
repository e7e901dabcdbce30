"""Integrals of G against the flux basis, cell by cell, with FFCx in place of the hybrid kernel."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from dolfinx_hybrid.kernels.calling import call_law, is_law
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.kernels.overflow import FiniteSlopes
from dolfinx_hybrid.kernels.tables import Tables, flux_element
from dolfinx_hybrid.mesh.geometry import determinants, jacobians
from dolfinx_hybrid.mesh.grid import Grid

_ALMOST_REST = 1e-140  # its square does not underflow


def compile_at(
    grid: Grid, compiler: Compiler, value: Any, shape: tuple, points: np.ndarray, name: str
) -> fem.Expression:
    """A number, tuple or UFL expression as a `fem.Expression`. Collective."""
    value = as_expression(value, shape, name)
    if any(domain != grid.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise ValueError(f"{name} holds data from another mesh. Interpolate it onto this one.")
    # The zero gives a bare number a mesh.
    value = FiniteSlopes()(value) + fem.Constant(grid.mesh, np.zeros(shape))
    return compiler.expression(value, points)


class CellLaw:
    """G on the owned cells. Construction is collective, the methods are not.

    Attributes:
        weights: [cell, point], of the quadrature rule.
        basis: [cell, point, facet, axis], the functions of unit outward flux through one facet.
    """

    def __init__(
        self, grid: Grid, compiler: Compiler, G: Callable[[Any, Any], Any], degree: int
    ) -> None:
        if not (isinstance(degree, int | np.integer) and degree >= 2):
            raise ValueError(f"A quadrature degree must be an integer from 2 up, not {degree!r}.")
        if not is_law(G):
            raise TypeError("G must be a callable, such as `lambda u, p: u / permeability`.")
        self.grid, mesh, dim = grid, grid.mesh, grid.mesh.geometry.dim
        self.tables = Tables(mesh.ufl_domain().ufl_coordinate_element(), int(degree))
        self.cells = np.arange(grid.num_cells, dtype=np.int32)
        element = basix.ufl.quadrature_element(mesh.basix_cell(), (dim,), degree=int(degree))
        self._u = fem.Function(fem.functionspace(mesh, element))
        u, p = ufl.variable(self._u), fem.Function(fem.functionspace(mesh, ("DG", 0)))
        value = call_law(G, "G(u, p)", (dim,), u, p)
        if p in extract_coefficients(value):
            raise ValueError(
                "The nonconforming method is for a G that does not depend on p. Use HybridProblem."
            )
        slope = ufl.diff(value, u)
        both = [value[i] for i in range(dim)] + [slope[i] for i in np.ndindex(dim, dim)]
        self._law = compile_at(grid, compiler, both, (len(both),), self.tables.points, "G")
        self.measure()

    def measure(self) -> None:
        """Read the present positions of the nodes."""
        tables = self.tables
        J = jacobians(self.grid, tables.points, self.cells)
        sizes = determinants(J)
        self._orientation, sizes = np.sign(sizes[:, :1]), np.abs(sizes)
        self.weights = tables.weights * sizes
        self.basis = np.einsum("cqka,qea->cqek", J, tables.flux_basis) / sizes[..., None, None]

    def velocities(self, outflows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """[cell, point, axis], from [cell, facet] of outward fluxes."""
        return np.einsum("ce,cqek->cqk", outflows, self.basis[cells])

    def drops(self, u: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[cell, facet] of the integrals of `G(u) . w`, and for each cell their terms' size."""
        dim = u.shape[-1]
        values = self._at(u, cells)[..., :dim]
        if (resting := ~u.any(axis=-1, keepdims=True)).any():  # where G may be 0 / 0
            ahead, back = (self._at(u + sign * _ALMOST_REST * resting, cells) for sign in (1, -1))
            values = (ahead + back)[..., :dim] / 2
        terms = np.einsum("cq,cqk,cqek->cqe", self.weights[cells], values, self.basis[cells])
        return terms.sum(axis=1), np.abs(terms).sum(axis=1).max(axis=1, initial=0.0)

    def slopes(self, u: np.ndarray, cells: np.ndarray, rest_speed: float) -> np.ndarray:
        """[cell, facet, facet], the derivative of `drops`.

        At rest the slope of G may be zero or infinite, so a cell at rest takes it at `rest_speed`,
        and a point at rest in a moving cell a little way off.
        """
        dim, speeds = u.shape[-1], np.abs(u).max(axis=-1, keepdims=True)
        fastest = speeds.max(axis=1, keepdims=True)
        least = np.where(fastest > 0, 1e-14 * fastest, rest_speed)
        values = self._at(np.where(speeds < least, least, u), cells)[..., dim:]
        values = values.reshape(*u.shape, dim) * self.weights[cells][..., None, None]
        basis = self.basis[cells]
        return (basis @ values @ basis.swapaxes(2, 3)).sum(axis=1)

    def _at(self, u: np.ndarray, cells: np.ndarray) -> np.ndarray:
        dim = u.shape[-1]
        self._u.x.array.reshape(-1, dim)[self._u.function_space.dofmap.list[cells]] = u
        return self._law.eval(self.grid.mesh, cells).reshape(*u.shape[:2], dim + dim**2)

    def as_function(self, outflows: np.ndarray, space: Any = None) -> fem.Function:
        """In broken RT0, from [owned cell, facet] of outward fluxes. Collective."""
        space = space or fem.functionspace(self.grid.mesh, flux_element(self.tables.cell))
        u = fem.Function(space, name="flux")
        dofs = space.dofmap.list[self.cells]
        u.x.array[dofs] = outflows * self._orientation / self.tables.basix_outflow
        u.x.scatter_forward()
        return u
