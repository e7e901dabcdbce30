"""The current values of a problem's coefficients, source and boundary data."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.conditions.base import NOWHERE, Values
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.graph import Node
from dolfinx_hybrid.kernels.lowering import as_expression
from dolfinx_hybrid.mesh.coefficients import Coefficients, lower_scalar, require_finite


class Limits(NamedTuple):
    """The owned unknowns that have a limit, and their `conditions.base.Values`."""

    dofs: np.ndarray
    outflow: np.ndarray
    limit: np.ndarray
    beyond: np.ndarray


@dataclass(frozen=True)
class Data:
    """What one solve reads. Arrays over cells are padded.

    Attributes:
        weights: [point, cell], of the quadrature rule.
        basis: [point, pressure], the pressure functions there.
        sizes, orientation: Each cell's area or volume, and the sign of its Jacobian.
        volumes: The sizes, times the thickness if there is one.
        parameters: The values of the law's parameters.
        source: [pressure, cell], f tested with the pressure basis.
        conditions: The values of each term.
        prescribed: The prescribed multipliers.
        load: The prescribed outflow at each of `Numbering.boundary_dofs` that has no limit.
    """

    weights: np.ndarray
    basis: np.ndarray
    sizes: np.ndarray
    orientation: np.ndarray
    volumes: np.ndarray
    parameters: dict[Node, Any]
    source: np.ndarray
    conditions: tuple[Values, ...]
    prescribed: np.ndarray
    load: np.ndarray
    limits: Limits

    def parameters_in(self, cells: Any) -> dict[Node, Any]:
        """The law's parameters in some of the cells."""
        return {node: v[..., cells] if np.ndim(v) else v for node, v in self.parameters.items()}

    def integrate(self, values: Any) -> np.ndarray:
        """Each cell's integral of a number, or of values over cells or over [point, cell]."""
        with np.errstate(all="ignore"):
            if np.ndim(values) < 2:
                return self.sizes * values
            return np.einsum("qc,qc->c", self.weights, values)

    def moments(self, values: Any) -> np.ndarray:
        """[pressure, cell], the integrals of such values times the pressure basis."""
        if self.basis.shape[1] == 1:
            return self.integrate(values)[None]
        with np.errstate(all="ignore"):
            return self.basis.T @ (self.weights * values)

    def project(self, values: Any) -> np.ndarray:
        """[pressure, cell], the pressures that are nearest to such values in L2."""
        count = self.basis.shape[1]
        if np.ndim(values) < 2:
            return np.broadcast_to(values, (count, len(self.sizes)))
        if count == 1:
            return self.moments(values) / self.sizes
        masses = np.tensordot(self.weights, self.basis[:, :, None] * self.basis[:, None], (0, 0))
        return (
            values[0] + np.linalg.solve(masses, self.moments(values - values[0]).T[..., None]).T[0]
        )

    def at_points(self, pressures: np.ndarray) -> np.ndarray:
        """From [pressure, cell] to values over cells or over [point, cell]. Constants are exact."""
        if len(pressures) == 1:
            return pressures[0]
        with np.errstate(all="ignore"):
            return pressures[0] + self.basis @ (pressures - pressures[0])


class DataReader:
    """Compiles what reading the data needs, once. Construction and `read` are collective."""

    def __init__(self, discretisation: Discretisation, f: Any) -> None:
        self._discretisation = d = discretisation
        self._parameters = Coefficients(
            d.grid, d.law.parameters, d.tables.points, d.compiler, "G or R"
        )
        self.f = 0 if f is None else f
        if d.thickness:
            self.f = d.thickness.value * as_expression(self.f, (), "f")
        self.source = self.evaluator(self.f, "f")

    def evaluator(self, value: Any, name: str, points: np.ndarray | None = None) -> Coefficients:
        """Of a scalar, by default at the quadrature points. Collective."""
        d = self._discretisation
        points = d.tables.points if points is None else points
        return Coefficients(d.grid, [lower_scalar(value, name)], points, d.compiler, name)

    def read(self) -> Data:
        """Evaluate everything, and refuse what is not finite."""
        d, grid = self._discretisation, self._discretisation.grid
        thickness = d.thickness.read() if d.thickness else None  # first, as G's parameters need it
        with on_all_ranks(grid.comm):
            weights, signs = d.kernel.measure(grid.num_cells, grid.mesh.geometry.x, grid.cell_nodes)
            if not (weights > 0).all():
                self._refuse_geometry(weights)
            parameters = dict(zip(d.law.parameters, self._parameters(grid.cells), strict=True))
            (f,) = self.source(grid.cells)
            require_finite(grid, f, grid.cells, "f")
        conditions, sizes = tuple(term.read() for term in d.terms), weights.sum(axis=0)
        gathered = (*self._prescribed_and_load(conditions), self._limits(conditions))
        data = Data(
            weights,
            d.tables.pressure_basis,
            sizes,
            signs,
            sizes,
            parameters,
            sizes,
            conditions,
            *gathered,
        )
        volumes = sizes if d.thickness is None else data.integrate(thickness)
        return replace(data, source=data.moments(f), volumes=volumes)

    def _refuse_geometry(self, weights: np.ndarray) -> None:
        d = self._discretisation
        # Some of Basix's rules have negative weights of their own.
        bad = ~(weights * np.sign(d.tables.weights)[:, None] > 0).all(axis=0)
        if bad.any():
            raise ValueError(
                f"The cell at {d.grid.near_cell(int(np.argmax(bad)))} is flat, folded over or "
                "has NaN coordinates. Mend the mesh, or the order of that cell's nodes."
            )

    def _prescribed_and_load(self, conditions: tuple[Values, ...]) -> tuple[np.ndarray, np.ndarray]:
        numbering = self._discretisation.numbering
        by_slot = np.zeros(numbering.size)
        for values in conditions:
            if values.pressure is not None:
                by_slot[values.slots] = values.pressure
            elif values.outflow is not None and values.limit is None:
                by_slot[values.slots] = values.outflow
        numbering.exchange.gather(by_slot)
        return by_slot[numbering.prescribed].copy(), by_slot[numbering.boundary_dofs]

    def _limits(self, conditions: tuple[Values, ...]) -> Limits:
        numbering = self._discretisation.numbering
        if not any(term.has_limits for term in self._discretisation.terms):
            return Limits(NOWHERE, *np.zeros((3, 0)))
        table = np.zeros((numbering.size, 4))
        for values in (values for values in conditions if values.limit is not None):
            for column, value in enumerate((1, values.outflow, values.limit, values.beyond)):
                table[values.slots, column] = value
        numbering.exchange.gather(table)
        dofs = numbering.boundary_dofs[table[numbering.boundary_dofs, 0] > 0]
        return Limits(dofs, *table[dofs, 1:].T)
