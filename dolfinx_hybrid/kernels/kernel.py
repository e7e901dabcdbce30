"""A compiled kernel, called with NumPy arrays. Mirrors `template/interface.h`."""

import ctypes
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.printing import kernel_source
from dolfinx_hybrid.kernels.tables import Tables

MAX_LANES = 8
RESIDUAL, FLOW, DIAGONAL, NOISE, SUMS = range(5)


class Solve(enum.IntEnum):
    """How far a cell is solved before it is linearised."""

    EXACT = 0
    LINEARISED = 1  # not at all: it keeps its last linearisation
    RELAXED = 2  # against a spring that holds its fluxes near those last predicted


class Failure(enum.IntEnum):
    """Why a cell could not be solved."""

    NONE = 0
    NOT_CONVERGED = 1
    G_NOT_MONOTONE = 2
    R_NOT_MONOTONE = 3
    G_NOT_FINITE = 4
    R_NOT_FINITE = 5


class Outcome(NamedTuple):
    """What a pass over the cells reports."""

    failure: Failure
    failed_cell: int
    unsymmetric: bool


class _Field(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        ("cell_stride", ctypes.c_int64),
        ("point_stride", ctypes.c_int64),
    )


def _members(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Task(ctypes.Structure):
    _fields_ = (
        *_members(ctypes.c_int64, "cells stride"),
        *_members(ctypes.c_void_p, "coordinates nodes dofs"),
        ("parameters", ctypes.POINTER(_Field)),
        *_members(_Field, "source drag hardening"),
        *_members(ctypes.c_void_p, "high low start diagonal"),
        ("solve", ctypes.c_int64),
        *_members(ctypes.c_double, "start_speed start_pressure rest_speed rest_pressure"),
        *_members(ctypes.c_void_p, "state matrices sums"),
        *_members(ctypes.c_int64, "failure failed_cell unsymmetric"),
    )


def padded_cells(count: int) -> np.ndarray:
    """The cells 0 to count - 1, and the last one again until the widest vector is full."""
    return np.minimum(np.arange(count + -count % MAX_LANES, dtype=np.int32), count - 1)


class Kernel:
    """The kernel of one law, bound to the cells of one rank. Construction is collective.

    All arrays over cells have the length of `padded_cells(num_cells)`.
    """

    def __init__(
        self,
        law: Law,
        elimination: Elimination,
        tables: Tables,
        compiler: Compiler,
        num_cells: int,
        nodes: np.ndarray,
    ) -> None:
        self._library = compiler.library(kernel_source(law, elimination, tables))
        self._num_points = len(tables.weights)
        self._task = _Task(cells=num_cells, stride=len(nodes))
        self._alive: dict[str, Any] = {}
        self._point_at(np.int32, nodes=nodes)

    def _point_at(self, dtype: type, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            if array.dtype != dtype or not array.flags.c_contiguous:
                raise TypeError(f"The kernel needs {name} as a contiguous array of {dtype}.")
            self._alive[name] = array
            setattr(self._task, name, array.ctypes.data)

    def _field(self, name: str, values: Any) -> _Field:
        """From a number, or an array over cells or over [point, cell]."""
        if np.ndim(values) == 0:
            self._alive[name] = array = np.full(MAX_LANES, values, dtype=np.float64)
            return _Field(array.ctypes.data, 0, 0)
        self._alive[name] = array = np.ascontiguousarray(values, dtype=np.float64)
        return _Field(array.ctypes.data, 1, self._task.stride if array.ndim == 2 else 0)

    def measure(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take these coordinates. Returns weights [point, cell] and each Jacobian's sign."""
        self._point_at(np.float64, coordinates=coordinates)
        weights = np.ones((self._num_points, self._task.stride))
        orientation = np.ones(self._task.stride)
        self._library.measure(ctypes.byref(self._task), weights.ctypes, orientation.ctypes)
        last = self._task.cells - 1
        weights[:, last + 1 :] = weights[:, last : last + 1]
        return weights, orientation

    def set_parameters(self, parameters: Sequence[Any]) -> None:
        """Take the values of the law's parameters."""
        fields = [self._field(f"parameter {i}", values) for i, values in enumerate(parameters)]
        self._task.parameters = (_Field * len(fields))(*fields)

    def set_fields(self, **fields: Any) -> None:
        """Take any of `source`, `drag` and `hardening`, as a number or an array over cells."""
        for name, values in fields.items():
            setattr(self._task, name, self._field(name, values))

    def eliminate(
        self, dofs: np.ndarray, arrays: dict[str, np.ndarray], **settings: float
    ) -> Outcome:
        """Run over all cells. The arrays and settings are the other members of the C `Task`."""
        task = self._task
        self._point_at(np.int32, dofs=dofs)
        self._point_at(np.float64, **arrays)
        for name, value in settings.items():
            setattr(task, name, value)
        self._library.eliminate(ctypes.byref(task))
        arrays["state"][:, task.cells :] = arrays["state"][:, task.cells - 1 : task.cells]
        return Outcome(Failure(task.failure), task.failed_cell, bool(task.unsymmetric))
