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
_MAX_STEPS, _MAX_PROFILES, _TOLERANCE = 40, 6, 1e-6
_ROUGH, _NEAR, _BEYOND = 0.05, 0.05, 1.2  # shares of the drop
_STREAMLINES = 8
_LINEAR = 1e5  # so many radii away, only the linear part of a law is left
_EPSILON = np.finfo(float).eps


class Rule(NamedTuple):
    """The drop is the sum of `G(rate velocities, p) . steps`, with one p for each stage.

    Attributes:
        velocities, steps: [axis, stage, sample, perforation].
        products: [axis and axis, stage, sample, perforation], of the steps with the velocities.
        partial: [stage, stage], how much of each stage's drop lies between the bore and each stage.
    """

    velocities: np.ndarray
    steps: np.ndarray
    products: np.ndarray
    partial: np.ndarray


class Drop(NamedTuple):
    """For each perforation.

    Attributes:
        value, by_rate, by_pressure: The drop, and its slopes by the rate and the bore's pressure.
        noise: Its round-off.
        pressures: [stage, perforation].
        profile: Likewise, the share of the drop that lies between the bore and each stage.
        is_exact: Whether they have converged to round-off.
    """

    value: np.ndarray
    by_rate: np.ndarray
    by_pressure: np.ndarray
    noise: np.ndarray
    pressures: np.ndarray
    profile: np.ndarray
    is_exact: Any = True


def rule(
    law: Law,
    section: Section,
    lengths: np.ndarray,
    radius: np.ndarray,
    skin: np.ndarray,
    equivalent: np.ndarray,
    widening: np.ndarray,
    slab_skin: np.ndarray,
    slab_thickness: np.ndarray,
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

    parts = [samples(radii, weights, _STREAMLINES if law.bends_with_u else 2)]
    if skin.any():
        # Spread over the stages, it is exact also where the resistance has a factor in p.
        spread = np.outer(np.append(_WEIGHTS / 2, [0, 0]), skin)
        parts.append(samples(np.broadcast_to(_LINEAR * inner, radii.shape), spread, 2))
    if slab_skin.any():
        # At this radius the flow is as fast as it is along the slab.
        beyond = np.broadcast_to(np.maximum(slab_thickness / np.pi, inner), radii.shape)
        parts.append(samples(beyond, np.outer(np.append(_WEIGHTS / 2, [0, 0]), slab_skin), 2))
    velocities, steps = np.concatenate(parts, axis=3)
    products = (steps[:, None] * velocities).reshape(law.dim**2, *steps.shape[1:])
    return Rule(velocities, steps, products, partial)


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

    No slope is taken at a rate below `slowest`. Where the resistance depends on p, it is found by
    iteration from the `expected` drop.
    """
    found, expected = None, expected + 0 * bore
    for _ in range(_MAX_STEPS):
        found = estimate(law, rule, parameters, rate, bore, slowest, expected, found)
        if np.all(found.is_exact):
            break
        expected = found.value
    assert found is not None
    return found._replace(value=np.where(found.is_exact, found.value, np.nan))


def estimate(
    law: Law,
    rule: Rule,
    parameters: dict,
    rate: np.ndarray,
    bore: np.ndarray,
    slowest: np.ndarray,
    expected: np.ndarray,
    last: Drop | None,
) -> Drop:
    """One step towards `drop`, from the profile of the last step's pressures.

    G is evaluated only between the bore's pressure and that plus `expected`, where it is defined
    whatever the rate. If that gives nearly the expected drop, one Newton step on the collocation
    equations, `pressures = bore + partial @ stage drops`, follows.
    """
    is_slow = np.abs(rate) < slowest
    at = np.where(is_slow, slowest, rate)
    share, profile = rate / at, _SHARES if last is None else last.profile
    if not law.resistance_depends_on_p:
        value, by_rate, _, noise = _stages(law, rule, parameters, at, bore[None])
        sums = share * value.sum(axis=0), by_rate.sum(axis=0), 0 * bore, noise.sum(axis=0)
        return Drop(*sums, np.tile(bore, (len(value), 1)), profile)

    with np.errstate(all="ignore"):
        for _ in range(_MAX_PROFILES):
            rise = profile * expected
            value, by_rate, by_p, noise = _stages(law, rule, parameters, at, bore + rise)
            floor = 4 * (noise.sum(axis=0) + _EPSILON * np.abs(bore))
            before, profile = profile, _next_profile(rule, profile, expected, value, by_p, floor)
            if not (is_lost := np.abs(profile - before).max(axis=0) > _ROUGH).any():
                break
        value = np.where(is_lost, np.nan, share * value)
        is_near = np.abs(value.sum(axis=0) - expected) <= _NEAR * np.abs(expected) + floor
        by_p = np.where(is_near & ~is_slow, by_p, 0)
        right = rule.partial @ value - rise, rule.partial @ by_rate, np.ones_like(value)
        step, with_rate, with_bore = _solve(rule, by_p, right)
        total = (value + by_p * step).sum(axis=0)
        slopes = (by_rate + by_p * with_rate).sum(axis=0), (by_p * with_bore).sum(axis=0)
        is_exact = np.abs(step).max(axis=0) <= _TOLERANCE * np.abs(total) + floor
        return Drop(total, *slopes, noise.sum(axis=0), bore + rise + step, profile, is_exact)


def _next_profile(
    rule: Rule,
    profile: np.ndarray,
    expected: np.ndarray,
    value: np.ndarray,
    by_p: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """A Newton step for `profile = partial @ value / sum(value)`, which keeps it in its range."""
    total = value.sum(axis=0)
    slopes, target = by_p * expected / total, rule.partial @ value / total
    free, scaled = _solve(rule, slopes, (target - profile, target))
    new = (
        profile + free - scaled * (slopes * free).sum(axis=0) / (1 + (slopes * scaled).sum(axis=0))
    )
    new = np.clip(new, profile / 8, (profile + 7 * _BEYOND) / 8)
    return np.where(np.isfinite(new) & (np.abs(total) > floor), new, profile)


def _solve(rule: Rule, slopes: np.ndarray, right: tuple[np.ndarray, ...]) -> np.ndarray:
    """`x - partial @ (slopes x) = right`, for several right sides [stage, perforation]."""
    matrices = np.eye(len(slopes)) - rule.partial * slopes.T[:, None]
    return np.linalg.solve(matrices, np.transpose(right)).T


def _stages(law: Law, rule: Rule, parameters: dict, rate: Any, p: np.ndarray) -> list[np.ndarray]:
    """[stage, perforation]: the drop, its slopes by the rate and by p, and its round-off."""
    G, by_u, by_p = law.linearised(rate * rule.velocities, p[:, None], parameters)

    def total(components: list[Any], weights: Any) -> np.ndarray:
        return np.sum(sum(c * w for c, w in zip(components, weights, strict=True)), axis=1)

    with np.errstate(all="ignore"):
        noise = _EPSILON * total([np.abs(c) for c in G], np.abs(rule.steps))
        value = total(G, rule.steps)
        by_pressure = total(by_p, rule.steps) if law.resistance_depends_on_p else 0 * value
        return [value, total(by_u, rule.products), by_pressure, noise]
