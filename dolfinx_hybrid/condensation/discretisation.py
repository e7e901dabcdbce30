"""All of the discrete problem that is fixed when it is stated."""

from collections.abc import Sequence

import numpy as np

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.pieces import Pieces
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.conditions.base import Condition, Context, Role, Term
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.kernel import Kernel
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.mesh.thickness import Thickness


class Discretisation:
    """The mesh, the element, the kernel, the unknowns and the conditions' terms. Collective.

    Attributes:
        places: For each of `bcs`.
        terms: Kind by kind, so not in the order of `bcs`.
        is_linear: Whether law and terms are, apart from limits.
        is_symmetric: False if the Jacobian may be unsymmetric although dG/du is not.
        feels_level: Whether a uniform rise of the pressure may change what a piece takes up.
    """

    def __init__(
        self,
        grid: Grid,
        tables: Tables,
        compiler: Compiler,
        law: Law,
        elimination: Elimination,
        bcs: Sequence[Condition],
        thickness: Thickness | None = None,
    ) -> None:
        self.grid, self.tables, self.compiler, self.law = grid, tables, compiler, law
        self.comm, self.bcs, self.thickness = grid.comm, bcs, thickness
        self.sparse, with_cells = Sparse(compiler), elimination == Elimination.FLUX
        self.numbering = Numbering(grid, self.sparse, tables, bcs, with_cells)
        self.kernel = Kernel(law, elimination, tables, compiler)
        self.pieces = Pieces(grid, self.numbering, self.sparse)
        self.places = [self.numbering.place(index) for index in range(len(bcs))]
        pairs = zip(bcs, self.numbering.claims, strict=True)
        are_fluxes = [bc.only_prescribes and claim.role == Role.FREE for bc, claim in pairs]
        # The last entry is for the facets with no condition, whose tag is -1.
        is_closed = grid.is_exterior & np.array([*are_fluxes, True])[self.numbering.tags]
        depth = thickness and thickness.value
        context = Context(grid, tables, compiler, law, self.kernel, depth, is_closed)
        self.terms: list[Term] = []
        by_kind: dict[type[Condition], list] = {}
        for bc, place in zip(bcs, self.places, strict=True):
            # A subclass belongs to the kind whose terms it inherits, as all wells form one term.
            kind = next(kind for kind in type(bc).__mro__ if {"term", "terms"} & set(vars(kind)))
            by_kind.setdefault(kind, []).append((bc, place))
        for kind, placed in by_kind.items():
            self.terms += kind.terms(placed, context)
        terms = self.terms
        self.is_linear = law.is_linear and all(term.is_linear for term in terms)
        self.is_symmetric = not law.flux_depends_on_p and all(term.is_symmetric for term in terms)
        self.feels_level = law.has_storage or any(t.fixes_level or t.has_limits for t in terms)
