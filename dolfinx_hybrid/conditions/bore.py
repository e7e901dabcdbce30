"""The weight of the fluid in a meshed bore."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_hybrid.conditions import base
from dolfinx_hybrid.kernels.kernel import Cells, Point
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.mesh.boundary import Facets
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.geometry import extent


class FluidColumn(NamedTuple):
    """Fluid at rest in the bore, as an offset from the facets' centroid."""

    weight: base.Transform

    def offset(self, facets: Facets) -> base.Transform:
        """Integrates `grad p = weight(p)` by one Runge-Kutta step of third order. Collective."""
        weights, mesh = facets.weights(), facets.grid.mesh
        moments = np.einsum("qf,qfk->k", weights, facets.points())
        area, *moments = reduced(facets.grid.comm, [weights.sum(), *moments])
        x = ufl.SpatialCoordinate(mesh)
        distance = x - ufl.as_vector([float(moment / (area or 1)) for moment in moments])
        # A weight that varies in space, as with temperature, is taken halfway.
        sample, halfway = ufl.dot(self.weight(1.0), self.weight(1.0)), 1
        if extract_coefficients(sample) or extract_type(sample, ufl.SpatialCoordinate):
            halfway -= ufl.dot(ufl.grad(sample), distance) / (4 * sample + 1e-300)

        def rise(p: Any) -> Any:
            return halfway * ufl.dot(self.weight(p), distance)

        def integrated(p: Any) -> Any:
            first, second = rise(p), rise(p + rise(p) / 2)
            return (first + 4 * second + rise(p - first + 2 * second)) / 6

        return integrated


def head_across(facets: Facets, law: Law, cells: Cells, point: Point) -> float:
    """The range over these facets of the pressure that balances G's mean body force. Collective.

    It is zero if round-off explains it.
    """
    comm = facets.grid.comm
    own = [v[..., facets.cells] if np.ndim(v) else v for v in cells.parameters]
    parameters = dict(zip(law.parameters, own, strict=True))
    at_rest = law.at_rest(point.cells[-1, facets.cells], parameters)
    zeros = np.zeros(len(facets.cells))
    force = [np.atleast_2d(part + zeros).mean(axis=0).sum() for part in at_rest]
    *force, count = reduced(comm, [*np.nan_to_num(force), len(facets.cells)])
    if not np.any(force):
        return 0.0
    heads = facets.project(facets.points() @ force / count)
    head = reduced(comm, [v.max(initial=-np.inf) for v in (-heads, heads)], MPI.MAX).sum()
    round_off = 1e-7 * extent(facets.grid).max() * np.linalg.norm(force) / count
    return float(head) if head > round_off else 0.0
