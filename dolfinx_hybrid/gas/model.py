"""The gas equations as a `HybridProblem` in p = |P| P and the mass flux."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from dolfinx_hybrid import laws
from dolfinx_hybrid.conditions import Condition, PressureBC, RateBC
from dolfinx_hybrid.errors import IllPosedError, on_all_ranks
from dolfinx_hybrid.gas.boundary import Boundary
from dolfinx_hybrid.gas.cells import Cells
from dolfinx_hybrid.gas.inputs import ABSOLUTE, FINITE, Input, plain
from dolfinx_hybrid.gas.materials import GAS_CONSTANT, RULES, IdealGas, Rock
from dolfinx_hybrid.gas.records import Ledger, State
from dolfinx_hybrid.problem import HybridProblem
from dolfinx_hybrid.solution import Solution


def root(p: Any) -> Any:
    """The P of p = |P| P."""
    return np.sign(p) * np.sqrt(np.abs(p))


class Model:
    """Turns one state into the next, and changes neither. All methods are collective.

    Attributes:
        capacity: Each cell's mean of porosity times density over pressure, as of `read`.
        source: Each cell's mean source, as of `read`.
        last: The pressures that the solver can start from by itself, if any.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        gas: IdealGas,
        rock: Rock,
        bcs: Sequence[Condition],
        source: Any,
        gravity: Any,
        options: Mapping[str, Any],
    ) -> None:
        self.bcs, self.jit_options = bcs, options.get("jit_options")
        self.cells = cells = Cells(mesh, options.get("quadrature_degree", 2))
        self.inputs = inputs = {
            name: Input(name, value, RULES[name], cells, self.jit_options, ranks)
            for name, value in (vars(gas) | vars(rock)).items()
            for ranks in [(0, 1, 2) if name in ("permeability", "forchheimer") else (0,)]
        }
        source = 0 if source is None else source
        inputs["source"] = Input("source", source, FINITE, cells, self.jit_options)
        if gravity is not None:
            inputs["gravity"] = Input("gravity", gravity, FINITE, cells, self.jit_options, (1,))

        space = fem.functionspace(mesh, ("DG", 0))
        self._storage, self._supply, self._start = (fem.Function(space) for _ in range(3))
        self.problem = HybridProblem(
            mesh,
            self._resistance(),
            laws.gas_storage(self._storage),
            self._supply,
            bcs=[self._squared(index, bc) for index, bc in enumerate(bcs)],
            **options,
        )
        self.boundary = Boundary(cells, bcs, self.problem.spaces.flux)
        self.values = [self._value(index, bc) for index, bc in enumerate(bcs)]
        self.last: np.ndarray | None = None
        self._is_stale, self._x = True, mesh.geometry.x.copy()

    def _resistance(self) -> Any:
        """G, from Forchheimer's law times 2 P."""
        of = {name: datum.ufl for name, datum in self.inputs.items()}
        gamma = of["molar_mass"] / (GAS_CONSTANT * of["temperature"])
        k, inertia = of["permeability"], of["forchheimer"]
        if len(k.ufl_shape) == 1:
            inverse = ufl.diag(ufl.as_vector([1 / k[i] for i in range(len(k))]))
        else:
            inverse = ufl.inv(k) if k.ufl_shape else 1 / k
        inertia = ufl.diag(inertia) if len(inertia.ufl_shape) == 1 else inertia
        drag = laws.forchheimer(2 * of["viscosity"] / gamma * inverse, 2 / gamma * inertia)
        if "gravity" not in of:
            return drag
        return lambda u, p: drag(u, p) - 2 * gamma * p * of["gravity"]

    def _squared(self, index: int, bc: Condition) -> Condition:
        if not isinstance(bc, PressureBC):
            return bc
        return PressureBC(_as_scalar(index, bc) ** 2, bc.facets)

    def _value(self, index: int, bc: Condition) -> Input:
        rule = ABSOLUTE if isinstance(bc, PressureBC) else FINITE
        value = bc.total if isinstance(bc, RateBC) else bc.value
        sides = self.boundary.sides[index]
        return Input(_name(index, bc), value, rule, self.cells, self.jit_options, sides=sides)

    def read(self) -> None:
        """Evaluate and check all data as they are now."""
        inputs = self.inputs
        with on_all_ranks(self.cells.comm):
            if not np.array_equal(self.cells.mesh.geometry.x, self._x):
                raise ValueError("The mesh has moved. Move it before the GasFlow is made.")
            for datum in [*inputs.values(), *self.values]:
                self._is_stale |= datum.refresh()
            if self._is_stale:
                self.capacity = self.cells.mean(self._capacities())
                self.source = self.cells.mean(inputs["source"].values)
                self._is_stale = False

    def gamma(self) -> np.ndarray:
        """[cell, point], density over pressure. Not collective."""
        return self.inputs["molar_mass"].values / (GAS_CONSTANT * self.inputs["temperature"].values)

    def _capacities(self) -> np.ndarray:
        return self.inputs["porosity"].values * self.gamma()

    def initial_state(self, time: float, pressure: Any) -> State:
        """Gas at rest, with the mass that this pressure gives each cell."""
        cells = self.cells
        datum = Input("initial_pressure", pressure, ABSOLUTE, cells, self.jit_options)
        with on_all_ranks(cells.comm):
            datum.refresh()
        self.read()
        first = datum.values[:, :1]
        excess = cells.mean(self._capacities() * (datum.values - first)) / self.capacity
        pressures = np.maximum(first[:, 0] + excess, 0)
        flux = np.zeros(self.boundary.cell_facets.shape)
        return self.opened(time, pressures, self.capacity, flux, self.resting_wells(pressures))

    def resting_wells(self, pressure: np.ndarray) -> tuple[float, ...]:
        """The pressure of each well that no solve has seen: the mean of the cells around it."""
        total = self.cells.sum
        return tuple(
            total(pressure[sides[:, 0]]) / max(total(np.array(len(sides))), 1)
            if isinstance(bc, RateBC)
            else 0.0
            for bc, sides in zip(self.bcs, self.boundary.sides, strict=True)
        )

    def find_well(self, well: Any) -> int:
        """The place in `bcs` of a RateBC, or of the one with just these facets."""
        wells = [index for index, bc in enumerate(self.bcs) if isinstance(bc, RateBC)]
        sides = self.boundary.find(well.facets if isinstance(well, Condition) else well)
        for index in wells:
            if not self.cells.any(np.array(not np.array_equal(sides, self.boundary.sides[index]))):
                return index
        raise ValueError("well must be one of the flow's RateBCs, or all the facets of one.")

    def opened(
        self,
        time: float,
        pressure: np.ndarray,
        capacity: np.ndarray,
        flux: np.ndarray,
        wells: tuple[float, ...],
    ) -> State:
        """A state with no past."""
        cells = self.cells
        mass = cells.sum(cells.volumes * capacity * pressure)
        ledger = Ledger(mass, mass, (0.0,) * len(self.bcs))
        extremes = cells.min(pressure), cells.max(pressure)
        return State(time, pressure, capacity, 0 * pressure, flux, wells, ledger, *extremes)

    def solve(self, storage: np.ndarray, supply: np.ndarray, start: np.ndarray) -> Solution:
        """Solve `storage P + div u = supply`, from the pressure `start`."""
        self.cells.write(self._storage, storage)
        self.cells.write(self._supply, supply)
        if self.last is start:
            return self.problem.solve()
        self.cells.write(self._start, start * np.abs(start))
        return self.problem.solve(initial_pressure=self._start)

    def pressure(self, solution: Solution) -> np.ndarray:
        """In each cell, in Pa. Not collective."""
        return root(self.cells.read(solution.p)[:, 0])

    def advance(self, old: State, time: float, dt: float) -> tuple[State, int]:
        """One implicit Euler step with the data last read, and its count of Newton steps."""
        cells = self.cells
        supply = old.capacity / dt * old.pressure + self.source
        solution = self.solve(self.capacity / dt, supply, old.pressure)
        self.last = None
        pressure, flux = self.pressure(solution), cells.read(solution.u)
        wells = self.checked_wells(solution, pressure, f"at t = {time:.6g} s")
        self.last = pressure

        content, supplied = self.capacity * pressure, cells.volumes * self.source
        flows = [self.boundary.outflows(flux, sides) for sides in self.boundary.sides]
        gross = sum(np.abs(flow).sum() for flow in [supplied, *flows])
        sums = [(cells.volumes * content).sum(), supplied.sum(), gross, *map(np.sum, flows)]
        stored, added, gross, *rates = cells.comm.allreduce(np.array(sums)).tolist()
        was = old.ledger
        outflows = tuple(total + dt * rate for total, rate in zip(was.outflows, rates, strict=True))
        ledger = Ledger(
            was.initial, stored, outflows, was.sources + dt * added, was.moved + dt * gross
        )
        growth = (content - old.capacity * old.pressure) / dt
        extremes = min(old.lowest, cells.min(pressure)), max(old.highest, cells.max(pressure))
        state = State(time, pressure, self.capacity, growth, flux, wells, ledger, *extremes)
        return state, solution.newton_iterations

    def checked_wells(
        self, solution: Solution, pressure: np.ndarray, when: str
    ) -> tuple[float, ...]:
        """The pressures of the wells.

        A pressure below zero where gas is drawn at a given rate means that the gas is not there.
        Anywhere else it is the discretisation's undershoot.

        Raises:
            IllPosedError: A well, an outflow or a sink is overdrawn.
        """
        cells, wells = self.cells, [0.0] * len(self.bcs)
        for index, (bc, value) in enumerate(zip(self.bcs, self.values, strict=True)):
            sides = self.boundary.sides[index]
            if isinstance(bc, PressureBC) or not cells.any(np.array(len(sides))):
                continue
            draws = np.broadcast_to(value.values.mean(axis=1) > 0, len(sides))
            if isinstance(bc, RateBC):
                wells[index] = float(root(solution.mean_pressure(bc.facets)))
                dry = draws & (wells[index] < 0)
            elif cells.any(draws):
                dry = draws & (self._multipliers(solution, sides) < 0)
            else:
                continue
            self._refuse(sides[dry, 0], f"bcs[{index}] ({type(bc).__name__})", when)
        self._refuse(np.flatnonzero((self.source < 0) & (pressure < 0)), "source", when)
        return tuple(wells)

    def _multipliers(self, solution: Solution, sides: np.ndarray) -> np.ndarray:
        multiplier, facets = solution.multiplier, self.boundary.cell_facets[*sides.T]
        parts = self.problem.spaces.entity_map.sub_topology_to_topology(facets, inverse=True)
        return multiplier.x.array[multiplier.function_space.dofmap.list[parts, 0]]

    def _refuse(self, dry: np.ndarray, name: str, when: str) -> None:
        with on_all_ranks(self.cells.comm):
            if len(dry):
                raise IllPosedError(
                    f"{name} asks for more gas than the rock can deliver {when}: the absolute "
                    f"pressure near {self.cells.near(dry[0])} would be negative. Lower the rate, "
                    "or prescribe the pressure there with a PressureBC."
                )


def _name(index: int, bc: Condition) -> str:
    return f"The value of bcs[{index}] ({type(bc).__name__})"


def _as_scalar(index: int, bc: PressureBC) -> Any:
    """A pressure in a form that can be squared: integers of NumPy would overflow."""
    fixed = plain(_name(index, bc), bc.value)
    if (np.shape(bc.value) if fixed is not None else getattr(bc.value, "ufl_shape", None)) != ():
        raise ValueError(f"{_name(index, bc)} must be a scalar.")
    return bc.value if fixed is None else float(fixed)
