"""What a direct solve would cost, told before it is tried."""

import contextlib
import math
import os
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.jacobian import Operator
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.preconditioners.base import Layout

_SAMPLE = 4096
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Fitted to MUMPS: a share for each entry of the matrix, and one for the dense separators.
_WORK_PER_ENTRY, _WORK_PER_CUBE = 40.0, 0.01  # in the time of one entry in one iteration
_CUBE = 0.07
_BYTES_PER_ENTRY, _BYTES_PER_SQUARE = 100.0, 60.0


def direct_iterations(layout: Layout, operator: Operator) -> float:
    """The Krylov iterations that take as long as a factorisation. Collective.

    Infinite if there is no MUMPS, or if the factor would take over half of the memory.
    """
    comm, (starts, columns, _) = layout.grid.comm, operator.rows.near
    # DOLFINx numbers the cells front by front, so the bandwidth is the size of a separator.
    rows = np.arange(0, operator.rows.size, operator.rows.size // _SAMPLE + 1)
    width = np.percentile(rows - columns[starts[rows]], 90) if len(rows) else 0
    entries, width = reduced(comm, [len(columns), width])
    separator, copies = width / comm.size ** (1 / layout.tables.dim), 2 - operator.is_symmetric
    # Fronts are ragged on an irregular mesh, but no separator is larger than a cube's.
    separator = min(separator, (_CUBE * layout.size * entries) ** (1 / 3))
    needed = copies * (_BYTES_PER_ENTRY * entries + _BYTES_PER_SQUARE * separator**2)
    node = MPI.Intracomm(comm).Split_type(MPI.COMM_TYPE_SHARED)
    available = float(reduced(comm, _memory() / node.size))
    node.Free()
    if not PETSc.Sys.hasExternalPackage("mumps") or needed > available / 2:
        return math.inf
    work = _WORK_PER_ENTRY + copies * _WORK_PER_CUBE * separator**3 / entries
    return work * math.sqrt(comm.size)  # it gains less from more ranks


def _memory() -> int:
    """The bytes of this machine, or of this container if it has fewer."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for limit in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes)
