"""The problems of `degree_series.py` in UFL, for us and for conforming DOLFINx."""

from typing import Any

from mpi4py import MPI

import channel
import numpy as np
import ufl
from degree_series import resistance, smooth_solution
from dolfinx import fem, mesh


def unit_mesh(dim: int, n: int) -> mesh.Mesh:
    """Of simplices, on one process."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(MPI.COMM_SELF, *[n] * dim)


class Problem:
    """Has the law `G`, the boundary's `pressure`, and its `open` and `closed` facets."""

    def __init__(self, name: str, msh: mesh.Mesh) -> None:
        self._mesh, dim, x = msh, msh.topology.dim, ufl.SpatialCoordinate(msh)
        self.pressure, self._force, self._exact = 1 - x[0], ufl.zero(dim), None
        boundary = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 2)
        self.open = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 1e-9)
        outlet = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] > 1 - 1e-9)
        self.open = boundary if name == "smooth" else np.union1d(self.open, outlet)
        self.closed = np.setdiff1d(boundary, self.open)
        if name == "smooth":
            self.pressure, *vectors = smooth_solution(x, ufl)
            self._alpha, self._beta = 1, 10
            self._exact, self._force = map(ufl.as_vector, vectors)
        elif name == "formula":
            self._alpha, self._beta = resistance(x, dim, ufl)
        else:
            space = fem.functionspace(msh, ("DG", 0))
            self._alpha, self._beta = fem.Function(space), fem.Function(space)
            self._alpha.interpolate(lambda x: channel.alpha(x, dim))
            self._beta.interpolate(lambda x: channel.beta(x, dim, 100))

    def G(self, u: Any, p: Any, shift: float = 0.0) -> Any:
        """Without a shift, plain DOLFINx finds a Jacobian of NaN at u = 0."""
        return (self._alpha + self._beta * ufl.sqrt(ufl.dot(u, u) + shift)) * u - self._force

    def figure(self, u: Any) -> float:
        """The error, or the outflow."""
        if self._exact is not None:
            miss = u - self._exact
            return fem.assemble_scalar(fem.form(ufl.dot(miss, miss) * ufl.dx(degree=10))) ** 0.5
        return fem.assemble_scalar(fem.form(u[0] * ufl.dx))  # u is free of divergence
