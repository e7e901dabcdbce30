"""Tabulated functions: piecewise cubics for NumPy, UFL and `template/table.h`.

In UFL a table is a cubic whose coefficients a tree of conditionals picks from a Constant. That is
plain UFL, so UFL differentiates it and FFCx compiles it. Our lowering recognises the tree, and
puts one lookup in its place.
"""

from typing import Any

import numpy as np
import scipy
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.corealg.dag_traverser import DAGTraverser

_HEADER, _COLUMNS = 3, 5  # as in table.h


class Table:
    """The C1 piecewise cubic through (x, y), continued linearly. Nothing here is collective.

    Args:
        x, y: The points, with x rising.
        slopes: dy/dx at the points. Without them, slopes that keep the data's monotonicity.

    Attributes:
        x, y: The present points, read-only.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, slopes: ArrayLike | None = None) -> None:
        self._packed = np.empty(_HEADER + _COLUMNS * (np.size(x) + 1))
        self._compiled_constant: Any = None
        self.update(x, y, slopes)

    def update(self, x: ArrayLike, y: ArrayLike, slopes: ArrayLike | None = None) -> None:
        """Take new points, as many as before. Laws and forms follow, and do not recompile."""
        x, y, *given = _checked(x=x, y=y, **({} if slopes is None else {"slopes": slopes}))
        if len(x) + 1 != len(self._pieces):
            raise ValueError(
                f"The table has {len(self._pieces) - 1} rows and cannot take {len(x)}. Resample "
                "the new values, or make a new table and a new problem."
            )
        self._pieces[:] = _hermite_pieces(x, y, given[0] if given else _monotone_slopes(x, y))
        even, step = np.linspace(x[0], x[-1], len(x), retstep=True)
        is_even = np.abs(x - even).max() <= 1e-9 * step
        self._packed[:_HEADER] = len(x), x[0], 1 / step if is_even else 0
        x.flags.writeable = y.flags.writeable = False
        self.x, self.y = x, y
        if self._compiled_constant is not None:
            self._compiled_constant.value[:] = self._pieces

    def __call__(self, x: Any) -> Any:
        """The value: UFL for UFL, and else a number or an array."""
        t, c = self._local(x)
        return c[1] + t * (c[2] + t * (c[3] + t * c[4]))

    def slope(self, x: Any) -> Any:
        """The derivative: UFL for UFL, and else a number or an array."""
        t, c = self._local(x)
        return c[2] + t * (2 * c[3] + t * (3 * c[4]))

    def __reduce__(self) -> tuple[type, tuple]:
        return Table, (self.x, self.y, self._pieces[1:, 2])

    @property
    def address(self) -> float:
        """Where the kernel finds the table. A double holds it exactly, like any parameter."""
        return float(self._packed.ctypes.data)

    def piece_at(self, x: Any) -> np.ndarray:
        """[column, ...]: the origin of the cubic at each x, and its four coefficients."""
        points, first, inverse_step = self._packed[:_HEADER]
        if inverse_step > 0:  # as in table.h; a NaN gives some valid piece
            with np.errstate(over="ignore"):
                index = np.fmin(np.fmax((x - first) * inverse_step + 1, 0), points).astype(np.intp)
        else:
            index = np.searchsorted(self.x, x, side="right")
        return np.ascontiguousarray(self._pieces.T).take(index, axis=1)

    @property
    def _pieces(self) -> np.ndarray:
        return self._packed[_HEADER:].reshape(-1, _COLUMNS)

    def _local(self, x: Any) -> tuple[Any, Any]:
        if not isinstance(x, ufl.core.expr.Expr):
            x = np.asarray(x, dtype=np.float64)
            piece = self.piece_at(x)
        elif x.ufl_shape or x.ufl_free_indices:
            raise ValueError(
                f"A table takes a scalar, not an expression of shape {x.ufl_shape}. The speed is "
                "ufl.sqrt(ufl.dot(u, u))."
            )
        elif domains := ufl.domain.extract_domains(x):
            constant = _Pieces(domains[0], self)
            self._compiled_constant = constant._cpp_object
            piece = _search(constant, x, 0, len(self._pieces))
        else:
            piece = ufl.as_vector(self.piece_at(float(x)).tolist())
        return x - piece[0], piece


class _Pieces(fem.Constant):
    """A table's Constants share their values, which a compiled form holds after they are gone."""

    _cpp_object: Any

    def __init__(self, domain: ufl.Mesh, table: Table) -> None:
        super().__init__(domain, table._pieces)
        self._cpp_object = table._compiled_constant or self._cpp_object
        self.table = table


