"""The global matrix, as the sum of the cells' matrices."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np


class Assembler:
    """A matrix whose pattern is found once. Construction and `assemble` are collective.

    Args:
        comm: The ranks.
        num_owned: This rank's rows.
        indices: [cell, n], global; rows and columns with a negative one are left out.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, indices: np.ndarray) -> None:
        indices = indices.astype(PETSc.IntType)
        width = indices.shape[1]
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes(((num_owned, None), (num_owned, None)))
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        rows, columns = np.repeat(indices, width, axis=1), np.tile(indices, (1, width))
        self.matrix.setPreallocationCOO(rows.ravel(), columns.ravel())

    def assemble(self, cell_matrices: np.ndarray) -> None:
        """Replace the matrix's values by the sum of these, [cell, n, n]."""
        self.matrix.setValuesCOO(cell_matrices.ravel(), PETSc.InsertMode.INSERT)
