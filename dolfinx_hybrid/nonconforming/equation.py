"""The residual and Jacobian of the nonconforming equation."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_hybrid.conditions.base import Condition, Context, Place
from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.kernels.calling import call_law
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.tables import flux_element
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar, require_finite
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.nonconforming.cells import CellLaw, compile_at
from dolfinx_hybrid.nonconforming.projector import invert, solve_cells
from dolfinx_hybrid.reconstruction.element import mean_element


class Equation:
    """`int R(mean psi) mean xi - int u(psi) . grad xi = loads`. All methods are collective.

    Attributes:
        psi: The point last evaluated.
        p: Its cell means, in the owned cells.
        outflows: [owned cell, facet], of u there.
        error: The largest residual there, relative to the largest of its terms.
    """

    def __init__(
        self,
        law: CellLaw,
        compiler: Compiler,
        R: Callable[[Any], Any] | None,
        f: Any,
        bcs: Sequence[tuple[Condition, Place]],
    ) -> None:
        self._law, self._grid, tables = law, law.grid, law.tables
        grid, mesh, element = law.grid, law.grid.mesh, mean_element(tables.cell)
        space = fem.functionspace(mesh, element)
        self.psi, self._sums = fem.Function(space, name="psi"), fem.Function(space).x
        self.p = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="pressure")
        self._dofs = space.dofmap.list[law.cells]
        self.num_owned = space.dofmap.index_map.size_local

        # [facet, unknown]: the integrals of `w . grad xi`, which the Piola map leaves unchanged.
        points, weights = basix.make_quadrature(tables.cell, element.embedded_superdegree)
        fluxes = flux_element(tables.cell).basix_element.tabulate(0, points)[0]
        gradients = element.basix_element.tabulate(1, points)[1:, :, :, 0]
        self._gradient = np.einsum("q,qea,aqi->ei", weights, fluxes, gradients)
        self._gradient /= tables.basix_outflow[:, None]

        p = ufl.variable(self.p)
        stored = ufl.zero() if R is None else call_law(R, "R(p)", (), p)
        both = [stored, ufl.diff(stored, p)]
        self._storage = compile_at(grid, compiler, both, (2,), tables.points, "R")
        source = lower_scalar(0.0 if f is None else f, "f")
        self._f = Coefficients(grid, [source], tables.points, compiler, "f")
        unused: Any = None  # these conditions only prescribe
        context = Context(grid, tables, compiler, law=unused, kernel=unused, thickness=None)
        self._terms = [(place.facets, bc.term(place, context)) for bc, place in bcs]
        self.outflows = np.zeros((grid.num_cells, tables.num_facets))
        self.error = np.inf
        self._residual: np.ndarray | None = None

    def _summed(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each unknown, ghosts too, the sum of these values on all ranks."""
        sums = self._sums
        sums.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.copy()

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """Take the current data. Returns which unknowns are prescribed, and their values."""
        law, grid = self._law, self._grid
        law.measure()
        self._residual, self.outflows[:] = None, 0
        loads, given, counts = np.zeros((3, *self._dofs.shape))
        with on_all_ranks(grid.comm):
            (f,) = self._f(law.cells)
            require_finite(grid, f, law.cells, "f")
            loads[:, -1] = (law.weights.T * f).sum(axis=0)
        for facets, term in self._terms:
            values, sides = term.read(), (facets.cells, facets.sides)
            if values.pressure is None:
                loads[sides] = -values.outflow[:, 0]
            else:
                given[sides], counts[sides] = values.pressure[:, 0], 1
        self._loads, counts = loads, self._summed(self._dofs, counts)
        self._is_fixed = counts > 0
        return self._is_fixed, (self._summed(self._dofs, given) / np.maximum(counts, 1))[counts > 0]

    def _rest_speed(self) -> float:
        """A speed of the problem's own scale, if it has shown one yet."""
        law = self._law
        flows = np.maximum(np.abs(self.outflows), np.abs(self._loads).max(axis=1, keepdims=True))
        speeds = flows * np.abs(law.basis[:, 0]).max(axis=-1)
        return float(reduced(self._grid.comm, speeds.max(initial=0.0), MPI.MAX)) or 1.0

    def residual(self, x: np.ndarray) -> np.ndarray:
        """At these owned unknowns. It is zero for prescribed ones."""
        law, grid = self._law, self._grid
        moved = not np.array_equal(x, self.psi.x.array[: self.num_owned])
        if self._residual is not None and not reduced(grid.comm, moved, MPI.MAX):
            return self._residual
        self.psi.x.array[: self.num_owned] = x
        self.psi.x.scatter_forward()
        values = self.psi.x.array[self._dofs]
        self.p.x.array[self.p.function_space.dofmap.list[law.cells, 0]] = values[:, -1]
        storage = self._storage.eval(grid.mesh, law.cells).reshape(*law.weights.shape, 2)
        stored, self._storage_slopes = np.einsum("cq,cqi->ic", law.weights, storage)
        rest_speed = self._rest_speed()
        with on_all_ranks(grid.comm):
            self._require(np.isfinite(values).all(axis=1), "psi is NaN or infinite")
            self._require(np.isfinite(stored), "R is NaN or infinite")
            # G undoes the G^-1 in `u = -P G^-1(grad psi)`, so no inverse is needed.
            drops = (values[:, -1:] - values) @ self._gradient.T
            self.outflows = solve_cells(law, drops, self.outflows, rest_speed)
        terms = -self.outflows @ self._gradient - self._loads
        terms[:, -1] += stored
        residual = np.where(self._is_fixed, 0.0, self._summed(self._dofs, terms))
        sizes = [np.abs(a).max(initial=0.0) for a in (residual, self.outflows, self._loads, stored)]
        sizes = reduced(grid.comm, sizes, MPI.MAX).tolist()
        self.error = sizes[0] and sizes[0] / max(sizes[1:])
        self._residual = residual[: self.num_owned]
        return self._residual

    def _require(self, good: np.ndarray, fault: str) -> None:
        if not good.all():
            cell = int(np.argmin(good))
            raise ConvergenceError(
                f"{fault} in the cell at {self._grid.near_cell(cell)}, where p is "
                f"{self.psi.x.array[self._dofs[cell, -1]]:.6g}. Give solve() another "
                "initial_pressure, or use HybridProblem."
            )

    def create_matrix(self) -> PETSc.Mat:
        """With the Jacobian's pattern. Prescribed unknowns have a diagonal entry only."""
        index_map, width = self.psi.function_space.dofmap.index_map, self._dofs.shape[1]
        indices = index_map.local_to_global(np.arange(len(self._is_fixed), dtype=np.int32))
        fixed = indices[: self.num_owned][self._is_fixed[: self.num_owned]]
        indices = np.where(self._is_fixed, -1, indices)[self._dofs]
        pattern = np.repeat(indices, width, axis=1), np.tile(indices, (1, width))
        matrix = PETSc.Mat().create(self._grid.comm)
        matrix.setSizes(((self.num_owned, None), (self.num_owned, None)))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(*(np.append(i, fixed).astype(PETSc.IntType) for i in pattern))
        return matrix

    def assemble(self, matrix: PETSc.Mat) -> None:
        """The Jacobian at the point last evaluated."""
        law, rest_speed = self._law, self._rest_speed()
        with on_all_ranks(self._grid.comm):
            self._require(np.isfinite(self._storage_slopes), "The slope of R is NaN or infinite")
            self._require(self._storage_slopes >= 0, "R is not monotone")
            slopes = law.slopes(law.velocities(self.outflows, law.cells), law.cells, rest_speed)
            blocks = self._gradient.T @ invert(law, slopes, law.cells) @ self._gradient
        blocks[:, -1, -1] += self._storage_slopes
        ones = np.ones(self._is_fixed[: self.num_owned].sum())
        matrix.setValuesCOO(np.append(blocks, ones), PETSc.InsertMode.INSERT)
