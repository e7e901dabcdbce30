"""The package's exceptions, and a way to raise any exception on all ranks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

from mpi4py import MPI


class ConvergenceError(RuntimeError):
    """A solve failed. Raised on every rank; the last good solution is untouched."""


class IllPosedError(ValueError):
    """The problem as stated has no solution. Raised on every rank."""


def check_rtol(rtol: Any) -> None:
    """Refuse what is no relative tolerance."""
    if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
        raise ValueError(f"rtol must be a number between 0 and 1, not {rtol!r}.")


def petsc_message(error: Exception) -> str:
    """What one of PETSc's errors says, without its trace through PETSc's source files."""
    lines = (re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:])
    said = [line.strip(" .") for line in lines if not re.match(r"\w+\(\) at ", line)]
    return ". ".join(filter(None, said)) or str(error).partition("\n")[0]


@contextmanager
def on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective.

    The block itself must not communicate, as a rank that fails would leave it early.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    try:
        raise shared if error is None or comm.rank != first else error
    finally:
        del error, shared  # or the traceback would keep the caller's objects in a cycle


def _portable(error: Exception | None) -> Exception:
    """A copy of the error that is sure to survive pickling."""
    kinds: tuple[Any, ...] = type(error).__mro__
    for kind in kinds:
        if kind.__module__ in ("builtins", __name__) and not issubclass(kind, UnicodeError):
            return kind(str(error))
    return RuntimeError(str(error))
