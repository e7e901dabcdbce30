"""How far a piece's sources and boundary fluxes may fail to balance, though the exact data do."""

from functools import cached_property

import numpy as np

from dolfinx_hybrid.condensation.data import Data, DataReader
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.boundary import Facets, FacetValue
from dolfinx_hybrid.mesh.coefficients import Coefficients, is_cellwise
from dolfinx_hybrid.mesh.geometry import quadrature_weights


class DiscretisationError:
    """Compares with a finer quadrature rule, compiled at first need. Calls are collective."""

    def __init__(self, discretisation: Discretisation, reader: DataReader) -> None:
        self._discretisation, self._reader = discretisation, reader
        self._loads = [term.load for term in discretisation.terms if term.load is not None]

    def __call__(self, data: Data) -> np.ndarray:
        """For each piece."""
        d, source = self._discretisation, self._reader.source
        functions = source.functions + [f for v in self._loads for f in v.coefficients.functions]
        (f,), error = source(d.grid.cells), np.zeros(d.pieces.count)
        if not any(function.ufl_element().is_quadrature for function in functions):
            error += 2 * self._quadrature_error(data.integrate(f))
        if d.law.dim > d.tables.dim or not all(map(is_cellwise, functions)):
            # What interpolating f, or a surface, may cost: its variance in cells over its size.
            variance = d.pieces.sum_cells(data.integrate((f - data.integrate(f) / data.sizes) ** 2))
            mean_square = d.pieces.sum_cells(data.integrate(f**2)) / d.pieces.sum_cells(data.sizes)
            error += 2 * variance / np.sqrt(np.maximum(mean_square, 1e-300))
        return error

    def _quadrature_error(self, sources: np.ndarray) -> np.ndarray:
        d, (tables, source, loads) = self._discretisation, self._finer
        weights = quadrature_weights(d.grid, tables.points, tables.weights, d.grid.cells)
        errors = np.abs((weights * source(d.grid.cells)[0]).sum(axis=0) - sources)
        for coarse, fine in zip(self._loads, loads, strict=True):
            change = fine.integrals().sum(axis=1) - coarse.integrals().sum(axis=1)
            np.add.at(errors, coarse.facets.cells, np.abs(change))
        return d.pieces.sum_cells(errors)

    @cached_property
    def _finer(self) -> tuple[Tables, Coefficients, list[FacetValue]]:
        d = self._discretisation
        tables = Tables(d.tables.coordinate_element, d.tables.quadrature_degree + 5)
        loads = [
            FacetValue(
                Facets(d.grid, tables, load.facets.indices), load.value, d.compiler, load.name
            )
            for load in self._loads
        ]
        return tables, self._reader.evaluator(self._reader.f, "f", tables.points), loads
