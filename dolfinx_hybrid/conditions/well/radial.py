"""The pressure drop between a cell and the bore, by quadrature of G over the flow between them.

In stretched coordinates the bore is an ellipse, and Darcy's flow has the confocal ellipses as its
isobars. With s the logarithm of their mean radius, the drop is the mean over the streamlines of
`int G(u, p) . dx/ds ds`. For an isotropic law that is `int G(q / (2 pi r length), p) dr`. Opposite
streamlines cancel the body force.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.conditions.well.anisotropy import Section
from dolfinx_hybrid.kernels.law import Law

_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# [stage, stage]: from values at the Gauss points of (0, 1) to their integrals up to each point.
_POWERS = np.vander((_GAUSS + 1) / 2, len(_GAUSS) + 1, increasing=True)
_PARTIAL = _POWERS[:, 1:] / np.arange(1, len(_GAUSS) + 1) @ np.linalg.inv(_POWERS[:, :-1])
_SHARES = np.append((_GAUSS + 1) / 2, [1, 1])[:, None]  # of a linear drop, at each stage
_MAX_STEPS = 20
_STREAMLINES = 8
_LINEAR = 1e5  # so many radii away, only the linear part of a law is left
_EPSILON = np.finfo(float).eps


class Rule(NamedTuple):
    """The drop is the sum of `G(rate velocities, p) . steps`, with one p for each stage.

    Attributes:
        velocities, steps: [axis, stage, sample, perforation].
        partial: [stage, stage], how much of each stage's drop lies between the bore and each stage.
    """

    velocities: np.ndarray
    steps: np.ndarray
    partial: np.ndarray


class Drop(NamedTuple):
    """For each perforation.

    Attributes:
        value, by_rate, by_pressure: The drop, and its slopes by the rate and the bore's pressure.
        noise: Its round-off.
        pressures: [stage, perforation].
    """

    value: np.ndarray
    by_rate: np.ndarray
    by_pressure: np.ndarray
    noise: np.ndarray
    pressures: np.ndarray


def rule(
    law: Law,
    section: Section,
    lengths: np.ndarray,
    radius: np.ndarray,
    skin: np.ndarray,
    equivalent: np.ndarray,
    widening: np.ndarray,
) -> Rule:
    """For bores of this true radius, in cells of this equivalent radius (a stretched one)."""
    a, b = section.semi_axes.T * radius
    inner, stages = (a + b) / 2, len(_GAUSS)
    span = np.log(equivalent / inner)
    # The last two stages cancel for a linear law, and add the quadratic drop that the cells miss.
    radii = np.vstack([inner * np.exp(np.outer(_GAUSS + 1, span / 2)), equivalent, 2 * equivalent])
    missed = 2 * (1 - 1 / widening) * law.bends_with_u
    weights = np.vstack([np.outer(_WEIGHTS / 2, span), missed, -missed])
    partial = np.zeros((stages + 2, stages + 2))
    partial[:stages, :stages], partial[stages:, :stages] = _PARTIAL / (_WEIGHTS / 2), 1

    def samples(radii: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
        zeta = radii[:, None] * np.exp(2j * np.pi * (np.arange(count)[:, None] + 0.5) / count)
        outward = zeta - (a**2 - b**2) / (4 * zeta)  # dz/ds, by Joukowsky's map
        first, second = section.directions.transpose(1, 2, 0)[:, : law.dim, None, None]
        vectors = first * outward.real + second * outward.imag
        speeds = 1 / (2 * np.pi * lengths * section.elongation * np.abs(outward) ** 2)
        return -np.array([vectors * speeds, vectors * weights[:, None] / count])

    parts = [samples(radii, weights, _STREAMLINES)]
    if skin.any():
        # Spread over the stages, it is exact also where the resistance has a factor in p.
        spread = np.outer(np.append(_WEIGHTS / 2, [0, 0]), skin)
        parts.append(samples(np.broadcast_to(_LINEAR * inner, radii.shape), spread, 2))
    velocities, steps = np.concatenate(parts, axis=3)
    return Rule(velocities, steps, partial)


def drop(
    law: Law,
    rule: Rule,
    parameters: dict,
    rate: np.ndarray,
    bore: np.ndarray,
    slowest: np.ndarray,
    expected: Any = 0.0,
) -> Drop:
    """From the cells to bores at this pressure. NaN where the law fails.

    No slope is taken at a rate below `slowest`. Where the resistance depends on p, the `expected`
    drop is the one to start from.
    """
    is_slow = np.abs(rate) < slowest
    at, rise = np.where(is_slow, slowest, rate), np.zeros((len(rule.partial), len(bore)))
    share = rate / at
    if not law.resistance_depends_on_p:
        value, by_rate, _, noise = _stages(law, rule, parameters, at, bore[None])
        return Drop(share * value.sum(0), by_rate.sum(0), 0 * bore, noise.sum(0), bore + rise)

    # Newton's method for the collocation equations, rise = partial @ value.
    rise += _SHARES * np.where(is_slow | (rate * expected > 0), expected, 0)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            value, by_rate, by_p, noise = _stages(law, rule, parameters, at, bore + rise)
            value, by_p = share * value, np.where(is_slow, 0, by_p)
            matrices = np.eye(len(value)) - rule.partial * by_p.T[:, None]
            residual = np.where(is_slow, 0, rule.partial @ value - rise)
            right = np.array([residual, rule.partial @ by_rate, np.ones_like(value)]).T
            step, with_rate, with_bore = np.linalg.solve(matrices, right).T
            floor = 1e-8 * np.abs(value).sum(axis=0) + noise.sum(axis=0) + _EPSILON * np.abs(bore)
            if not (is_moving := np.abs(step).max(axis=0) > 4 * floor).any():
                break
            # The pressure does not cross that of the bore, beyond which the law may be undefined.
            rise = np.where((rise + step) * rate > 0, rise + step, rise / 4)
        total = np.where(is_moving, np.nan, (value + by_p * step).sum(axis=0))
        slopes = (by_rate + by_p * with_rate).sum(axis=0), (by_p * with_bore).sum(axis=0)
        return Drop(total, *slopes, noise.sum(axis=0), bore + rise + step)


def _stages(law: Law, rule: Rule, parameters: dict, rate: Any, p: np.ndarray) -> list[np.ndarray]:
    """[stage, perforation]: the drop, its slopes by the rate and by p, and its round-off."""
    G, by_u, by_p = law.linearised(rate * rule.velocities, p[:, None], parameters)

    def total(components: list[Any], weights: Any) -> np.ndarray:
        return np.sum(sum(c * w for c, w in zip(components, weights, strict=True)), axis=1)

    with np.errstate(all="ignore"):
        products = (step * velocity for step in rule.steps for velocity in rule.velocities)
        noise = _EPSILON * total([np.abs(c) for c in G], np.abs(rule.steps))
        value = total(G, rule.steps)
        by_pressure = total(by_p, rule.steps) if law.resistance_depends_on_p else 0 * value
        return [value, total(by_u, products), by_pressure, noise]
