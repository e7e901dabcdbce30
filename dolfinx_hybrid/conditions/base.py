"""What a kind of condition supplies.

A `Condition` is what the user states. It claims its unknowns, and once they are numbered it makes
a `Term`, which reads its data and adds its share to the residual and the Jacobian.

A *slot* is a place in a rank's array of pressures: an unknown, a ghost of one, a prescribed
multiplier, or a multiplier that follows a well's unknown. The residual of a multiplier is the
outflow that its condition asks for, less the fluxes that arrive from the cells.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dolfinx_hybrid.conditions.derivatives import Graphs, Slopes, Weighted
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.events import warn
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.kernel import Cells, Eliminated, Kernel, Point, Regularisation
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.boundary import Facets, FacetValue
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.mesh.grid import Grid

NOWHERE = np.zeros(0, dtype=np.int32)
type Transform = Callable[[Any], Any]


class Role(enum.IntEnum):
    """What becomes of the multipliers on a condition's facets."""

    FREE = 0  # each stays an unknown
    PRESCRIBED = 1  # none is an unknown, and they fix the pressure level
    SHARED = 2  # the condition has one unknown, which they follow


class Claim(NamedTuple):
    """A condition's unknowns.

    Attributes:
        facets: All local ones, ghosts too.
        cells: The owned cells whose mass balance depends on its shared unknown.
    """

    role: Role
    facets: np.ndarray
    cells: np.ndarray = NOWHERE


class Place(NamedTuple):
    """Where a condition acts, once the unknowns are numbered.

    Attributes:
        index, name: Its position in `bcs`, and what messages call it.
        columns, slots: [facet, multiplier], their numbers in the facet's cell and on the rank.
        unknown: The slot of its shared unknown, or -1 if this rank does not touch one.
        owned_unknown: An array that holds that slot on the one rank that owns it.
        cells: As claimed.
    """

    index: int  # type: ignore[assignment]
    name: str
    facets: Facets
    columns: np.ndarray
    slots: np.ndarray
    unknown: int
    owned_unknown: np.ndarray
    cells: np.ndarray


class Context(NamedTuple):
    """What a term may use of the problem.

    Attributes:
        thickness: UFL, or None.
        is_closed: For each facet, whether it is on the boundary and its flow is prescribed.
    """

    grid: Grid
    tables: Tables
    compiler: Compiler
    law: Law
    kernel: Kernel
    thickness: Any
    is_closed: np.ndarray = NOWHERE

    def pressure(self, place: Place, value: Any, what: str = "value") -> FacetValue:
        """An evaluator of a pressure on the facets. Collective."""
        return FacetValue(place.facets, value, self.compiler, f"The {what} of {place.name}")

    def flux(self, place: Place, value: Any, what: str = "value") -> FacetValue:
        """The same for a flux density, whose integrals are then true totals."""
        name = f"The {what} of {place.name}"
        return FacetValue(place.facets, value, self.compiler, name, self.thickness)


@dataclass(frozen=True)
class Values:
    """A term's data for one solve. Arrays match `slots`.

    Attributes:
        pressure: That of prescribed multipliers.
        outflow: The flow that is prescribed out of unknowns.
        limit, beyond: The pressure at which an unknown gives up its `outflow`, and the outflow
            that it has past that pressure. At the limit it has any outflow between the two.
        parameters: Whatever else the term's own methods need.
    """

    slots: np.ndarray = field(default_factory=lambda: NOWHERE)
    pressure: Any = None
    outflow: Any = None
    limit: Any = None
    beyond: Any = None
    parameters: Any = None


class Offsets(NamedTuple):
    """[facet, multiplier]: how far each lies above the shared unknown, and the slope of that."""

    place: Place
    values: np.ndarray
    slopes: np.ndarray


class Links(NamedTuple):
    """The Jacobian's entries between shared unknowns and the cells that they claimed.

    Attributes:
        columns, rows: [link, column of the cell], in the shared unknown's column and row.
        corners: Between the unknowns of two links in one cell, in the order of `pairs_in_a_cell`.
    """

    columns: np.ndarray
    rows: np.ndarray
    corners: np.ndarray


class Sinks(NamedTuple):
    """The flow out of each claimed cell into its well.

    Attributes:
        rates: For each link.
        bypass: [link, column of the cell], the share of the rate that comes straight from each
            facet. A link's shares are all zero, and its rate is taken off the cell's source, or
            they sum to one (`well/bypass.py`).
    """

    rates: np.ndarray
    bypass: np.ndarray

    @property
    def is_in_cell(self) -> np.ndarray:
        """For each link, whether its rate is taken off the cell's source."""
        return ~self.bypass.any(axis=1)


class Contribution(NamedTuple):
    """A term's share of a linearisation.

    Attributes:
        slots, sums: What to add to the kernel's sums, the residual among them.
        cells, matrices: What to add to these cells' matrices.
        links, sinks: Of a term that claimed cells.
    """

    slots: np.ndarray
    sums: np.ndarray
    cells: np.ndarray
    matrices: np.ndarray
    links: Links | None = None
    sinks: Sinks | None = None


