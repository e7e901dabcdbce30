"""Communication between the owner of a value and its ghosts."""

import functools

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

_communicators: list[MPI.Comm] = []


def lasting_communicator(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that outlives every mesh. Collective.

    petsc4py puts off destroying a dropped parallel object until all ranks can do it together. On
    one communicator to a mesh, that garbage would never be collected, and MPI would run out.
    """
    same = (MPI.IDENT, MPI.CONGRUENT)
    for known in (MPI.COMM_WORLD, MPI.COMM_SELF, *_communicators):
        if known.Compare(comm) in same:
            break
    else:
        _communicators.append(known := comm.Dup())
    PETSc.garbage_cleanup(known)
    return known


def reduced(comm: MPI.Comm, values: object, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """The elementwise reduction of a number or an array over all ranks."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def anywhere(comm: MPI.Comm, flags: npt.ArrayLike) -> bool:
    """Whether any of the flags is set on any rank."""
    return bool(reduced(comm, np.any(flags), MPI.MAX))


def count_below(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of all lower ranks: this rank's first global index."""
    return MPI.Intracomm(comm).exscan(count) or 0


class Exchange:
    """For arrays of reals that hold owned values, then ghosts. Every method is collective.

    Args:
        comm: The ranks, which own consecutive ranges of global indices.
        num_owned: How many this rank owns.
        ghosts: The global index of each ghost.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, ghosts: np.ndarray) -> None:
        self.num_owned = num_owned
        self._owned = slice(num_owned)
        self._ghosts = slice(num_owned, num_owned + len(ghosts))
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        remote = np.column_stack([owners, ghosts - starts[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(num_owned, None, remote)

    def update_ghosts(self, values: np.ndarray) -> None:
        """Copy each owner's value to its ghosts."""
        arguments = (_unit(values), values[self._owned], values[self._ghosts], MPI.REPLACE)
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)

    def gather(self, values: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Combine the ghosts' values into their owners'. The rows of a matrix count as values."""
        arguments = (_unit(values), values[self._ghosts], values[self._owned], op)
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)

    def agree(self, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
        """Combine all copies of each value, in place, and give the result to all."""
        self.gather(values, op)
        self.update_ghosts(values)
        return values


def _unit(values: np.ndarray) -> MPI.Datatype:
    if values.dtype == np.float32 and values.strides == (4,):
        return MPI.FLOAT
    if values.dtype != np.float64 or not values.flags.c_contiguous:
        raise TypeError("Exchange needs a contiguous array of doubles.")
    return MPI.DOUBLE if values.shape[1:] in ((), (1,)) else _row_type(values.shape[1])


@functools.cache
def _row_type(length: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(length).Commit()
