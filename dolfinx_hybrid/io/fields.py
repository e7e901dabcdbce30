"""What the writers and pictures show of a flow."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients

from dolfinx_hybrid.kernels.compiler import Compiler


class SolutionLike(Protocol):
    """What is read of a `Solution`."""

    @property
    def u(self) -> fem.Function: ...  # noqa: D102
    @property
    def p(self) -> fem.Function: ...  # noqa: D102


class TransientLike(Protocol):
    """What is read of a `Transient`."""

    @property
    def flux(self) -> fem.Function: ...  # noqa: D102
    @property
    def pressure(self) -> fem.Function: ...  # noqa: D102


class GasFlowLike(Protocol):
    """What is read of a `GasFlow`."""

    @property
    def mass_flux(self) -> fem.Function: ...  # noqa: D102
    @property
    def pressure(self) -> fem.Function: ...  # noqa: D102


type Flow = SolutionLike | TransientLike | GasFlowLike
type Fields = Mapping[str, fem.Function | ufl.core.expr.Expr]


class State(NamedTuple):
    """The current pressure and flux of a flow, and a compiler with the flow's options."""

    pressure: fem.Function
    flux: fem.Function
    is_gas: bool
    compiler: Compiler

    @property
    def is_lowest_order(self) -> bool:
        """Whether one pressure and one flux to a cell are enough to show it."""
        return is_constant_in_cells(self.pressure) and highest_degree([self.flux]) <= 1


def get_state(flow: Any) -> State:
    """Read the pressure and flux under whichever names the flow has for them."""
    for pressure, flux in [("pressure", "mass_flux"), ("pressure", "flux"), ("p", "u")]:
        if hasattr(flow, flux) and hasattr(flow, pressure):
            p, u = getattr(flow, pressure), getattr(flow, flux)
            compiler = Compiler(p.function_space.mesh.comm, getattr(flow, "jit_options", None))
            return State(p, u, flux == "mass_flux", compiler)
    raise TypeError(
        "Expected a Solution, as problem.solve() returns, a Transient or a GasFlow, "
        f"not {type(flow).__name__}."
    )


def check_fields(fields: Fields | None, mesh: Any) -> dict[str, Any]:
    """The user's extra fields, once they are known to be UFL with values all over this mesh."""
    if not isinstance(fields, Mapping | None):
        raise TypeError('`fields` maps names to Functions, as in fields={"permeability": k}.')
    for name, field in (fields or {}).items():
        if not isinstance(name, str):
            raise TypeError(f"The name of a field must be a string, not {name!r}.")
        if not isinstance(field, ufl.core.expr.Expr):
            raise TypeError(
                f"Field {name!r} must be a Function or UFL expression, not {type(field).__name__}."
            )
        functions = extract_coefficients(field)
        if not all(isinstance(function, fem.Function) for function in functions):
            raise TypeError(f"Field {name!r} holds a bare UFL symbol. Use a fem.Function.")
        if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
            raise ValueError(
                f"Field {name!r} is on another mesh: interpolate it onto the solution's first."
            )
        if any(function.ufl_element().is_quadrature for function in functions):
            raise ValueError(
                f"Field {name!r} has values at quadrature points only: project it onto a DG space."
            )
    return dict(fields or {})


def is_constant_in_cells(field: Any) -> bool:
    """Whether UFL gives the field the polynomial degree zero."""
    return estimate_total_polynomial_degree(field) == 0


def highest_degree(fields: Iterable[Any]) -> int:
    """The least degree of Lagrange element that spans each Function in these fields."""
    functions = [function for field in fields for function in extract_coefficients(field)]
    return max((function.ufl_element().embedded_superdegree for function in functions), default=0)
