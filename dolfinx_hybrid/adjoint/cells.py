"""The transposes of what happens within the cells. Nothing here is collective."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hybrid.adjoint.controls import batches
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.conditions.base import Graphs, Weighted
from dolfinx_hybrid.kernels.kernel import LocalDerivatives, Point, padded_cells
from dolfinx_hybrid.mesh.geometry import jacobians


def local_derivatives(system: System, state: State, cells: np.ndarray) -> LocalDerivatives:
    """Those of a few owned cells."""
    everywhere, padded = system.cells(), cells[padded_cells(len(cells))]

    def here(values: Any) -> Any:
        return values.take(padded, axis=-1) if np.ndim(values) else values

    some = everywhere._replace(
        size=len(cells),
        nodes=everywhere.nodes.take(padded, axis=0),
        slots=everywhere.slots.take(padded, axis=0),
        parameters=list(map(here, everywhere.parameters)),
        source=here(everywhere.source),
    )
    r = system.regularisation
    r = replace(r, added_resistance=here(r.added_resistance), flux_exponent=here(r.flux_exponent))
    point = Point(state.high, state.low, here(state.cells))
    return system.discretisation.kernel.local_derivatives(some, point, r)


def solve_transposed(
    system: System, state: State, right_side: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With F the cells' equations, solve `(dF/dx)^T y = right_side` [local unknown, owned cell].

    Returns:
        y, and `(dF/dmu)^T y` [multiplier, owned cell]; the latter only in the `wanted` cells.
    """
    count, size = right_side.shape
    solved = np.zeros((count, size))
    passed = np.zeros((system.discretisation.tables.num_multipliers, size))
    cells = np.flatnonzero(right_side.any(axis=0))
    for part in batches(len(cells), count**2 // 4) if len(cells) else ():
        some = cells[part]
        inverse, by_multipliers = local_derivatives(system, state, some)
        y = np.einsum("cij,ic->jc", inverse, right_side.take(some, axis=1))
        is_run = some[-1] - some[0] == len(some) - 1
        solved[:, slice(some[0], some[-1] + 1) if is_run else some] = y
        chosen = np.flatnonzero(wanted[some])
        passed[:, some[chosen]] = np.einsum("cij,ic->jc", by_multipliers[chosen], y[:, chosen])
    return solved, passed


def weighted_law(
    system: System, state: State, graphs: Graphs, weights: np.ndarray
) -> Iterator[Weighted]:
    """G and R in batches, as they enter the cells' equations times weights [equation, cell]."""
    d, data = system.discretisation, system.data
    grid, tables = d.grid, d.tables
    basis = tables.flux_basis.transpose(2, 0, 1)
    points = tables.points[: 1 if tables.is_affine else None]
    for part in batches(grid.num_cells, len(tables.weights)):
        tangents = jacobians(grid, points, grid.cells[part]).transpose(2, 3, 1, 0)
        dx, (momentum, mass) = (
            data.weights[:, part],
            np.split(weights[:, part], [tables.num_fluxes]),
        )
        u, test = (
            np.einsum("ikqc,kqc->iqc", tangents, basis @ fluxes) * tables.weights[:, None]
            for fluxes in (state.fluxes[:, part], momentum)
        )
        unknowns = {"u": u / dx, "p": data.at_points(state.pressures[:, part])}
        yield Weighted(graphs, [*test, dx * data.at_points(mass)], unknowns, grid.cells[part])
