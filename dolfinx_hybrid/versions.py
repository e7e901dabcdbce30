"""The least versions of the libraries that pip does not install for us. Importing checks them."""

import re
from collections.abc import Mapping

import petsc4py
from mpi4py import MPI  # noqa: F401  (some builds of PETSc need MPI loaded first)

import dolfinx
import numpy as np

_LEAST = {
    "DOLFINx": "0.11",
    "petsc4py": "3.23.4",  # for SNES.getLineSearch
    "NumPy": "2.0",  # as for Basix 0.11
}


def require(found: Mapping[str, str]) -> None:
    """Raise an ImportError if any of these versions is too old."""
    for name, version in found.items():
        if _numbers(version) < _numbers(_LEAST[name]):
            raise ImportError(
                f"dolfinx_hybrid needs {name} {_LEAST[name]} or later, but found {version}. Use an "
                'environment with a newer one; on Linux, the extra "binary" installs one.'
            )


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


require({"DOLFINx": dolfinx.__version__, "petsc4py": petsc4py.__version__, "NumPy": np.__version__})
