"""Callbacks for PETSc."""

import weakref
from collections.abc import Callable


def weakly(method: Callable) -> Callable:
    """A callback that does not keep its object alive from inside PETSc."""
    reference = weakref.WeakMethod(method)

    def call(*arguments: object) -> object:
        if (alive := reference()) is None:
            raise ReferenceError("This solver's HybridProblem is gone. Keep a reference to it.")
        return alive(*arguments)

    return call
