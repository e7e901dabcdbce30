"""The current values of a problem's coefficients, source and boundary data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.conditions import Condition, PressureBC, RateBC
from dolfinx_hybrid.errors import IllPosedError, on_all_ranks
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.graph import Node
from dolfinx_hybrid.kernels.kernel import Kernel
from dolfinx_hybrid.kernels.law import Law
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.boundary import FacetValue
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar, require_finite
from dolfinx_hybrid.mesh.grid import Grid


@dataclass
class Data:
    """What one solve reads. Arrays over cells are padded.

    Attributes:
        weights: [point, cell], of the quadrature rule.
        volumes, orientation: Each cell's size, and the sign of its Jacobian.
        parameters: The values of the law's parameters.
        source: Each cell's integral of f.
        prescribed: The prescribed multipliers.
        load: The prescribed outflow at each of `Numbering.boundary_dofs`.
    """

    weights: np.ndarray
    volumes: np.ndarray
    orientation: np.ndarray
    parameters: dict[Node, Any]
    source: np.ndarray
    prescribed: np.ndarray
    load: np.ndarray

    def integrate(self, values: Any) -> np.ndarray:
        """Each cell's integral of a number, or of values over cells or over [point, cell]."""
        with np.errstate(all="ignore"):
            if np.ndim(values) < 2:
                return self.volumes * values
            return np.einsum("qc,qc->c", self.weights, values)


class DataReader:
    """Compiles what reading the data needs, once. Construction is collective."""

    def __init__(
        self,
        grid: Grid,
        numbering: Numbering,
        tables: Tables,
        compiler: Compiler,
        law: Law,
        f: Any,
        bcs: Sequence[Condition],
    ) -> None:
        self._grid, self._numbering, self.law, self._bcs = grid, numbering, law, bcs
        self.tables, self.compiler = tables, compiler
        self._parameters = Coefficients(grid, law.parameters, tables.points, compiler, "G or R")
        self._f = 0 if f is None else f
        self.source = self.at_points(self._f, "f")
        self.pressures: list[FacetValue] = []
        self.fluxes: list[FacetValue] = []
        self._totals: dict[int, Coefficients] = {}
        for index, bc in enumerate(bcs):
            name = f"The value of bcs[{index}] ({type(bc).__name__})"
            if isinstance(bc, RateBC):
                self._totals[index] = self.at_points(bc.total, name)
                if not self._totals[index].is_uniform:
                    raise ValueError(f"{name} varies in space. A total is a number or Constant.")
            else:
                facets = np.flatnonzero(numbering.tags == index)
                values = self.pressures if isinstance(bc, PressureBC) else self.fluxes
                values.append(FacetValue(grid, tables, compiler, bc.value, facets, name))
        inner = ~grid.is_exterior[numbering.prescribed_entities]
        self._has_inner_pressure = grid.comm.allreduce(int(inner.sum())) > 0

    def at_points(self, value: Any, name: str) -> Coefficients:
        """An evaluator of a scalar at the quadrature points. Collective."""
        roots = [lower_scalar(value, name)]
        return Coefficients(self._grid, roots, self.tables.points, self.compiler, name)

    def with_degree(self, degree: int) -> "DataReader":
        """A reader of the same data by another quadrature rule. Collective."""
        tables = Tables(self.tables.coordinate_element, degree)
        law = Law(self._grid.mesh.ufl_domain(), lambda u, p: u, None)
        bcs = [PressureBC(0, ()) if isinstance(bc, PressureBC) else bc for bc in self._bcs]
        return DataReader(self._grid, self._numbering, tables, self.compiler, law, self._f, bcs)

    def read(self, kernel: Kernel) -> Data:
        """Evaluate everything, and refuse what is not finite. Collective."""
        grid, numbering = self._grid, self._numbering
        with on_all_ranks(grid.comm):
            weights, orientation = kernel.measure(
                grid.num_cells, grid.mesh.geometry.x, grid.cell_nodes
            )
            if not (weights > 0).all():
                self._refuse_geometry(weights)
            parameters = dict(zip(self.law.parameters, self._parameters(grid.cells), strict=True))
            (f,) = self.source(grid.cells)
            require_finite(grid, f, grid.cells, "f")
            means = [value.means() for value in self.pressures]
            load = self._read_load()
        empty = np.empty(0)
        data = Data(weights, weights.sum(axis=0), orientation, parameters, empty, empty, empty)
        data.source = data.integrate(f)
        data.prescribed = self._on_prescribed_facets(means)
        numbering.exchange.gather(load)
        data.load = load[numbering.boundary_dofs]
        return data

    def _refuse_geometry(self, weights: np.ndarray) -> None:
        # Some of Basix's rules have negative weights of their own.
        bad = ~(weights * np.sign(self.tables.weights)[:, None] > 0).all(axis=0)
        if bad.any():
            raise ValueError(
                f"The cell at {self._grid.near_cell(int(np.argmax(bad)))} is flat, folded over or "
                "has NaN coordinates. Mend the mesh, or the order of that cell's nodes."
            )

    def _read_load(self) -> np.ndarray:
        numbering = self._numbering
        load = np.zeros(numbering.size)
        for value in self.fluxes:
            load[numbering.cell_dofs[value.cells, value.sides]] = value.integrals()
        for index, evaluate in self._totals.items():
            (total,) = evaluate(self._grid.cells[:0])
            if not np.isfinite(total):
                raise ValueError(f"The total of bcs[{index}] (RateBC) is NaN or infinite.")
            if total != 0 and index not in numbering.wells:
                raise IllPosedError(f"bcs[{index}] (RateBC) has no facet to carry its total.")
            if numbering.wells.get(index, numbering.size) < numbering.num_owned:
                load[numbering.wells[index]] = total
        return load

    def _on_prescribed_facets(self, means: list[np.ndarray]) -> np.ndarray:
        """An interior facet takes the mean of its two sides, which may be on two ranks."""
        grid, numbering = self._grid, self._numbering
        total = np.zeros((grid.num_facets, 2))
        for value, mean in zip(self.pressures, means, strict=True):
            facets = grid.cell_facets[value.cells, value.sides]
            np.add.at(total, facets, np.column_stack([mean, np.ones_like(mean)]))
        if self._has_inner_pressure:
            grid.facet_exchange.agree(total)
        total = total[numbering.prescribed_entities]
        return total[:, 0] / total[:, 1]
