"""The gradient of a functional of one solution."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import ufl

from dolfinx_hybrid.adjoint.controls import Derivatives, as_controls
from dolfinx_hybrid.adjoint.equations import Adjoint
from dolfinx_hybrid.adjoint.forms import FormFunctional, Forms
from dolfinx_hybrid.adjoint.inputs import Copies, Inputs, name_of
from dolfinx_hybrid.adjoint.readings import Readings
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.events import timed, warn
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.kernels.calling import is_law
from dolfinx_hybrid.model import Model


def split(functional: Any) -> tuple[list[ufl.Form], list[Callable[[Any], Any]]]:
    """The forms and the Python functions, from one of them or a list."""
    terms = list(functional) if isinstance(functional, list | tuple) else [functional]
    for term in terms:
        if not is_law(term):
            raise TypeError(
                f"The functional must be a UFL form such as `p**2 * ufl.dx`, a function such as "
                f"`lambda s: s.outflow(facets)`, or a list of those, not a {type(term).__name__}."
            )
    forms = [term for term in terms if isinstance(term, ufl.Form)]
    return forms, [term for term in terms if not isinstance(term, ufl.Form)]


def check_use(
    derivatives: Derivatives, count: int, used: set[int], forms: Sequence[FormFunctional]
) -> None:
    """Object to each of the first `count` controls that is not `used` by the problem."""
    in_forms = {derivatives.position(datum) for form in forms for datum in form.data}
    for index in sorted(set(range(count)) - used):
        fault = (
            f"The problem does not use controls[{index}] ({name_of(derivatives.controls[index])})"
        )
        if index not in in_forms:
            raise ValueError(
                f"{fault}, or only to switch a conditional. Pass the very Constant or Function "
                "that its laws and data hold, not one that those were interpolated or copied from."
            )
        warn(f"{fault}. Its derivative is that of the functional alone.")


def warn_if_fixed(forms: Sequence[FormFunctional], functions: Sequence[Any], fields: str) -> None:
    """Warn if the solution does not enter a functional."""
    if not functions and not any(form.unknowns for form in forms):
        warn(
            f"The functional holds none of this {fields}, so the solution does not enter its "
            "gradient. A copy of them is stale, and counts as fixed data."
        )


def as_rtol(rtol: Any, default: float) -> float:
    """The adjoint's tolerance, checked."""
    if rtol is not None and not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
        raise ValueError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
    return default if rtol is None else float(rtol)


class SteadyGradient:
    """Differentiates the result that `fields` shows.

    Attributes:
        inputs: Their copies tell whether that result is still the solution.
    """

    def __init__(self, model: Model, fields: Fields) -> None:
        self._adjoint, self._fields, self._forms = Adjoint(model), fields, Forms(fields)
        self.inputs = Inputs(fields.grid, [*self._adjoint.data, fields.grid.mesh])

    def __call__(
        self, functional: Any, controls: Any, solved_for: Copies | None, rtol: float | None
    ) -> list[Any]:
        """See `HybridProblem.gradient`. Collective."""
        adjoint, fields, controls = self._adjoint, self._fields, as_controls(controls)
        rtol = as_rtol(rtol, adjoint.model.solver.newton.snes.rtol)
        given, functions = split(functional)
        if solved_for is None:
            raise ValueError("The problem has no solution to differentiate yet. Call solve first.")
        if changed := self.inputs.changed(solved_for):
            raise ValueError(
                f"The solution is stale: {name_of(changed[0])} has changed since the last solve "
                "that succeeded. Call solve again before gradient."
            )
        with timed("Gradient"):
            forms, derivatives = (
                [self._forms[form] for form in given],
                adjoint.derivatives(controls),
            )
            check_use(derivatives, len(controls), adjoint.used(derivatives), forms)
            warn_if_fixed(forms, functions, "problem's u, p and multiplier")
            seed = Seed.zero(adjoint.discretisation)
            for function in functions:
                Readings(fields, controls).differentiate(function)[1](seed)
            for form in forms:
                form.add_to(seed)
                form.add_explicit(derivatives)
            assert fields.result.system is not None
            adjoint.add(derivatives, fields.result.system, fields.result, seed, rtol)
            return [derivatives.result(index) for index in range(len(controls))]