def _search(pieces: _Pieces, x: Any, first: int, end: int) -> Any:
    if end - first == 1:
        return pieces[first, :]
    middle = (first + end) // 2
    below, above = _search(pieces, x, first, middle), _search(pieces, x, middle, end)
    return ufl.conditional(ufl.lt(x, pieces[middle, 0]), below, above)


def as_search(e: Any) -> tuple[_Pieces, Any] | None:
    """If this expression picks a table's piece: the pieces, and the table's argument."""
    if isinstance(e, ufl.classes.Conditional) and isinstance(e.ufl_operands[0], ufl.classes.LT):
        x, bound = e.ufl_operands[0].ufl_operands
        if isinstance(bound, ufl.classes.Indexed) and isinstance(bound.ufl_operands[0], _Pieces):
            return bound.ufl_operands[0], x
    return None


class Searches(DAGTraverser):
    """Cuts each search in an expression down to one conditional, or restores it in full.

    UFL takes seconds to differentiate long searches. Only `as_search` can read a cut one.
    """

    def __init__(self, *, cut: bool) -> None:
        super().__init__()
        self._cut = cut

    def process(self, o: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        """The expression with its searches replaced."""
        if found := as_search(o):
            pieces, x = found
            return _search(pieces, self(x), 0, 2 if self._cut else pieces.ufl_shape[0])
        return self.reuse_if_untouched(o)


def _checked(**given: ArrayLike) -> list[np.ndarray]:
    columns = {name: np.array(values, dtype=np.float64) for name, values in given.items()}
    x = columns["x"]
    if x.ndim != 1 or len(x) < 2 or any(c.shape != x.shape for c in columns.values()):
        shapes = ", ".join(f"{name} has shape {c.shape}" for name, c in columns.items())
        raise ValueError(f"A table needs flat columns of one length, at least 2, but {shapes}.")
    for name, column in columns.items():
        for row in np.flatnonzero(~np.isfinite(column))[:1]:
            raise ValueError(
                f"The table has {name} = {column[row]} in row {row} (counting from 0). Mend or "
                "drop that row."
            )
    for row in np.flatnonzero(np.diff(x) <= 0)[:1] + 1:
        if x[row] == x[row - 1]:
            raise ValueError(
                f"The table repeats x = {x[row]} in row {row} (counting from 0). Drop that row, "
                "or for a jump move the two x a little apart."
            )
        raise ValueError(
            f"The table is not sorted: in row {row} (counting from 0) x falls from {x[row - 1]} "
            f"to {x[row]}. Sort the rows by rising x."
        )
    return list(columns.values())


def _monotone_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        slopes = scipy.interpolate.PchipInterpolator(x, y)(x, 1)
    # PCHIP may end flat on rising data, and the continuation would then be bounded.
    ends = [0, -1]
    secants = (np.diff(y) / np.diff(x))[ends]
    slopes[ends] = np.sign(secants) * np.maximum(np.abs(slopes[ends]), 0.1 * np.abs(secants))
    return slopes


def _hermite_pieces(x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """[piece, column]. The first and the last piece are the straight continuations."""
    h = np.diff(x)
    secants = np.diff(y) / h
    left, right = slopes[:-1] - secants, slopes[1:] - secants
    pieces = np.zeros((len(x) + 1, _COLUMNS))
    pieces[1:, :3] = np.column_stack([x, y, slopes])
    pieces[0] = pieces[1]
    pieces[1:-1, 3:] = np.column_stack([-(2 * left + right) / h, (left + right) / h / h])
    return pieces
