"""The cells that this rank owns, as arrays."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh


class Cells:
    """Sizes of the owned cells, and sums over all ranks. Construction is collective.

    Attributes:
        points: The quadrature points on the reference cell. The rule is the solver's, or the
            mass in a curved cell would not be the one that it balances.
        volumes: For each cell.
        orientation: For each cell, the sign of its Jacobian.
    """

    def __init__(self, mesh: dmesh.Mesh, degree: int) -> None:
        self.mesh, self.comm, self.degree = mesh, mesh.comm, degree
        self.dim = mesh.topology.dim
        self.count = mesh.topology.index_map(self.dim).size_local
        self.indices = np.arange(self.count, dtype=np.int32)
        self.points, weights = basix.make_quadrature(mesh.basix_cell(), degree)

        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        gradients = element.tabulate(1, self.points)[1:, :, :, 0].transpose(1, 0, 2)
        is_affine = element.dim == self.dim + 1
        x = self.nodes()
        x -= x[:, :1].copy()
        sizes = np.array([_size(g @ x) for g in gradients[: 1 if is_affine else None]]).T
        self.orientation = np.sign(sizes[:, 0])
        self.volumes = (np.abs(sizes) * weights).sum(axis=1)
        self._shares = weights / weights.sum()
        if not is_affine:
            with np.errstate(all="ignore"):  # the solver names a flat cell
                self._shares = np.abs(sizes) * weights / self.volumes[:, None]

    def nodes(self) -> np.ndarray:
        """[cell, node, axis], the coordinates."""
        geometry = self.mesh.geometry
        return geometry.x[geometry.dofmaps[0][: self.count], : geometry.dim]

    def diameters(self) -> np.ndarray:
        """The greatest distance between two corners of each cell."""
        return self.mesh.h(self.dim, self.indices)

    def extent(self) -> np.ndarray:
        """The sides of the box around the mesh. Collective."""
        x = self.mesh.geometry.x[:, : self.mesh.geometry.dim]
        return np.array([self.max(axis) - self.min(axis) for axis in x.T])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean of values over [cell, point]; either axis may have length one."""
        first = np.broadcast_to(values[:, 0], self.count)
        if values.shape[1] == 1:
            return first
        return first + (self._shares * (values - values[:, :1])).sum(axis=1)  # exact if constant

    def sum(self, values: np.ndarray) -> float:
        """Collective."""
        return self.comm.allreduce(float(np.sum(values)))

    def max(self, values: np.ndarray) -> float:
        """Collective."""
        return self.comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)

    def min(self, values: np.ndarray) -> float:
        """Collective."""
        return self.comm.allreduce(float(np.min(values, initial=np.inf)), op=MPI.MIN)

    def any(self, flags: np.ndarray) -> bool:
        """Collective."""
        return self.comm.allreduce(bool(np.any(flags)), op=MPI.LOR)

    def read(self, function: fem.Function) -> np.ndarray:
        """[cell, dof], a copy of the coefficients of a Function in a broken space."""
        return function.x.array[function.function_space.dofmap.list[: self.count]]

    def write(self, function: fem.Function, values: np.ndarray) -> None:
        """Set a Function in a broken space from values over cells or [cell, dof]. Collective."""
        dofs = function.function_space.dofmap.list[: self.count]
        function.x.array[dofs] = values.reshape(dofs.shape)
        function.x.scatter_forward()

    def near(self, cell: int) -> str:
        """A cell's position, for a message."""
        geometry = self.mesh.geometry
        middle = geometry.x[geometry.dofmaps[0][cell], : geometry.dim].mean(axis=0)
        return "(" + ", ".join(f"{value:.6g}" for value in middle) + ")"


def _size(tangents: np.ndarray) -> np.ndarray:
    """The determinant of [cell, reference axis, axis], which on a surface has no sign."""
    if tangents.shape[1] == tangents.shape[2]:
        return np.linalg.det(tangents)
    return np.linalg.norm(np.cross(tangents[:, 0], tangents[:, 1]), axis=-1)
