"""One step of a diagonally implicit Runge-Kutta method for the cells' masses m.

With the tableau a, stage i solves for its mass M_i and its increment K_i = dt (f - div u):

    M_i = m + sum_{j < i} a_ij K_j + a_ii K_i

That is an implicit Euler step of length `a_ii dt` from another mass. The last stage is the new
state. No stage reads an earlier step, so a jump in the data between two steps does no harm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.solvers.solver import Request
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Ledger, Scale, Snapshot, Stage, TimeLevel

type Tableau = tuple[tuple[float, ...], ...]

_SAFETY = 0.85
_GAMMA = 1 - 0.5**0.5
EULER: Tableau = ((1.0,),)
SDIRK2: Tableau = ((_GAMMA,), (1 - _GAMMA, _GAMMA))  # Alexander's: second order and L-stable
TWO_EULER: Tableau = ((_GAMMA,), (_GAMMA, 1 - _GAMMA))  # shares its first stage with SDIRK2
THREE_EULER: Tableau = ((1 / 3,), (1 / 3, 1 / 3), (1 / 3, 1 / 3, 1 / 3))


@dataclass(frozen=True)
class Attempt:
    """A step from `start` to `end`, with the stages that are solved so far."""

    start: TimeLevel
    end: float
    dt: float
    tableau: Tableau
    stages: tuple[Stage, ...] = ()
    increments: tuple[np.ndarray, ...] = ()

    @property
    def stages_left(self) -> int:
        """How many are still to be solved."""
        return len(self.tableau) - len(self.stages)

    @property
    def next_time(self) -> float:
        """The time of the next stage."""
        if self.stages_left == 1:
            return self.end
        return self.start.time + sum(self.tableau[len(self.stages)]) * self.dt

    @property
    def known_mass(self) -> np.ndarray:
        """The explicit part of the next stage."""
        weights = self.tableau[len(self.stages)][:-1]
        return self.start.mass + sum(a * k for a, k in zip(weights, self.increments, strict=True))

    def with_next_stage(
        self,
        equations: Equations,
        guess: State,
        request: Request | None = None,
        allowed: float = 0.0,
    ) -> "Attempt":
        """Solve one more stage, starting Newton's method from `guess`. Collective.

        The request may have an `rtol` that is looser than the user's. The mass balance is then
        restored by moving the pressures by at most `allowed`, or else by solving on.
        """
        known, diagonal = self.known_mass, self.tableau[len(self.stages)][-1]
        time, length = self.next_time, diagonal * self.dt
        stage = equations.solve(time, length, known, guess, request)
        if request and request.rtol is not None:
            balanced = _restore_balance(equations, stage, known, length, self.start.state, allowed)
            exactly = replace(request, rtol=None)
            stage = balanced or equations.solve(time, length, known, stage.level.state, exactly)
        equations.check(stage, f"at t = {stage.level.time:.6g}")
        increment = (stage.level.mass - known) / diagonal
        return replace(self, stages=(*self.stages, stage), increments=(*self.increments, increment))


def shortest_step(time: float) -> float:
    """At this time, the shortest step whose stages the clock can tell apart."""
    return 32 * float(np.spacing(abs(time)))


def step_factor(ratio: float, power: int) -> float:
    """By which to multiply a step whose error is this many times what is allowed.

    The error grows as dt to this power. The factor is rounded, so that neither the solver's
    tolerance nor the number of ranks changes the steps.
    """
    return 2 ** (round(12 * np.log2(_SAFETY / np.clip(ratio, 1e-30, 1e30) ** (1 / power))) / 12)


def extrapolation_weights(levels: Sequence[TimeLevel], time: float) -> list[float]:
    """Those of the polynomial through the levels, at this time."""
    times = [level.time for level in levels]
    return [float(np.prod([(time - s) / (t - s) for s in times if s != t])) for t in times]


def open_ledger(equations: Equations, level: TimeLevel) -> Snapshot:
    """A snapshot with no past. Collective."""
    mass = equations.total(level.mass)
    ledger = Ledger(mass, mass, (0.0,) * len(equations.bcs))
    return Snapshot((level,), ledger, Scale(level.time, *equations.extremes(level.state)))


def update_ledger(equations: Equations, ledger: Ledger, attempt: Attempt) -> Ledger:
    """The ledger after the step, by the step's own quadrature in time. Collective."""
    weights = attempt.dt * np.array(attempt.tableau[-1])
    supply, gross_flow, *outflows = (
        weights @ [[s.supply, s.gross_flow, *s.level.result.outflows] for s in attempt.stages]
    ).tolist()
    return Ledger(
        ledger.initial,
        equations.total(attempt.stages[-1].level.mass),
        tuple(a + b for a, b in zip(ledger.outflows, outflows, strict=True)),
        ledger.sources + supply,
        ledger.moved + gross_flow,
        ledger.retired,
    )


def _restore_balance(
    equations: Equations, stage: Stage, known: np.ndarray, length: float, old: State, allowed: float
) -> Stage | None:
    """Put back the mass that a loosely solved stage has lost at facets. Collective.

    Each cell's pressure moves by theta times the size of its change from `old`, with the one
    number theta found by the secant method.

    Returns:
        None if that would move a pressure by more than `allowed`, or by much of its change.
    """
    level, state = stage.level, stage.level.state
    gain = length * (stage.supply - level.result.outflows.sum())
    closed = 1e-12 * length * stage.gross_flow + 2e-16 * equations.total(np.abs(level.mass))
    change = np.abs(state.pressures - old.pressures)
    limit = allowed / max(equations.greatest(change), 20 * allowed, 1e-300)

    theta, mass, previous = 0.0, level.mass, None
    for _ in range(6):
        defect = equations.total(mass - known) - gain
        if abs(defect) <= closed:
            result = replace(level.result, state=state.raised(0.0, theta * change))
            return replace(stage, level=TimeLevel(level.time, result, mass))
        if previous is None:
            step = -np.sign(defect) * 0.01 * limit
        elif defect != previous[1]:
            step = -defect * (theta - previous[0]) / (defect - previous[1])
        else:
            break
        previous, theta = (theta, defect), theta + step
        if not abs(theta) <= limit:
            break
        mass = stage.mass_at(state.pressures + theta * change)
    return None
