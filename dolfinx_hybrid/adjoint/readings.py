"""Functionals that are Python functions of outflows and of pressures at wells and gauges."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.adjoint.inputs import values_of
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.adjoint.tracing import Tape, Traced
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.conditions.derivatives import Graphs, Weighted
from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.fields import Fields
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solution import Solution

type Transpose = Callable[[Seed, np.ndarray], None]
type AddToSeed = Callable[[Seed], None]


class Readings:
    """Stands in for the `Solution` when a functional is differentiated. Collective throughout.

    Each reading is linear in the unknowns, and comes with its transpose.
    """

    def __init__(self, fields: Fields, controls: Sequence[Any]) -> None:
        self._controls, self._values = controls, [values_of(c).copy() for c in controls]
        self._fields, self._solution = fields, Solution(fields, 0, 0)
        self._tape: Tape = []
        self._taken: list[tuple[np.ndarray, Transpose]] = []

    def __getattr__(self, name: str) -> Any:
        offered = ", ".join(n for n in dir(self) if n[0] != "_" and n != "differentiate")
        raise AttributeError(
            f"A functional that is a Python function can read {offered}, but not {name}. For "
            "integrals of the fields, use a UFL form."
        )

    def _traced(self, values: Any, transpose: Transpose) -> np.ndarray:
        numbers = np.array([Traced(self._tape, value) for value in np.ravel(values)], dtype=object)
        self._taken.append((numbers, transpose))
        return numbers.copy()

    def outflow(self, facets: Any) -> Any:
        """As on `Solution`."""
        value, d = self._solution.outflow(facets), self._fields.discretisation
        links = slice(0)
        if isinstance(facets, Condition):
            index = self._fields.index_of(facets)
            first = sum(len(place.cells) for place in d.places[:index])
            sides, links = d.places[index].facets, slice(first, first + len(d.places[index].cells))
        else:
            sides = self._fields.facets(facets)

        def transpose(seed: Seed, weights: np.ndarray) -> None:
            seed.cells[sides.columns, sides.cells[:, None]] += weights
            seed.sinks[links] += weights

        return self._traced(value, transpose)[0]

    def well_pressure(self, well: Any) -> Any:
        """As on `Solution`."""
        value = self._solution.well_pressure(well)
        index = self._fields.index_of(well)

        def transpose(seed: Seed, weights: np.ndarray) -> None:
            seed.wells[index] += weights[0]

        return self._traced(value, transpose)[0]

    def mean_pressure(self, facets: npt.ArrayLike) -> Any:
        """As on `Solution`."""
        fields, sides = self._fields, self._fields.facets(facets)
        with self._controls_at(self._values):
            value, areas = self._solution.mean_pressure(facets), fields.true_areas(sides)
        total, thickness = reduced(fields.grid.comm, areas.sum()), fields.thickness_on(sides)
        by_thickness = sides.shares() * (sides.basis @ fields.multipliers_on(sides).T - value)

        def transpose(seed: Seed, weights: np.ndarray) -> None:
            factor = weights / total
            seed.multipliers[sides.columns, sides.cells[:, None]] += factor * sides.moments(areas)
            if thickness:
                seed.data.append(Weighted(Graphs.of(thickness), [factor * by_thickness]))

        return self._traced(value, transpose)[0]

    def pressure_at(self, points: npt.ArrayLike) -> np.ndarray:
        """As on `Solution`."""
        fields, found = self._fields, self._fields.locator.locate(points)
        of_cell, of_facets = fields.pressure_reconstruction.weights(found.cells, found.reference)

        def transpose(seed: Seed, weights: np.ndarray) -> None:
            factors = (weights[found.points] * found.shares)[:, None]
            np.add.at(seed.cells[-of_cell.shape[1] :].T, found.cells, factors * of_cell)
            np.add.at(seed.multipliers.T, found.cells, factors * of_facets)

        return self._traced(fields.pressures_at(found, of_cell, of_facets), transpose)

    @contextmanager
    def _controls_at(self, values: Sequence[Any]) -> Iterator[None]:
        before = [values_of(control).copy() for control in self._controls]
        try:
            for control, value in zip(self._controls, values, strict=True):
                values_of(control)[...] = value
            yield
        finally:
            for control, value in zip(self._controls, before, strict=True):
                values_of(control)[...] = value

    def differentiate(self, functional: Callable[[Any], Any]) -> tuple[float, AddToSeed]:
        """Its value, and a function that adds its derivative to a seed."""
        # Its own use of a control's values would have no derivative. As NaN, that shows.
        with self._controls_at([np.nan] * len(self._controls)):
            result = functional(self)
        comm = self._fields.grid.comm
        with on_all_ranks(comm):
            result = _checked(result)
        if len(set(comm.allgather(float(result.value)))) > 1:
            raise ValueError("The functional must give the same number on every rank.")
        result.sweep()
        weighted = [(np.array([x.slope for x in xs]), transpose) for xs, transpose in self._taken]
        if not all(np.isfinite(weights).all() for weights, _ in weighted):
            raise ValueError(
                "The functional has no slope at these readings, as sqrt has none at 0."
            )

        def add_to(seed: Seed) -> None:
            for weights, transpose in weighted:
                transpose(seed, weights)

        return float(result.value), add_to


def _checked(result: Any) -> Traced:
    if isinstance(result, np.ndarray) and result.size == 1:
        result = result.item()
    if not isinstance(result, Traced):
        raise TypeError(
            "The functional must return one number, made from the readings of the argument that it "
            f"is given, but returned a {type(result).__name__}. Do not read from an earlier "
            "solution, and sum an array."
        )
    if not np.isfinite(result.value):
        raise ValueError(
            "The functional is NaN or infinite. Check the measurements, and that it does not read "
            "a control's values: give a term in the controls as a UFL form, in a list with it."
        )
    return result
