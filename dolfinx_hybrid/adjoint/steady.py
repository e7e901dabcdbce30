"""The gradient of a functional of one solution."""

from typing import Any

from dolfinx_hybrid.adjoint.arguments import as_controls, as_rtol, check_use, split, warn_if_fixed
from dolfinx_hybrid.adjoint.equations import Adjoint
from dolfinx_hybrid.adjoint.forms import Forms
from dolfinx_hybrid.adjoint.inputs import Copies, Inputs, name_of
from dolfinx_hybrid.adjoint.readings import Readings
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.model import Model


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
            forms = [self._forms[form] for form in given]
            derivatives = adjoint.derivatives(controls)
            check_use(derivatives, len(controls), adjoint.used(derivatives), forms)
            warn_if_fixed(forms, functions, "problem's u, p and multiplier")
            seed = Seed.zero(adjoint.discretisation)
            for function in functions:
                _, add_to = Readings(fields, controls).differentiate(function)
                add_to(seed)
            for form in forms:
                form.add_to(seed)
                form.add_explicit(derivatives)
            assert fields.result.system is not None
            adjoint.add(derivatives, fields.result.system, fields.result, seed, rtol)
            return [derivatives.result(index) for index in range(len(controls))]
