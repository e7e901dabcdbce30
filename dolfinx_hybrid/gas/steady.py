"""The state that the gas settles in."""

import numpy as np

from dolfinx_hybrid.conditions import PressureBC
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.gas.diffusion import slowness
from dolfinx_hybrid.gas.model import Model
from dolfinx_hybrid.gas.records import State
from dolfinx_hybrid.problem import HybridProblem
from dolfinx_hybrid.solution import Solution

_MAX_SWEEPS = 40
_SETTLED = 1e-10


def solve_steady(model: Model, old: State) -> tuple[State, int]:
    """The steady state for the data last read, and its count of Newton steps. Collective."""
    cells = model.cells
    try:
        solution = model.solve(0 * model.capacity, model.source, old.pressure)
    except IllPosedError as error:
        raise IllPosedError(f"The gas has no steady state. {error}") from None
    except ConvergenceError:
        # Gravity makes the level matter, which the solver cannot find without a pressure.
        if not cells.any(sealed := _find_sealed(model)):
            raise
        solution, count = _settle(model, old, sealed)
    else:
        model.last, count = None, solution.newton_iterations
        # The solver gives a sealed piece the mean zero, so without such a p there is none.
        if cells.min(model.pressure(solution)) <= 0 and cells.any(sealed := _find_sealed(model)):
            solution, more = _settle(model, old, sealed)
            count += more
    pressure = model.pressure(solution)
    wells = model.checked_wells(solution, pressure, "in a steady state")
    model.last = pressure
    return model.opened(old.time, pressure, model.capacity, cells.read(solution.u), wells), count


def _find_sealed(model: Model) -> np.ndarray:
    """Which cells no PressureBC reaches: those that stay at zero when all are set to one."""
    bcs = [type(bc)(float(isinstance(bc, PressureBC)), bc.facets) for bc in model.bcs]
    if not any(isinstance(bc, PressureBC) for bc in bcs):
        return np.ones(model.cells.count, dtype=bool)
    probe = HybridProblem(model.cells.mesh, lambda u, p: u, bcs=bcs, jit_options=model.jit_options)
    return model.cells.read(probe.solve().p)[:, 0] < 0.5


def _settle(model: Model, old: State, sealed: np.ndarray) -> tuple[Solution, int]:
    """Sealed gas keeps its mass, so it takes implicit steps far longer than it needs to settle."""
    cells = model.cells
    pressure = old.capacity * old.pressure / model.capacity
    weights = cells.volumes * model.capacity * sealed
    mass = cells.sum(weights * pressure)
    level = mass / cells.sum(weights) if mass > 0 else 1.0
    times = np.sum(cells.extent() ** 2) * slowness(model)[sealed] / level
    dt, longest, count = 10 * cells.min(times), 10 * cells.max(times), 0
    for _ in range(_MAX_SWEEPS):
        storage = model.capacity * sealed / dt
        model.last = pressure if count else None
        try:
            solution = model.solve(storage, storage * pressure + model.source, pressure)
        finally:
            model.last = None
        count += solution.newton_iterations
        before, pressure = pressure, model.pressure(solution)
        # Over such steps even the round-off in balanced rates would add up.
        if mass > 0:
            pressure[sealed] *= mass / cells.sum(weights * pressure)
        change = cells.max(np.abs(pressure - before)[sealed])
        if dt >= longest and change <= _SETTLED * level:
            return solution, count
        dt = min(100 * dt, longest)
    raise ConvergenceError(
        "The gas that no PressureBC reaches did not settle. Check that its rates and sources "
        "balance and that it can carry them, add a PressureBC, or approach the state with run."
    )
