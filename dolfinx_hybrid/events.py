"""What the package tells the user: PETSc log events, progress and warnings."""

import functools
import logging
import os
import warnings

from mpi4py import MPI
from petsc4py import PETSc

_logger = logging.getLogger("dolfinx_hybrid")


@functools.cache
def timed(phase: str) -> PETSc.LogEvent:
    """The event that `-log_view` lists as "Hybrid" + phase. It is a context manager."""
    return PETSc.Log.Event("Hybrid" + phase)


def log(comm: MPI.Comm, level: int, message: str, *arguments: object) -> None:
    """Log on rank 0."""
    if comm.rank == 0:
        _logger.log(level, message, *arguments)


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))
