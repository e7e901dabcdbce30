"""The terms of a functional that is summed over times."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_hybrid.adjoint.arguments import split, warn_if_fixed
from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.forms import FormFunctional, Forms
from dolfinx_hybrid.adjoint.inputs import Copies, Inputs
from dolfinx_hybrid.adjoint.readings import AddToSeed, Readings
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.adjoint.tracing import Traced
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.initial_gradient import InitialGradient


class FlowReadings(Readings):
    """Stands in for the flow when a functional is differentiated."""

    def __init__(
        self, equations: Equations, initial: InitialGradient, controls: Sequence[Any], time: float
    ) -> None:
        super().__init__(equations.fields, controls)
        self._equations, self._initial, self.time = equations, initial, time

    def outflow(self, facets: Any) -> Any:
        """As on `Transient`."""
        is_condition = isinstance(facets, Condition)
        return super().outflow(self._equations.own_condition(facets) if is_condition else facets)

    def well_pressure(self, well: Any) -> Any:
        """As on `Transient`."""
        return self._shown([super().well_pressure(self._equations.find_well(well))])[0]

    def pressure_at(self, points: npt.ArrayLike) -> np.ndarray:
        """As on `Transient`."""
        return self._shown(super().pressure_at(points))

    def mean_pressure(self, facets: npt.ArrayLike) -> Any:
        """A flow has none."""
        raise AttributeError("A flow has no mean_pressure. Use well_pressure or pressure_at.")

    def _shown(self, unknowns: Any) -> np.ndarray:
        p = np.array([unknown.value for unknown in unknowns])
        pairs = zip(unknowns, self._equations.shown(p), self._initial.shown_slope(p), strict=True)
        return np.array([Traced(x.tape, value, [(x, slope)]) for x, value, slope in pairs], object)


class Misfit:
    """Evaluates each term when it is added, and differentiates it later. Collective throughout.

    A form is kept with its data as they were. Those that have not changed take no memory.

    Attributes:
        value: The sum so far.
        forms: Those that have been added.
    """

    def __init__(
        self,
        equations: Equations,
        initial: InitialGradient,
        pressure: fem.Function,
        controls: Sequence[Any],
    ) -> None:
        self._equations, self._initial, self._controls = equations, initial, controls
        fields, self.value = equations.fields, 0.0
        self._compiled = Forms(fields, pressure, lambda: initial.shown_slope(fields.p.x.array))
        self.forms: dict[FormFunctional, tuple[Inputs, Copies]] = {}
        self._functions: dict[int, list[AddToSeed]] = {}
        self._forms: dict[int, list[tuple[FormFunctional, Copies]]] = {}

    @property
    def last(self) -> int | None:
        """The last step that has a term; -1 stands for the start."""
        return max(self._functions, default=None)

    def add(self, functional: Any, step: int, time: float) -> float:
        """A term at the end of this step, which the flow now shows. Returns its value."""
        given, functions = split(functional)
        forms = [self._compiled[form] for form in given]
        warn_if_fixed(forms, functions, "flow's flux and pressure")
        readings = (
            FlowReadings(self._equations, self._initial, self._controls, time) for _ in functions
        )
        traced = [
            r.differentiate(function) for r, function in zip(readings, functions, strict=True)
        ]
        value = sum(value for value, _ in traced) + sum(form.value() for form in forms)
        if not np.isfinite(value):
            raise ValueError("The functional is NaN or infinite. Check the measurements.")
        self._functions.setdefault(step, []).extend(add_to for _, add_to in traced)
        for form in forms:
            inputs, earlier = self.forms.get(form, (Inputs(self._equations.grid, form.data), None))
            self.forms[form] = inputs, inputs.copy(earlier)
            self._forms.setdefault(step, []).append((form, self.forms[form][1]))
        self.value += value
        return float(value)

    def seed(self, step: int, derivatives: Derivatives, show: Callable[[], None]) -> Seed:
        """That of the terms at the end of a step. Their use of controls goes to the sums."""
        seed = Seed.zero(self._equations.discretisation)
        for add_to in self._functions.get(step, ()):
            add_to(seed)
        for form, copies in self._forms.get(step, ()):
            inputs = self.forms[form][0]
            with inputs.kept():
                inputs.restore(copies)
                show()
                form.add_to(seed)
                form.add_explicit(derivatives)
        return seed
