"""Remembers the values of the Constants and Functions that a problem reads."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from dolfinx_hybrid.kernels.graph import Node, in_order
from dolfinx_hybrid.kernels.tabulated import Table
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid

type Copies = tuple[np.ndarray, ...]


def data_in(roots: Iterable[Node]) -> list[Any]:
    """The Constants, Functions and tables in these graphs."""
    found: list[Any] = []
    for node in in_order(roots):
        if node.op == "data":
            found += [*extract_coefficients(node.value[0]), *extract_constants(node.value[0])]
        elif node.op == "table":
            found.append(node.value)
    return found


def values_of(datum: Any) -> np.ndarray:
    """The array that holds the values of a Constant, a Function, a table or a mesh."""
    if isinstance(datum, fem.Function):
        return datum.x.array
    if isinstance(datum, Table):
        return np.append(datum.x, datum.y)
    return datum.value if isinstance(datum, fem.Constant) else datum.geometry.x


def name_of(datum: Any) -> str:
    """For a message."""
    if isinstance(datum, fem.Function):
        return f"the Function {datum.name!r}"
    return {Table: "a table", fem.Constant: "a Constant"}.get(type(datum), "the mesh")


class Inputs:
    """Data that the user may change. Only `changed` is collective.

    Args:
        grid: The mesh.
        data: Constants, Functions, tables and meshes. Some may repeat.
        without: Those that the package sets itself.
    """

    def __init__(self, grid: Grid, data: Iterable[Any], without: Iterable[Any] = ()) -> None:
        left_out = set(map(id, without))
        self.data = list({id(x): x for x in data if id(x) not in left_out}.values())
        self._comm = grid.comm

    def copy(self, earlier: Copies | None = None) -> Copies:
        """The present values. Those that have not changed since `earlier` take no memory."""
        pairs = zip(map(values_of, self.data), earlier or [None] * len(self.data), strict=True)
        return tuple(old if _is_same(now, old) else now.copy() for now, old in pairs)  # type: ignore[misc]

    def changed(self, copies: Copies) -> list[Any]:
        """The data that differ from these copies on any rank."""
        pairs = zip(map(values_of, self.data), copies, strict=True)
        counts = reduced(self._comm, [not _is_same(*pair) for pair in pairs])
        return [datum for datum, count in zip(self.data, counts, strict=True) if count]

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Give them their present values back at the end."""
        copies = self.copy()
        try:
            yield
        finally:
            self.restore(copies)

    def restore(self, copies: Copies) -> None:
        """Give the Constants and Functions these values."""
        for datum, values in zip(self.data, copies, strict=True):
            if isinstance(datum, fem.Function | fem.Constant):
                values_of(datum)[...] = values


def _is_same(now: np.ndarray, old: np.ndarray | None) -> bool:
    """To the bit, as entries that no cell reads may be NaN."""
    return old is not None and np.array_equal(now.view(np.uint64), old.view(np.uint64))
