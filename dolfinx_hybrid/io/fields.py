"""What the writers show of a solution or a gas flow."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import ufl
from dolfinx import fem


class SolutionLike(Protocol):
    """What is read of a `Solution`."""

    @property
    def u(self) -> fem.Function: ...  # noqa: D102
    @property
    def p(self) -> fem.Function: ...  # noqa: D102


class GasFlowLike(Protocol):
    """What is read of a `GasFlow`."""

    @property
    def mass_flux(self) -> fem.Function: ...  # noqa: D102
    @property
    def pressure(self) -> fem.Function: ...  # noqa: D102


type Flow = SolutionLike | GasFlowLike
type Fields = Mapping[str, fem.Function | ufl.core.expr.Expr]


class State(NamedTuple):
    """The current pressure and flux of a flow."""

    pressure: fem.Function
    flux: fem.Function
    is_gas: bool


def get_state(flow: Any) -> State:
    """Read the pressure and flux under whichever names the flow has for them."""
    if hasattr(flow, "mass_flux"):
        return State(flow.pressure, flow.mass_flux, is_gas=True)
    if hasattr(flow, "u") and hasattr(flow, "p"):
        return State(flow.p, flow.u, is_gas=False)
    raise TypeError(
        f"Expected a Solution, as problem.solve() returns, or a GasFlow, not {type(flow).__name__}."
    )


def check_fields(fields: Fields | None, mesh: Any) -> dict[str, Any]:
    """The user's extra fields, once they are known to be UFL on this mesh."""
    if not isinstance(fields, Mapping | None):
        raise TypeError('`fields` maps names to Functions, as in fields={"permeability": k}.')
    for name, field in (fields or {}).items():
        if not isinstance(field, ufl.core.expr.Expr):
            raise TypeError(
                f"Field {name!r} must be a Function or UFL expression, not {type(field).__name__}."
            )
        if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
            raise ValueError(
                f"Field {name!r} is on another mesh: interpolate it onto the solution's first."
            )
    return dict(fields or {})


def interpolate(field: Any, target: fem.Function) -> None:
    """Set the target to a Function or UFL expression. Collective."""
    space = target.function_space
    # DOLFINx interpolates a flux on a surface only by way of an Expression.
    is_surface = space.mesh.geometry.dim > space.mesh.topology.dim
    if is_surface or not isinstance(field, fem.Function):
        field = fem.Expression(field, space.element.interpolation_points, comm=space.mesh.comm)
    target.interpolate(field)
    target.x.scatter_forward()
