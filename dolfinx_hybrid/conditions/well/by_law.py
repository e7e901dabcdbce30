"""The derivatives of the drop, the head and the stretch by the law's parameters. Not collective."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dolfinx_hybrid.conditions.well import anisotropy, head, radial
from dolfinx_hybrid.kernels.chain_rule import ChainRule
from dolfinx_hybrid.kernels.graph import Node, in_order
from dolfinx_hybrid.kernels.law import Law

_ROUND_OFF = 1e-9  # of a parameter's effect on the size of the resistance

type ByParameter = dict[Node, np.ndarray]


class ByLaw:
    """Derivatives by some of the law's parameters, each an array over perforations."""

    def __init__(self, law: Law, wanted: Sequence[Node]) -> None:
        self._law, self._wanted = law, wanted
        self._unknowns = [n for n in in_order([*law.G, *law.dG_du]) if n.uses and not n.args]
        self._G, self._slope = (
            ChainRule(roots, wanted, lambda node: not node.uses) for roots in (law.G, law.dG_du)
        )

    def _sweep(
        self, rule: ChainRule, weights: Any, u: Any, p: Any, parameters: dict
    ) -> ByParameter:
        shape = np.shape(weights[0])
        known = parameters | {
            node: np.broadcast_to(parameters[node], shape[-1:]) for node in self._wanted
        }
        u, p = [np.broadcast_to(part, shape) for part in u], np.broadcast_to(p, shape)
        return rule(weights, known | {n: u[n.value] if n.op == "u" else p for n in self._unknowns})

    def of_drop(
        self,
        rule: radial.Rule,
        parameters: dict,
        rates: np.ndarray,
        drop: radial.Drop,
        weights: np.ndarray,
    ) -> ByParameter:
        """The derivative of `weights . drop`, on a fixed quadrature rule."""
        law, u, p = self._law, rates * rule.velocities, drop.pressures[:, None]
        by_stage = np.broadcast_to(weights, drop.pressures.shape)
        if law.resistance_depends_on_p:  # each stage's drop raises the pressure of those beyond it
            slopes = zip(law.linearised(u, p, parameters)[2], rule.steps, strict=True)
            by_p = np.nan_to_num([slope * steps for slope, steps in slopes]).sum(axis=(0, 2))
            matrices = np.eye(len(by_p)) - rule.partial.T * by_p.T[:, None]
            by_stage = np.linalg.solve(matrices, by_stage.T[..., None])[..., 0].T
        return self._sweep(self._G, rule.steps * by_stage[:, None], u, p, parameters)

    def of_head(self, column: head.Column, well: np.ndarray, weights: np.ndarray) -> ByParameter:
        """That of `weights . head`, given the pressure of each perforation's well."""
        law, (entry, exit, mean) = self._law, column.legs[:, : self._law.dim]
        u, bore = head.almost_at_rest(law.dim), well + head.at_centres(law, column, well)[0]
        slopes = law.linearised(u, bore, column.parameters)[2]
        by_p = np.mean([np.broadcast_to(slope, (2, len(bore))) for slope in slopes], axis=1)

        def by_force(by_head: np.ndarray) -> np.ndarray:
            by_mean = np.bincount(column.anchors, by_head, len(by_head))
            by_rise = by_head - by_mean
            return np.cumsum(by_rise[::-1])[::-1] * (entry - exit) + by_rise * exit + by_mean * mean

        by_offset = -weights * column.offsets[: law.dim]
        by_head = weights = weights + (by_offset * by_p).sum(axis=0)
        for _ in range(200 if law.depends_on_p else 0):  # the transpose of Picard's iteration
            last, by_head = by_head, weights + (by_force(by_head) * by_p).sum(axis=0)
            if np.abs(by_head - last).max() <= 1e-14 * np.abs(by_head).max():
                break
        halves = np.repeat((by_force(by_head) + by_offset)[:, None] / 2, 2, axis=1)
        return self._sweep(self._G, halves, u, bore, column.parameters)

    def of_stretch(self, parameters: dict, count: int) -> Iterator[tuple[np.ndarray, ByParameter]]:
        """Each direction [3, 3] in which they move `log_stretch`, and their slopes along it."""
        law, p = self._law, np.full(count, np.nan)
        u = anisotropy.SLOW * np.eye(law.dim)[..., None]
        tensors = np.zeros((count, law.dim, law.dim))
        for pressure in anisotropy.PRESSURES:
            if np.isnan(p).any():
                found = anisotropy.resistance(law, parameters, count, pressures=[pressure])
                is_new = np.isnan(p) & ~np.isnan(found[:, 0, 0])
                p[is_new], tensors[is_new] = pressure, found[is_new]
        is_known = ~np.isnan(p)
        values, vectors = np.linalg.eigh(
            np.where(is_known[:, None, None], tensors, np.eye(law.dim))
        )
        # The derivative of a matrix's logarithm, by Daleckii and Krein.
        excess = values[:, :, None] / values[:, None] - 1
        divided = (
            np.where(excess == 0, 1, np.log1p(excess) / np.where(excess, excess, 1))
            / values[:, None]
        )

        def along(direction: np.ndarray) -> ByParameter:
            turned = divided * (vectors.swapaxes(1, 2) @ direction @ vectors)
            by_tensor = is_known[:, None, None] * (vectors @ turned @ vectors.swapaxes(1, 2))
            weights = np.repeat(by_tensor.reshape(count, -1).T[:, None], law.dim, axis=1)
            return self._sweep(
                self._slope, weights / (2 * law.dim), u, np.nan_to_num(p), parameters
            )

        sizes = along(np.eye(law.dim))
        for direction in _traceless(law.dim):
            slopes = along(direction)
            if any((np.abs(slopes[k]) > _ROUND_OFF * np.abs(sizes[k])).any() for k in slopes):
                yield np.pad(direction, (0, 3 - law.dim)), slopes


def _traceless(dim: int) -> Iterator[np.ndarray]:
    """An orthonormal basis of the symmetric matrices without a trace."""
    for i in range(1, dim):
        yield np.diag([*[1.0] * i, -i, *[0] * (dim - 1 - i)]) / np.sqrt(i + i * i)
        for j in range(i):
            pair = np.outer(*np.eye(dim)[[i, j]])
            yield (pair + pair.T) / np.sqrt(2)
