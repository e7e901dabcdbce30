"""The transpose of `template/mobility.h`, by the data of G and of the mobility. Not collective.

Arrays have the cell as their last axis. A basis is [flux, axis, point, cell].
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.conditions.derivatives import Graphs, Weighted

_LEAST_MOBILITY, _LEVEL = 1e-80, 1e-22  # as in the kernel


class WeightedMobility:
    """The momentum equations `int G(u / m, p) . w`, on the lumped basis, of a batch of cells.

    Attributes:
        graphs: G, the mobility, and G with its slope, from which the upwinding is made.
    """

    def __init__(self, d: Discretisation) -> None:
        self._discretisation, law = d, d.law
        self.graphs = [Graphs(law.G), Graphs([law.k]), Graphs([*law.G, *law.dG_du])]

    def __call__(
        self, system: System, state: State, part: slice, basis: np.ndarray, weights: np.ndarray
    ) -> Iterator[Weighted]:
        """With `weights[flux, cell]` on these cells' equations."""
        d, (of_G, of_k, _) = self._discretisation, self.graphs
        law, cells, dx = d.law, d.grid.cells[part], system.data.weights[:, part]
        data = {node: _in(part, values) for node, values in system.data.parameters.items()}
        slots = d.numbering.cell_slots[part].T
        rises = (state.high[slots] - state.high[slots[0]]) + (
            state.low[slots] - state.low[slots[0]]
        )
        facets, shares = state.high[slots] + state.low[slots], dx / dx.sum(axis=0)
        k = np.array([(shares * law.mobility(p, data)).sum(axis=0) for p in facets])
        mean = k.mean(axis=0) + _LEAST_MOBILITY
        excess = (k - k.mean(axis=0)) / mean

        rest = _AtRest(system, part, data, basis, facets.mean(axis=0))
        upper, spread = (rest.inflow * excess).sum(axis=0), (excess**2).sum(axis=0)
        extent = 2 * (rest.height**2).sum(axis=0) * (spread >= _LEVEL)
        per_sum = 1 / (extent * spread + 4 * len(rises) * rises.var(axis=0) + 1e-300)
        xi = extent * spread * per_sum
        mobility = mean * (1 + xi * upper)

        lumped, p = _lumped(basis, shares, d.tables.is_simplex), state.pressures[0, part]
        u = np.einsum("eiqc,ec->iqc", lumped, state.fluxes[:, part] / mobility)
        test = np.einsum("eiqc,ec->iqc", lumped, weights) * dx
        yield Weighted(of_G, list(test), {"u": u, "p": p}, cells)

        slopes = np.nan_to_num(_stacked(law.linearised(u, p, data)[1], dx), posinf=0, neginf=0)
        by_log = -np.einsum("iqc,ijqc,jqc->c", test, slopes.reshape(law.dim, *u.shape), u)
        by_factor = by_log / (1 + xi * upper)
        with np.errstate(all="ignore"):
            by_product = np.where(xi > 0, by_factor * upper * (1 - xi) * per_sum, 0.0)
        by_excess = by_factor * xi * rest.inflow + 2 * by_product * extent * excess
        by_mean = by_log - (by_excess * (1 + excess)).sum(axis=0)
        for pressure, by_k in zip(facets, (by_excess + by_mean / len(k)) / mean, strict=True):
            yield Weighted(of_k, [shares * by_k], {"p": pressure}, cells)
        if xi.any():
            by_height = 4 * by_product * spread * rest.height
            yield from rest.weighted(
                self.graphs[2], cells, by_height, by_factor * xi * (excess - upper)
            )


class _AtRest:
    """What the body force drives where the pressure is uniform.

    Attributes:
        height, inflow: [facet, cell], as in the kernel's `body_force`.
    """

    def __init__(
        self, system: System, part: slice, data: dict, basis: np.ndarray, p: np.ndarray
    ) -> None:
        law, r = system.discretisation.law, system.regularisation
        self._basis, self._p, self._dx = basis, p, system.data.weights[:, part]
        self.height = np.einsum(
            "eiqc,iqc->ec", basis, self._dx * _stacked(law.at_rest(p, data), self._dx)
        )
        self.inflow = np.zeros_like(self.height)
        if not self.height.any():
            return
        # The kernel takes the slope at rest as its mean over these slow flows.
        normal = np.arange(1.0, law.dim + 1)
        self._flows = r.rest_speed * (
            np.eye(law.dim) - 2 * np.outer(normal, normal) / (normal @ normal)
        )
        self._flows = self._flows[: law.dim if law.bends_with_u else 1]
        slopes = np.mean(
            [_stacked(law.linearised(u, p, data)[1], self._dx) for u in self._flows], axis=0
        )
        if not law.has_linear_G:
            slopes[:: law.dim + 1] += _in(part, r.added_resistance)
        rows = np.einsum("ijqc,fjqc->fiqc", slopes.reshape(law.dim, *basis.shape[1:]), basis)
        self._inverse = np.linalg.inv(np.einsum("eiqc,fiqc->cef", basis * self._dx, rows))
        self._driven = np.einsum("cef,fc->ec", self._inverse, self.height)
        self._total = np.maximum(self._driven, 0).sum(axis=0) + 1e-300
        self.inflow = np.maximum(self._driven, 0) / self._total

    def weighted(
        self, graphs: Graphs, cells: np.ndarray, by_height: np.ndarray, by_share: np.ndarray
    ) -> Iterator[Weighted]:
        """`by_share` is the derivative by an inflow, less the mean of those."""
        by_driven = np.where(self._driven > 0, by_share, 0) / self._total
        solved = np.einsum("cef,ec->fc", self._inverse, by_driven)
        by_G, left, right = (
            np.einsum("eiqc,ec->iqc", self._basis, fluxes)
            for fluxes in (by_height + solved, solved, self._driven)
        )
        scale = self._dx / len(self._flows)
        by_slopes = [-scale * a * b for a in left for b in right]
        for u in self._flows:
            yield Weighted(graphs, [*(scale * by_G), *by_slopes], {"u": u, "p": self._p}, cells)


def _lumped(basis: np.ndarray, shares: np.ndarray, is_simplex: bool) -> np.ndarray:
    """Each function, stretched about its mean."""
    means, count = np.einsum("eiqc,qc->eic", basis, shares), len(basis)
    stretch = np.sqrt(3.0)
    if is_simplex:
        products = np.einsum("eic,fic->efc", means, means)
        stretch = np.sqrt(-products.min(axis=(0, 1)) * count * (count + 1) / np.trace(products))
    return means[:, :, None] + stretch * (basis - means[:, :, None])


def _in(part: slice, values: Any) -> Any:
    return values[..., part] if np.ndim(values) else values


def _stacked(components: list[Any], like: np.ndarray) -> np.ndarray:
    return np.array([np.broadcast_to(component, like.shape) for component in components])
