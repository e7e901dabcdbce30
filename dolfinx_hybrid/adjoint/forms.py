"""Functionals that are UFL forms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import ffcx.analysis
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.events import warn
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.kernels.overflow import FiniteSlopes
from dolfinx_hybrid.mesh.exchange import anywhere, reduced


class FormFunctional:
    """Compiles each derivative of a form on first use. All methods are collective.

    Args:
        form: Of rank zero.
        fields: The solution's Functions.
        pressure: The Function that shows the pressure, if that is not `fields.p`.
        slopes: Then gives the slope of each of its values by that of `fields.p`.

    Attributes:
        unknowns: The solution's Functions that it holds.
        data: Its other Functions, and its Constants.
    """

    def __init__(
        self, form: ufl.Form, fields: Fields, pressure: Any = None, slopes: Any = None
    ) -> None:
        if form.arguments():
            raise ValueError("The functional must hold no TestFunction or TrialFunction.")
        self._fields, self._given, self._slopes = fields, form, slopes
        functions, mesh = form.coefficients(), fields.grid.mesh
        self._transposes: dict[Any, Callable[[Seed, np.ndarray], None]] = {
            fields.u: self._by_flux,
            fields.p if pressure is None else pressure: self._by_pressure,
        }
        self._maps = []
        if any(function.function_space.mesh is not mesh for function in functions):
            self._transposes[fields.multiplier()] = self._by_multiplier
            self._maps = [fields.spaces.entity_map]
        self.unknowns = [function for function in functions if function in self._transposes]
        self.data = [x for x in (*functions, *form.constants()) if x not in self._transposes]
        for kind in filter(None, map(_derived_kind, functions)):
            warn(
                f"The functional holds a {kind}, which counts as fixed data. Use the solution's "
                "own Functions, or pressure_at. If it is a measurement, rename it."
            )
        self._compiled: dict[Any, Any] = {}

    @cached_property
    def _form(self) -> ufl.Form:
        """With the quadrature that FFCx chooses for it, which its derivatives must keep."""
        groups: dict[tuple, list[ufl.Integral]] = {}
        for term in self._given.integrals():
            place = term.ufl_domain(), term.integral_type(), term.subdomain_id()
            groups.setdefault((*place, repr(term.metadata())), []).append(term)
        terms = []
        for group in groups.values():
            analysis = ffcx.analysis.analyze_ufl_objects([ufl.Form(group)], np.float64)
            for data in analysis.form_data[0].integral_data[:1]:
                rule = data.integrals[0].metadata()
                degree = {key: rule[key] for key in rule if key == "quadrature_degree"}
                terms += [term.reconstruct(metadata=term.metadata() | degree) for term in group]
        return map_integrands(FiniteSlopes(), ufl.Form(terms))

    def _compile(self, key: Any, make: Callable[[], ufl.Form]) -> fem.Form | None:
        if key not in self._compiled:
            form, compiler = expand_derivatives(make()), self._fields.discretisation.compiler
            self._compiled[key] = None if form.empty() else compiler.form(form, self._maps)
        return self._compiled[key]

    def value(self) -> float:
        """The integral."""
        form = self._compile("value", lambda: self._form)
        return float(reduced(self._fields.grid.comm, fem.assemble_scalar(form) if form else 0))

    def _by_function(self, function: fem.Function) -> la.Vector | None:
        """This rank's share, with its ghosts not yet sent."""
        test = ufl.TestFunction(function.function_space)
        form = self._compile(function, lambda: ufl.derivative(self._form, function, test))
        return form and fem.assemble_vector(form)

    def add_to(self, seed: Seed) -> None:
        """Add the derivatives by the unknowns."""
        for function in self.unknowns:
            if (vector := self._by_function(function)) is not None:
                vector.scatter_reverse(la.InsertMode.add)
                vector.scatter_forward()
                if anywhere(self._fields.grid.comm, ~np.isfinite(vector.array)):
                    raise ValueError(
                        f"The functional's derivative by the {function.name} is NaN or infinite. "
                        "Check its data, and that it has a slope there, as sqrt has none at zero."
                    )
                self._transposes[function](seed, vector.array)

    def add_explicit(self, derivatives: Derivatives) -> None:
        """Add the derivatives by the controls that the form itself holds."""
        for datum in self.data:
            if (index := derivatives.position(datum)) is None:
                continue
            if isinstance(datum, fem.Constant):
                derivatives.sums[index] += self._by_constant(datum)
            elif (vector := self._by_function(datum)) is not None:
                derivatives.sums[index] += vector.array

    def _by_constant(self, constant: fem.Constant) -> np.ndarray:
        """UFL differentiates by a scalar variable, so one form serves each direction in turn."""
        mesh, shape = self._fields.grid.mesh, constant.ufl_shape
        if (constant, "direction") not in self._compiled:
            self._compiled[constant, "direction"] = fem.Constant(mesh, np.zeros(shape))
        direction, slopes = self._compiled[constant, "direction"], np.zeros(shape)

        def make() -> ufl.Form:
            step = ufl.variable(fem.Constant(mesh, 0.0))
            moved = ufl.replace(self._form, {constant: constant + step * direction})
            return ufl.diff(moved, step)

        form = self._compile(constant, make)
        for component in np.ndindex(shape) if form else ():
            direction.value[...] = 0
            direction.value[component] = 1
            slopes[component] = fem.assemble_scalar(form)
        return slopes

    def _by_flux(self, seed: Seed, values: np.ndarray) -> None:
        fields, tables = self._fields, self._fields.tables
        dofs = fields.spaces.flux.dofmap.list[: fields.grid.num_cells]
        seed.cells[: tables.num_fluxes] += tables.to_basix.T @ values[dofs.T] * fields.orientation

    def _by_pressure(self, seed: Seed, values: np.ndarray) -> None:
        fields, values = self._fields, values * self._slopes() if self._slopes else values
        dofs = fields.spaces.pressure.dofmap.list[: fields.grid.num_cells]
        seed.cells[fields.tables.num_fluxes :] += values[dofs.T]

    def _by_multiplier(self, seed: Seed, values: np.ndarray) -> None:
        """The cells at a facet share its derivative."""
        fields, grid = self._fields, self._fields.grid
        (nodes, basis), around = fields.multiplier_map, grid.cell_facets[: grid.num_cells]
        by_node = np.zeros((grid.num_facets, len(basis)))
        by_node.ravel()[nodes] = values[fields.spaces.multiplier.dofmap.list] @ basis
        counts = np.bincount(around.ravel(), minlength=grid.num_facets).astype(float)
        by_node /= np.maximum(grid.facet_exchange.agree(counts), 1)[:, None]
        seed.multipliers[:] += by_node.take(fields.numbering.facet_nodes[: grid.num_cells].T)


def _derived_kind(function: fem.Function) -> str | None:
    """What a Function is, if it has the name that `reconstruction/` gives to one of its space."""
    if function.name == "flux" and function.ufl_element().sobolev_space == ufl.HDiv:
        return "conforming flux"
    return "reconstructed pressure" if function.name == "reconstructed_pressure" else None


class Forms:
    """Keeps the last few forms compiled, as an optimiser asks for the same ones again."""

    def __init__(self, fields: Fields, pressure: Any = None, slopes: Any = None) -> None:
        self._arguments = fields, pressure, slopes
        self._known: list[tuple[ufl.Form, FormFunctional]] = []

    def __getitem__(self, form: ufl.Form) -> FormFunctional:
        for known, functional in self._known:
            if known.equals(form):
                return functional
        self._known = [(form, FormFunctional(form, *self._arguments)), *self._known[:7]]
        return self._known[0][1]
