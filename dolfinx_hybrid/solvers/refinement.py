"""Iterative refinement, for a medium whose conductances differ by nearly all the digits there are.

The round-off in the Jacobian then puts a permeable compartment within tight rock at a wrong level.
Its residual is that of the tight rock, and no norm shows it beside a large flow elsewhere. So such
a solve goes on until a step no longer moves the pressure.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.kernels.kernel import FLOW, NOISE, RESIDUAL, Solve
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.solvers.error_norm import ErrorNorm
from dolfinx_hybrid.solvers.iterates import Evaluation
from dolfinx_hybrid.solvers.linear import StoppingTest
from dolfinx_hybrid.solvers.newton import Newton

_MAX_STEPS, _GAIN = 12, 1e-4
_SETTLED, _UNSETTLED = 1e-7, 1e-4  # steps, as shares of the range of pressures


def refined(system: System, state: State, newton: Newton) -> Evaluation:
    """The solution near a converged state, with the state's hints. Collective.

    Raises:
        ConvergenceError: The steps do not shrink.
    """
    d, owned, last = system.discretisation, slice(system.discretisation.numbering.num_owned), np.inf
    at = system.linearise(state, Solve.EXACT)
    for _ in range(_MAX_STEPS):
        sums = at.sums.copy()
        sums[owned.stop :, FLOW] = sums[:, NOISE] = 0
        sums[owned, FLOW] = np.abs(sums[owned, RESIDUAL])  # so the goal is relative to the residual
        operator, test = newton.assemble(at, system.held), StoppingTest(ErrorNorm(d, sums), _GAIN)
        step = newton.solve_linear(operator, sums[owned, RESIDUAL], test)[0]
        if not _SETTLED < (size := relative_size(system, state, step)) < 0.7 * last:
            break
        last, at = size, system.linearise(system.moved(at.state, -step), Solve.EXACT)
    if not size <= _UNSETTLED:
        raise ConvergenceError("The pressure in a compartment within tight rock does not settle.")
    at = at._replace(state=replace(at.state.normalised(), hints=state.hints))
    return Evaluation(at, at.sums[owned, RESIDUAL], ErrorNorm(d, at.sums))


def relative_size(system: System, state: State, step: np.ndarray) -> float:
    """The greatest change of a pressure, over the state's range of pressures. Collective."""
    bounds = [np.max(x, initial=-np.inf) for x in (np.abs(step), state.high, -state.high)]
    bounds = np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)
    change, highest, minus_lowest = reduced(system.discretisation.comm, bounds, MPI.MAX)
    return float(change / (highest + minus_lowest + 1e-7 * abs(highest) + 1e-300))
