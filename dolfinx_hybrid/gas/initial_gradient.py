"""How the first state of a gas depends on the user's data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.conditions.derivatives import Graphs
from dolfinx_hybrid.gas.equations import GasEquations
from dolfinx_hybrid.mesh.coefficients import lower_scalar
from dolfinx_hybrid.transient.initial_gradient import InitialGradient, by_projected


class GasInitialGradient(InitialGradient):
    """The transpose of `GasEquations.project`, whose mean of P is weighted by the gas in place."""

    def __init__(self, equations: GasEquations, pressure: Any, inputs: Mapping[str, Any]) -> None:
        super().__init__(equations, pressure)
        least = ufl.max_value(pressure, 1.0)
        weight = inputs["porosity"] * equations.fluid.properties(least, inputs)[0] / least
        self._evaluate = [
            equations.model.reader.evaluator(e, "the rock") for e in (pressure, weight)
        ]
        for expression in (weight, equations.to_unknown(pressure)):
            self.graphs.append(Graphs([lower_scalar(expression, "initial_pressure")]))

    def add(
        self, derivatives: Derivatives, data: Data, pressures: np.ndarray, slopes: np.ndarray
    ) -> None:
        """The porosity's reference pressure is that mean too."""
        equations, (of_pressure, of_weight, of_unknown) = self._equations, self.graphs
        (P,), (weight,) = (evaluate(equations.grid.cells) for evaluate in self._evaluate)
        P, masses = np.broadcast_to(P, data.weights.shape), data.weights * weight
        by_means = derivatives.take_cellwise(equations.references["initial pressure"])
        if len(slopes) == 1:
            by_means += slopes[0] * self.unknown_slope(pressures[0])
        else:
            derivatives.add_in_cells(of_unknown, by_projected(data, slopes))
        by_means /= masses.sum(axis=0)
        rises = (P - P[0]) - (masses * (P - P[0])).sum(axis=0) / masses.sum(axis=0)
        derivatives.add_in_cells(of_pressure, by_means * masses)
        derivatives.add_in_cells(of_weight, by_means * data.weights * rises)
