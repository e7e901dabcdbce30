"""The nonlinear projector onto broken RT0."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.nonconforming.cells import CellLaw, compile_at

_MAX_STEPS, _MAX_CUTS, _ROUND_OFF = 200, 100, 1e-14


def project(
    mesh: Mesh,
    G: Callable[[Any, Any], Any],
    z: Any,
    *,
    quadrature_degree: int = 2,
    data_degree: int | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> fem.Function:
    """The `P z` in broken RT0 with `int G(P z) . w = int G(z) . w` for all w there. Collective.

    Args:
        mesh: Any that `HybridProblem` takes.
        G: As for `HybridProblem`, but it must not depend on p.
        z: A vector: a Constant, Function or UFL expression.
        quadrature_degree: Of the integral of `G(P z)`.
        data_degree: Of the integral of `G(z)`. By default the same, so that `P P z = P z`. The
            gradient of psi needs 3 on triangles and 4 on tetrahedra to be integrated exactly.
        jit_options: As for `HybridProblem`.

    Raises:
        ConvergenceError: A cell failed, as when G is not strictly monotone.
    """
    grid = Grid(mesh)
    compiler = Compiler(grid.comm, jit_options)
    law = data = CellLaw(grid, compiler, G, quadrature_degree)
    if data_degree not in (None, quadrature_degree):
        data = CellLaw(grid, compiler, G, data_degree)
    points, shape = data.tables.points, (mesh.geometry.dim,)
    values = compile_at(grid, compiler, z, shape, points, "z").eval(mesh, law.cells)
    values = values.reshape(grid.num_cells, len(points), *shape)
    with on_all_ranks(grid.comm):
        drops, _ = data.drops(values, law.cells)
        if (bad := np.flatnonzero(~np.isfinite(drops).all(axis=1))).size:
            raise ValueError(
                f"z or G(z) is NaN or infinite in the cell at {grid.near_cell(bad[0])}. Mend the "
                "data there."
            )
        # The linear projection is a start of the right size, whatever the units.
        mass = np.einsum("cq,cqek,cqfk->cef", data.weights, data.basis, data.basis)
        load = np.einsum("cq,cqk,cqek->ce", data.weights, values, data.basis)
        outflows = solve_cells(law, drops, np.linalg.solve(mass, load[..., None])[..., 0], 1.0)
    return law.as_function(outflows)


@np.errstate(all="ignore")
def solve_cells(
    law: CellLaw, drops: np.ndarray, start: np.ndarray, rest_speed: float
) -> np.ndarray:
    """The outward fluxes, [owned cell, facet], that have these `law.drops`. Not collective.

    Damped Newton, on all cells at once that have not reached round-off.
    """
    cells, outflows = law.cells, start.copy()

    def defect(at: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, sizes = law.drops(law.velocities(at, cells), cells)
        return values - drops[cells], sizes

    # Where rest is the solution, Newton's method may only converge linearly to it.
    outflows[~defect(np.zeros_like(start), cells)[0].any(axis=1)] = 0
    residual, sizes = defect(outflows, cells)
    for _ in range(_MAX_STEPS):
        unsolved = ~(np.abs(residual).max(axis=1) <= _ROUND_OFF * sizes)
        cells, residual, sizes = cells[unsolved], residual[unsolved], sizes[unsolved]
        if not len(cells):
            return outflows
        slopes = law.slopes(law.velocities(outflows[cells], cells), cells, rest_speed)
        step = np.einsum("cef,cf->ce", invert(law, slopes, cells), residual)
        first = np.einsum("ce,ce->c", residual, step)
        settled = np.abs(step).max(axis=1) <= _ROUND_OFF * np.abs(outflows[cells]).max(axis=1)

        # Along the step, `residual . step` falls. Cut steps that carry it far beyond zero.
        trying = np.arange(len(cells))
        for cut in range(_MAX_CUTS):
            at = cells[trying]
            residual[trying], sizes[trying] = defect(outflows[at] - step[trying], at)
            last = np.einsum("ce,ce->c", residual[trying], step[trying])
            trying = trying[~(last >= -0.5 * first[trying]) & ~settled[trying]]
            if not len(trying):
                break
            factor = 0.5 if cut < 4 else 0.1
            step[trying] *= factor
            first[trying] *= factor
        outflows[cells] -= step
        residual[settled] = 0
    raise ConvergenceError(
        f"The projector did not converge in the cell at {law.grid.near_cell(cells[0])}. Check "
        "that G is continuous, strictly monotone and unbounded."
    )


@np.errstate(all="ignore")
def invert(law: CellLaw, slopes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The inverses of `law.slopes`, once they are known to be positive definite."""
    good = np.isfinite(slopes).all(axis=(1, 2))
    if good.all():
        good = np.linalg.eigvalsh(slopes + slopes.swapaxes(1, 2))[:, 0] > 0
    if not good.all():
        raise ConvergenceError(
            f"dG/du is not finite and positive definite in the cell at "
            f"{law.grid.near_cell(cells[np.argmin(good)])}. Check that G is strictly monotone, "
            "and its coefficients finite."
        )
    return np.linalg.inv(slopes)