class Term:
    """One or more conditions on one mesh. Construction and `read` are collective.

    Every term has `read`. The other methods serve one need each:

    - `linearise`, for a residual that depends on the unknowns, and `relax` to speed that up;
    - `outflow_at`, for a term that `fixes_level`;
    - `offsets`, for multipliers that follow a shared unknown at a distance;
    - `pull_back` for gradients, with `link_slopes` if the term has claimed cells;
    - `advice`, for a warning.

    Attributes:
        is_linear: Whether its residual is affine in the pressures.
        is_symmetric: Whether it leaves a symmetric Jacobian so.
        has_limits: Whether its `Values` have a `limit`.
        fixes_level: Whether its outflow may rise with the pressure level, as `outflow_at` tells.
        drives_flow: Whether it may drive one at a uniform pressure in some other way.
        load: Its prescribed flux density, whose quadrature error may explain an imbalance.
        graphs: All that `read` evaluates. With None, the problem has no gradient.
    """

    is_linear = is_symmetric = True
    has_limits = fixes_level = drives_flow = False
    load: FacetValue | None = None
    graphs: Sequence[Graphs] | None = None

    def read(self) -> Values:
        """Evaluate and check its data."""
        raise NotImplementedError

    def offsets(self, values: Values, point: Point) -> Offsets | None:
        """For the role SHARED. None means zero."""
        return None

    def outflow_at(self, values: Values, pressures: np.ndarray) -> tuple[np.ndarray, ...]:
        """If it fixes the level: each facet's outflow at these multipliers, and its slope."""
        raise NotImplementedError

    def linearise(
        self, values: Values, cells: Cells, point: Point, regularisation: Regularisation
    ) -> Contribution | None:
        """What depends on the unknowns, if anything.

        Raises:
            ConvergenceError: Its law fails at this point.
        """
        return None

    def relax(
        self, values: Values, point: Point, cells: Eliminated, regularisation: Regularisation
    ) -> Contribution | None:
        """What stands in for `linearise` while the cells are not exact, given their response."""
        return None

    def link_slopes(
        self, values: Values, point: Point, sinks: np.ndarray, regularisation: Regularisation
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """If it claimed cells: the slopes of each link's cell pressure by its sink and its well."""
        return None

    def pull_back(self, values: Values, point: Point, slopes: Slopes) -> list[Weighted]:
        """The transpose of `read` and `linearise`: a weight for each of `graphs`. Collective."""
        raise NotImplementedError

    def advice(self, cells: Cells, point: Point) -> str | None:
        """A warning about how it was stated, given the first solution. Collective."""
        return None


class Condition:
    """A boundary condition or a well. Its methods are for the solver, and collective.

    Attributes:
        max_degree: The highest degree at which this kind works.
        only_prescribes: Whether its term only reads a pressure or an outflow for each facet, and
            uses neither law nor kernel. `NonconformingProblem` takes no other kind.
    """

    max_degree: ClassVar[int] = 1
    only_prescribes: ClassVar[bool] = False

    def claim(self, grid: Grid, name: str) -> Claim:
        """Its unknowns on this mesh."""
        raise NotImplementedError

    def term(self, place: Place, context: Context) -> Term:
        """Its part of the discrete problem."""
        raise NotImplementedError

    @classmethod
    def terms(cls, bcs: Sequence[tuple[Self, Place]], context: Context) -> list[Term]:
        """The terms of all conditions of this kind. A kind may make one term of them all."""
        return [bc.term(place, context) for bc, place in bcs]

    def points(self) -> np.ndarray:
        """The coordinates that, with its kind and its facets, tell it from another condition."""
        return np.zeros((0, 0))

    def with_weight(self, weight: Transform) -> Self:
        """The same condition with a fluid in its bore for which `grad p = weight(p)` at rest."""
        return self

    def transformed(self, pressure: Transform, inverse: Transform) -> Self:
        """The same condition for the unknown `pressure(p)`. Both maps rise, and act on UFL."""
        return self


def claim_facets(grid: Grid, facets: Any, name: str, boundary_only: bool = False) -> np.ndarray:
    """The facets that any rank names. Collective."""
    named = np.flatnonzero(grid.marked(facets, f"The facets of {name}"))
    with on_all_ranks(grid.comm):
        if boundary_only and (inner := named[~grid.is_exterior[named]]).size:
            raise ValueError(
                f"{name} names the interior facet at {grid.near_facet(inner[0])}. This "
                "condition holds on the boundary only: use locate_entities_boundary."
            )
    if not anywhere(grid.comm, len(named)):
        warn(f"{name} names no facet on any rank, and has no effect.")
    return named


def pairs_in_a_cell(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All i, j with `cells[i] == cells[j]`, by ascending i."""
    order = np.argsort(cells, kind="stable")
    first, last = (np.searchsorted(cells[order], cells, side) for side in ("left", "right"))
    i = np.repeat(np.arange(len(cells)), last - first)
    return i, order[first[i] + np.arange(len(i)) - np.searchsorted(i, i)]
