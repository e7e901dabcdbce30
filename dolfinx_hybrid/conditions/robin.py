"""An outflow that depends on the pressure at the boundary."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms import extract_coefficients

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.conditions.derivatives import Slopes, Weighted, by_integrals
from dolfinx_hybrid.conditions.facet_law import EPSILON, FacetLaw
from dolfinx_hybrid.errors import ConvergenceError, on_all_ranks
from dolfinx_hybrid.kernels.calling import is_law
from dolfinx_hybrid.kernels.kernel import (
    DIAGONAL,
    NOISE,
    RESIDUAL,
    SUMS,
    Cells,
    Eliminated,
    Point,
    Regularisation,
)
from dolfinx_hybrid.kernels.tables import MAX_DEGREE
from dolfinx_hybrid.mesh.coefficients import FacetOffset
from dolfinx_hybrid.mesh.grid import Grid

_MAX_TRIALS = 60


@dataclass(frozen=True, eq=False)
class RobinBC(base.Condition):
    """`u . n = outflux(p)` on boundary facets: a leaky bed, an orifice, free drainage.

    Attributes:
        outflux: Takes the facet's pressure, and returns a UFL scalar that never falls as it rises.
        facets: Local facet indices.
    """

    outflux: Callable[[Any], Any]
    facets: npt.ArrayLike
    max_degree = MAX_DEGREE

    def claim(self, grid: Grid, name: str) -> base.Claim:
        facets = base.claim_facets(grid, self.facets, name, boundary_only=True)
        return base.Claim(base.Role.FREE, facets)

    def term(self, place: base.Place, context: base.Context) -> base.Term:
        return _Robin(self, place, context)

    def transformed(self, pressure: base.Transform, inverse: base.Transform) -> Self:
        if not is_law(self.outflux):
            return self  # for `term` to refuse
        return replace(self, outflux=lambda p: self.outflux(inverse(p)))


def _at_each_height(outflux: Any, context: base.Context) -> Any:
    """The law at the pressure that a fluid at rest has at each point of the facet.

    The multiplier is only the facet's mean. Against a hydrostatic pressure outside, the law would
    see too much pressure at the top of the facet and too little at the bottom, and stir the fluid.
    """

    def law(p: Any) -> Any:
        force = context.law.force_at_rest(p)
        # A quadrature Function has no values on facets.
        if any(f.ufl_element().is_quadrature for f in extract_coefficients(force)):
            return outflux(p)
        return outflux(p - ufl.dot(force, FacetOffset(context.grid.mesh.ufl_domain())))

    return law if is_law(outflux) else outflux


class _Robin(base.Term):
    """Adds `int outflux(mu) phi` to the residual, with phi the multipliers' basis."""

    fixes_level = True

    def __init__(self, bc: RobinBC, place: base.Place, context: base.Context) -> None:
        self._place, self._facets = place, place.facets
        factor = 1 if context.thickness is None else context.thickness
        self._law = FacetLaw(
            _at_each_height(bc.outflux, context), "outflux", place, context, factor
        )
        self.is_linear, self.graphs = self._law.is_affine, [self._law.graphs]

    def read(self) -> base.Values:
        with on_all_ranks(self._facets.grid.comm):
            parameters = self._law.read(), self._facets.weights()
        return base.Values(self._place.slots, parameters=parameters)

    def outflow_at(self, values: base.Values, pressures: np.ndarray) -> tuple[np.ndarray, ...]:
        (data, weights), p = values.parameters, self._facets.basis @ pressures.T
        return tuple(
            (weights * of(p, data)).sum(axis=0) for of in (self._law.value, self._law.slope)
        )

    def linearise(
        self, values: base.Values, cells: Cells, point: Point, regularisation: Regularisation
    ) -> base.Contribution:
        p = self._pressures(point)
        return self._tangent(values, p, 0.0, regularisation.start_pressure, cells.slots.shape[1])

    def relax(
        self, values: base.Values, point: Point, cells: Eliminated, regularisation: Regularisation
    ) -> base.Contribution | None:
        """Take the law's tangent where it meets the cell's, with the cell's other facets fixed.

        That is at `p + shift`, with `int outflux(p + shift) = flux - conductance shift`. Newton's
        method at p itself needs many steps on a law like p^3, and oscillates on a root.
        """
        if self.is_linear:
            return None
        p, sums = self._pressures(point), cells.sums[self._place.slots]
        flux, conductance = -sums[..., RESIDUAL].sum(axis=1), sums[..., DIAGONAL].sum(axis=1)
        secant = regularisation.start_pressure
        shift = self._shift(values, p, flux, conductance + 1e-300, secant)
        return self._tangent(values, p + shift, shift, secant, cells.matrices.shape[1])

    def _shift(
        self,
        values: base.Values,
        p: np.ndarray,
        flux: np.ndarray,
        conductance: np.ndarray,
        secant: float,
    ) -> np.ndarray:
        """Each facet's shift for `relax`, to two digits, by Newton's method with bisection."""
        data, weights = values.parameters
        shift, last = np.zeros(len(flux)), np.full(len(flux), np.inf)
        with np.errstate(all="ignore"):
            excess = first = (weights * self._law.value(p, data)).sum(axis=0) - flux
            near, far = shift, -first / conductance  # these bracket the root
            floor = 1e3 * EPSILON * np.abs(p).max(axis=0) + 1e-200
            unsolved = np.isfinite(far) & (np.abs(far) > floor)
            for _ in range(_MAX_TRIALS):
                if not unsolved.any():
                    break
                slope = (weights * self._law.slope(p + shift, data, secant)).sum(axis=0)
                newton = shift - excess / (slope + conductance)
                least = np.maximum(np.abs(near), floor)
                geometric = np.sign(far) * np.sqrt(least) * np.sqrt(np.abs(far))
                middle = np.where(np.abs(far) > 4 * least, geometric, (near + far) / 2)
                is_bracketed = (newton - near) * (far - newton) >= 0
                takes_newton = is_bracketed & (np.abs(excess) < 0.2 * last)
                shift = np.where(unsolved, np.where(takes_newton, newton, middle), shift)
                last = np.where(takes_newton, np.abs(excess), np.inf)
                outflow = (weights * self._law.value(p + shift, data)).sum(axis=0)
                excess = outflow - flux + conductance * shift
                is_before_root = excess * first > 0
                near = np.where(is_before_root, shift, near)
                far = np.where(is_before_root, far, shift)
                size = np.minimum(np.abs(first), np.abs(flux) + conductance * np.abs(shift))
                unsolved &= ~(np.abs(excess) <= 0.02 * size)
        return np.where(np.isfinite(excess), shift, near)

    def pull_back(self, values: base.Values, point: Point, slopes: Slopes) -> list[Weighted]:
        weights = by_integrals(self._facets, slopes.outflow[values.slots])
        return [Weighted(self._law.graphs, [weights], {"p": self._pressures(point)})]

    def _pressures(self, point: Point) -> np.ndarray:
        slots = self._place.slots
        return self._facets.basis @ (point.high[slots] + point.low[slots]).T

    def _tangent(
        self, values: base.Values, p: np.ndarray, shift: Any, secant: float, width: int
    ) -> base.Contribution:
        """The law's tangent at p [point, facet], evaluated at `p - shift`.

        An infinite slope gives way to that of a secant of half-width `secant`.
        """
        (data, weights), facets, law = values.parameters, self._facets, self._law
        slots, columns = self._place.slots, self._place.columns
        outflux, slope = law.value(p, data), law.slope(p, data, secant)
        undefined = "Define it for all pressures, as by sign(p) * sqrt(abs(p))"
        self._check(p, ~np.isfinite(outflux), "is NaN or infinite", undefined)
        falls = (slope < 0) & (slope * np.abs(p) <= -1e-10 * np.abs(outflux) * (p != 0))
        self._check(p, falls, "falls as p rises", "Check its sign: outflow is positive")
        slope = np.maximum(slope, 0)
        blocks = np.einsum("qf,qi,qj->fij", weights * slope, facets.basis, facets.basis)
        noise = law.rise(p, data, 2 * EPSILON * np.abs(p)) + EPSILON * np.abs(outflux)
        sums = np.zeros((*slots.shape, SUMS))
        sums[..., RESIDUAL] = facets.moments(weights * (outflux - slope * shift))
        sums[..., NOISE] = np.abs(facets.moments(weights * noise))
        sums[..., DIAGONAL] = np.einsum("fii->fi", blocks)
        matrices, each = np.zeros((len(slots), width, width)), np.arange(len(slots))
        matrices[each[:, None, None], columns[:, :, None], columns[:, None]] = blocks
        return base.Contribution(slots, sums, facets.cells, matrices)

    def _check(self, p: np.ndarray, is_bad: np.ndarray, fault: str, remedy: str) -> None:
        if is_bad.any():
            (point, i), facets = np.argwhere(is_bad)[0], self._facets
            where = facets.grid.near_facet(
                facets.grid.cell_facets[facets.cells[i], facets.sides[i]]
            )
            raise ConvergenceError(
                f"{self._law.name} {fault} at the facet at {where}, where p was about "
                f"{p[point, i]:.6g}. {remedy}."
            )
