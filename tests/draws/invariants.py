"""What must hold of any case, whatever its answer is: mass, units, symmetry, rest, restarts."""

import itertools
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from drawn_models import Model, values_of

WORLD = MPI.COMM_WORLD
MOST_STEPS = 1000


class Wrong(AssertionError):
    """An answer came without an error, and is wrong."""


class TooSlow(BaseException):
    """It is no Exception, so that nothing on the way catches it."""


def run(flow, t_end):
    """All ranks count the same steps, so unlike a time limit this one stops them together."""
    counter = itertools.count(1)

    def count(_):
        if next(counter) > MOST_STEPS:
            raise TooSlow(f"a run took over {MOST_STEPS} steps")

    flow.run(t_end, on_step=count)


def require(holds, message):
    if not holds:
        raise Wrong(message)


def largest(values):
    return WORLD.allreduce(abs(values).max(initial=0), MPI.MAX)


class Readings(NamedTuple):
    """At the gauges and wells, and through the conditions, without units."""

    pressures: np.ndarray
    rates: np.ndarray


def advance(model, thirds=(1, 2, 3)):
    """Solve, or go through these thirds of the duration. Returns the solution or the flow."""
    case, flow = model.case, model.problem
    if case.kind == "steady":
        return flow.solve()
    for third in thirds[: 2 if case.is_large else 3]:
        run(flow, third * model.duration / 3) if case.uses_run else flow.step(model.duration / 3)
    return flow


def read(model, shown):
    pressures = np.append(shown.pressure_at(model.gauges), [*map(shown.well_pressure, model.wells)])
    rates = np.array([shown.outflow(bc) for bc in model.bcs])
    return Readings((pressures - model.pressure) / model.drop, rates / model.rate)


def answer(model, *thirds):
    return read(model, advance(model, *thirds))


def require_same(expected, found, tolerance):
    errors = [abs(a - b).max() / max(abs(a).max(), 1) for a, b in zip(expected, found, strict=True)]
    require(
        all(error <= tolerance for error in errors),
        "pressures differ by {:.1e} and rates by {:.1e}; ".format(*errors)
        + f"the rates are {expected.rates} and {found.rates}",
    )


