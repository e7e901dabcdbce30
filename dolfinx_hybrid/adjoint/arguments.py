"""Checks the functional, the controls and the tolerance that a gradient is asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.forms import FormFunctional
from dolfinx_hybrid.adjoint.inputs import name_of
from dolfinx_hybrid.errors import check_rtol
from dolfinx_hybrid.events import warn
from dolfinx_hybrid.kernels.calling import is_law


def as_controls(controls: Any) -> list[Any]:
    """A checked list of them, from one or from several."""
    is_one = isinstance(controls, ufl.core.expr.Expr) or not np.iterable(controls)
    controls = [controls] if is_one else list(controls)
    for index, control in enumerate(controls):
        if not isinstance(control, fem.Constant | fem.Function):
            raise TypeError(
                f"controls[{index}] must be a fem.Constant or a fem.Function, not a "
                f"{type(control).__name__}. Make it one, and state the problem with that."
            )
        if isinstance(control, fem.Function) and len(control.function_space.component()):
            raise ValueError(f"controls[{index}] is a part of a Function. Pass the whole.")
        if any(control is other for other in controls[:index]):
            raise ValueError(f"controls[{index}] is named twice. Name each control once.")
    return controls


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
    """Raise or warn for each of the first `count` controls that is not `used` by the problem."""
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
    if rtol is None:
        return default
    check_rtol(rtol)
    return float(rtol)
