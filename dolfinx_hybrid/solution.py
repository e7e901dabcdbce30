"""What a solve gives back."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_hybrid.condensation.numbering import NO_CONDITION
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.conditions.well import Inflow, Well, Wells
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.mesh.exchange import reduced


class Solution:
    """The result of `HybridProblem.solve`.

    Its Functions are the problem's own, and its methods read the problem's last good solution:
    a later solve updates both. Copy a Function to keep it.

    Attributes:
        u: The flux, in broken RT of the problem's degree k.
        p: The pressure, in DG of degree k - 1.
        newton_iterations: How many global linear systems this solve took.
        linear_iterations: How many Krylov iterations they took in all.
    """

    def __init__(self, fields: Fields, newton_iterations: int, linear_iterations: int) -> None:
        self._fields = fields
        self.u, self.p = fields.u, fields.p
        self.newton_iterations, self.linear_iterations = newton_iterations, linear_iterations

    @property
    def jit_options(self) -> dict[str, Any]:
        """The problem's, which the writers use for UFL fields."""
        return dict(self._fields.discretisation.compiler.options)

    @property
    def multiplier(self) -> fem.Function:
        """The facets' pressure, in DG of degree k - 1 on their submesh. First use is collective."""
        return self._fields.multiplier()

    def outflow(self, facets: npt.ArrayLike | Condition) -> float:
        """The total flow out of the domain through these facets, or one of `bcs`. Collective.

        Raises:
            ValueError: One is an interior facet with no condition, so has no outward side.
        """
        if isinstance(facets, Condition):
            return float(self._fields.result.outflows[self._fields.index_of(facets)])
        grid = self._fields.grid
        facets = np.flatnonzero(grid.marked(facets, "facets"))
        with on_all_ranks(grid.comm):
            free = self._fields.numbering.tags[facets] == NO_CONDITION
            if (inner := facets[free & ~grid.is_exterior[facets]]).size:
                raise ValueError(
                    f"Nothing leaves the domain through the interior facet at "
                    f"{grid.near_facet(inner[0])}. For the flow across a section, integrate "
                    "solution.u against a normal of your choice with ufl.dS."
                )
        cells, sides = grid.sides(facets)
        return float(reduced(grid.comm, self._fields.outflows[sides, cells].sum()))

    def mean_pressure(self, facets: npt.ArrayLike) -> float:
        """The mean pressure over these facets, such as those of a `RateBC`. Collective."""
        fields, sides = self._fields, self._fields.facets(facets)
        areas = sides.moments(fields.true_areas(sides))
        total, area = reduced(
            fields.grid.comm, [(areas * fields.multipliers_on(sides)).sum(), areas.sum()]
        )
        if area == 0:
            raise ValueError("mean_pressure needs a facet, but no rank names one.")
        return float(total / area)

    def well_pressure(self, well: Condition) -> float:
        """The pressure of a well among `bcs`."""
        pressure = float(self._fields.result.well_pressures[self._fields.index_of(well)])
        if np.isnan(pressure):
            raise ValueError(
                f"This {type(well).__name__} has no pressure of its own: it is no well, or names "
                "no facet. For the mean over facets, use mean_pressure."
            )
        return pressure

    def perforations(self, well: Condition) -> Inflow:
        """Each cell that a `Well` runs through, in order from its first point. Collective.

        Returns:
            `points` [perforation, axis], `lengths` and `rates`, the same on all ranks.
        """
        index = self._fields.index_of(well)
        if not isinstance(well, Well):
            raise TypeError(f"Only a Well has perforations, and not a {type(well).__name__}.")
        (term,) = (term for term in self._fields.discretisation.terms if isinstance(term, Wells))
        return term.inflow(index, self._fields.result.sinks.rates)

    def pressure_at(self, points: npt.ArrayLike) -> np.ndarray:
        """The reconstructed pressure at points [point, axis], the same on all ranks. Collective.

        A point on a facet or a vertex gets the mean of the cells around it.

        Raises:
            ValueError: A point is outside the mesh.
        """
        fields, found = self._fields, self._fields.locator.locate(points)
        weights = fields.pressure_reconstruction.weights(found.cells, found.reference)
        return fields.pressures_at(found, *weights)

    def mass_defect(self) -> float:
        """The largest `|int R + outflow - int f|` of any cell. Collective."""
        fields = self._fields
        supply = fields.result.supply(fields.discretisation)[: fields.grid.num_cells]
        defects = np.abs(fields.outflows.sum(axis=0) - supply)
        return float(reduced(self._fields.grid.comm, defects.max(initial=0.0), MPI.MAX))

    def reconstruct_pressure(self) -> fem.Function:
        """A pressure psi that converges one order faster than `p`, as a new Function. Collective.

        At degree 1 its mean over each cell is `p`, and over each facet (the reference facet, if
        that is curved or no parallelogram) the multiplier. On triangles and tetrahedra it is in
        Crouzeix-Raviart plus bubbles; on other cells it is quadratic along each axis of the cell.

        At a higher degree k it is in DG of degree k. On the reference cell its projection onto
        degree k - 1 is `p`, and the rest fits the multipliers by least squares.

        All calls give Functions of one space.
        """
        return self._fields.reconstruct_pressure()

    def conforming_flux(self) -> fem.Function:
        """The flux as a new Function in DOLFINx's `("RT", k)`. Collective.

        An interior facet takes the mean of its two sides, which agree to `rtol`, and a closed
        one exactly zero. All calls give Functions of one space.

        Raises:
            ValueError: That space cannot hold the flux: a condition acts on interior facets, or
                the mesh is a surface that branches, or whose cells face opposite ways.
        """
        fields = self._fields
        return fields.flux_reconstruction(fields.u, fields.orientation)

    def __repr__(self) -> str:
        mesh = self._fields.grid.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        return (
            f"Solution({cells:,} {mesh.topology.cell_name()} cells, "
            f"{self.newton_iterations} Newton steps, {self.linear_iterations} linear iterations)"
        )
