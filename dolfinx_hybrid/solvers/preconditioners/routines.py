"""Loads the C files of this folder, and passes arrays to them."""

import ctypes
from importlib import resources

from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.events import warn
from dolfinx_hybrid.kernels.compiler import Compiler


class Routines:
    """Compiles each library when it is first asked for. The methods are collective."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler, self._has_failed = compiler, False
        self._libraries: dict[tuple[str, str], ctypes.CDLL] = {}

    def are_available(self) -> bool:
        """Whether they are all in the cache or can be compiled. Warns once if not.

        All are loaded at once, so that one large solve fills the cache for any other.
        """
        if self._has_failed:
            return False
        try:
            self.coarsening(), self.cycle(np.float32), self.cycle(np.float64)
        except RuntimeError:
            self._has_failed = True
            warn(
                "The multigrid cycle for large systems is not in the cache and cannot be compiled "
                "here, so PETSc's slower one stands in. To fill the cache, solve any problem of "
                "30,000 facets or more where there is a compiler."
            )
        return not self._has_failed

    def coarsening(self) -> ctypes.CDLL:
        """Those of `coarsening.c`."""
        return self._load("coarsening.c", "")

    def cycle(self, real: type) -> ctypes.CDLL:
        """Those of `cycle.c`, for `np.float32` or `np.float64`."""
        return self._load(
            "cycle.c", f"#define REAL {'float' if real is np.float32 else 'double'}\n"
        )

    def _load(self, name: str, head: str) -> ctypes.CDLL:
        if (name, head) not in self._libraries:
            files = [(resources.files(__package__) / file).read_text() for file in ("rows.h", name)]
            source = f"{head}#define INDEX {np.dtype(PETSc.IntType)}_t\n{''.join(files)}"
            self._libraries[name, head] = self._compiler.library(source)
        return self._libraries[name, head]


def pointers(*arrays: np.ndarray) -> ctypes.Array:
    """A C structure of pointers to these arrays, which the caller must keep alive."""
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