class Checks:
    """Each public method is one check. `solve` comes first, and the others use its answer."""

    def __init__(self, case):
        self.case, self._rng = case, case.random(6)
        # Two runs may choose different steps.
        self._tolerance = 2e-2 if case.uses_run else 1e-5
        self._units = [10.0 ** self._rng.integers(*ends) for ends in [(-3, 4), (-6, 4), (-4, 7)]]
        if case.is_large and case.kind != "gas":
            self._units = [1, *(10.0 ** self._rng.choice([-n, n]) for n in (20, 25))]
        self._preconditioner = "direct"
        if not case.is_large:
            self._preconditioner = str(self._rng.choice(["gamg", "gamg", "direct", "vertex"]))

    def names(self, some=None):
        """Of the checks that suit the case. `some` limits those that need further solves."""
        case, further = self.case, ["units", "preconditioner"]
        further += ["again", "history"] if case.kind == "steady" else []
        if not case.is_large:
            further += ["moved", "shuffled", "rest", "gradient"]
            further += ["restore"] * (case.kind != "steady") + ["stops", "forcing"] * case.uses_run
        if some:  # a run costs ten times as much as a few steps
            chosen = case.random(9).choice(len(further), 1 if case.uses_run else some, False)
            further = [further[index] for index in sorted(chosen)]
        return ["solve", "balance", *further, *["ranks"] * (WORLD.size > 1 and not case.is_large)]

    def solve(self):
        self._model = Model(self.case)
        self._shown = advance(self._model)
        self._answer = read(self._model, self._shown)

    def balance(self):
        """Walls are tight, and all mass is accounted for."""
        case, model, shown = self.case, self._model, self._shown
        rates = self._answer.rates * model.rate
        mass, gross, source = model.integrals(shown.p if case.kind == "steady" else shown.pressure)
        size = abs(rates).sum() + source + model.rate
        leak = shown.outflow(model.domain.boundary()) - rates[: len(rates) - bool(case.well)].sum()
        require(abs(leak) <= 1e-6 * size, f"closed walls leak {leak / size:.1e} of the flow")
        if case.kind == "steady":
            defect = (rates.sum() + mass - source) / (size + gross)
        else:
            ledger, brought = shown.ledger, source * shown.time
            held = abs(ledger.stored) + abs(ledger.initial)
            defect = ledger.defect / (ledger.moved + 1e-7 * held + 1e-3 * model.rate * shown.time)
            allowed = 1e-6 * gross + 1e-12 * model.rate * model.time
            require(
                not model.storage or abs(mass - ledger.stored) <= allowed,
                f"the ledger stores {ledger.stored}, and the pressure {mass}",
            )
            require(
                abs(ledger.sources - brought) <= 1e-8 * brought,
                f"the ledger's sources are {ledger.sources}, not {brought}",
            )
        require(abs(defect) <= 1e-6, f"{defect:.1e} of the mass moved is lost")

    def _restated(self, **how):
        require_same(self._answer, answer(Model(self.case, **how)), self._tolerance)

    def units(self):
        self._restated(units=self._units)

    def moved(self):
        self._restated(is_moved=True)

    def shuffled(self):
        self._restated(is_shuffled=True)

    def preconditioner(self):
        self._restated(preconditioner=self._preconditioner)

    def ranks(self):
        self._restated(comm=MPI.COMM_SELF)

    def again(self):
        require_same(self._answer, answer(self._model), 1e-5)

    def history(self):
        """Solve for other rock and data, and come back."""
        controls, rng = self._model.controls, self.case.random(8)
        arrays = [values_of(control) for control, _ in controls]
        saved = [array.copy() for array in arrays]
        arrays[0] *= 10 ** rng.uniform(0, 3)
        for array, (control, size) in zip(arrays, controls, strict=True):
            if isinstance(control, fem.Constant):
                array += size * rng.uniform(0, 0.9) * (-1 if array < 0 else 1)
        try:
            advance(self._model)
        finally:
            for array, values in zip(arrays, saved, strict=True):
                array[...] = values
        # Blending a mobility towards that upstream is not monotone on every mesh. The discrete
        # problem may then have several solutions, which are far nearer than it is accurate.
        has_several = self.case.has_mobility and self.case.gravity
        require_same(self._answer, answer(self._model), 1e-2 if has_several else 1e-5)

    def rest(self):
        case, model = self.case, Model(self.case, at_rest=True)
        if case.kind == "gas" and case.gravity:  # its start is not hydrostatic
            model.problem.solve_steady()
            return require_same(read(model, model.problem), answer(model), 1e-5)
        rates = read(model, shown := advance(model)).rates
        fluxes = (shown.u if case.kind == "steady" else shown.flux).x.array
        worst = largest(fluxes) / model.rate
        scale = 10 ** model.decades.max() * (case.anisotropy or 1) * (1 + case.gravity)
        require(
            max(worst, abs(rates).max()) <= 1e-7 * scale * case.aspect**2,
            f"a fluid at rest moves: {worst:.1e} through a facet, and the rates are {rates}",
        )

    def restore(self):
        """On one rank, and with the conditions in another order."""
        folder = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
        advance(Model(self.case), (1,)).save(folder / "flow")
        model = Model(self.case, comm=MPI.COMM_SELF, is_reversed=True)
        model.problem.restore(folder / "flow")
        WORLD.barrier()
        if WORLD.rank == 0:
            shutil.rmtree(folder)
        tolerance = 1e-3 if self.case.uses_run else 1e-5
        require_same(self._answer, answer(model, (2, 3)), tolerance)
        ledger, totals = self._shown.ledger, np.array(model.problem.ledger.outflows[::-1])
        allowed = tolerance * (ledger.moved + model.rate * model.duration)
        require(
            abs(totals - ledger.outflows).max() <= allowed, f"the totals {totals} are not {ledger}"
        )

    def stops(self):
        """One run gives what eight shorter ones do."""
        whole, parts = Model(self.case), Model(self.case)
        run(whole.problem, whole.duration)
        for time in np.linspace(0, parts.duration, 9)[1:]:
            run(parts.problem, time)
        require_same(read(whole, whole.problem), read(parts, parts.problem), 3e-2)

    def forcing(self):
        """A source that vanishes at every stop still brings its integral."""
        model = Model(self.case, is_forced=True)
        flow = advance(model)
        brought = model.integrals(flow.pressure)[2] * model.duration
        message = f"the ledger's sources are {flow.ledger.sources}, not {brought}"
        require(abs(flow.ledger.sources - brought) <= 5e-3 * brought, message)

    def gradient(self):
        """Against central differences, along a random direction in all controls."""
        model, rng = Model(self.case, rtol=1e-11), self._rng
        functional, pairs = self._functional(model), model.controls + model.more_controls
        controls = [control for control, _ in pairs]
        steps = [size * rng.uniform(0.5, 1) * rng.choice([-1, 1]) for _, size in pairs]
        slope = 0.0
        for derivative, step in zip(
            self._evaluate(model, functional, controls)[1](), steps, strict=True
        ):
            if isinstance(derivative, fem.Function):
                owned = slice(derivative.x.index_map.size_local * derivative.x.block_size)
                slope += WORLD.allreduce(derivative.x.array[owned] @ step[owned])
            else:
                slope += np.sum(derivative * step)
        saved, differences = [values_of(control).copy() for control in controls], []

        def value_at(length):
            for control, values, step in zip(controls, saved, steps, strict=True):
                values_of(control)[...] = values + length * step
            return self._evaluate(model, functional, controls)[::2]

        for length in (1e-4, 1e-5, 1e-6, 1e-3):
            (ahead, fluxes), (behind, others) = value_at(length), value_at(-length)
            differences.append(float(ahead - behind) / (2 * length))
            if abs(differences[-1] - slope) <= 1e-4 * max(abs(slope), 0.1):
                return
            # In very permeable rock, the least change of the weight may outdo the whole flow. The
            # differences are then far from the limit of short steps, though they may agree.
            if length == 1e-6 and largest(fluxes - others) > 0.1 * largest(fluxes):
                return
        # Differences that disagree among themselves, through round-off or a kink, prove nothing.
        neighbours = itertools.pairwise([differences[-1], *differences[:-1]])
        require(
            not any(abs(a - b) < 0.03 * abs(b - slope) for a, b in neighbours),
            f"the gradient is {slope:.7g}, and central differences are {differences}",
        )

    def _functional(self, model):
        of_gauges, of_rates, of_wells = (
            self._rng.normal(size=len(things)) for things in (model.gauges, model.bcs, model.wells)
        )
        pressure, rate = (max(abs(values).max(), 1) for values in self._answer)

        def functional(shown):
            rises = of_gauges @ (shown.pressure_at(model.gauges) - model.pressure) / 8
            for weight, well in zip(of_wells, model.wells, strict=True):
                rises += weight * (shown.well_pressure(well) - model.pressure)
            rates = sum(w * shown.outflow(bc) for w, bc in zip(of_rates, model.bcs, strict=True))
            return rises / (model.drop * pressure) + rates / (model.rate * rate)

        return functional

    def _evaluate(self, model, functional, controls):
        """The functional's value, a function that gives its gradient, and the last fluxes."""
        problem = model.problem
        if self.case.kind == "steady":
            value, fluxes = functional(solution := problem.solve()), solution.u.x.array.copy()
            return value, lambda: problem.gradient(functional, controls), fluxes
        with problem.record(controls) as recording:
            for _ in range(2):
                problem.step(model.duration / 2)
                recording.add(functional)
        return recording.value, recording.gradient, problem.flux.x.array.copy()
