"""Judges many random cases, on any number of ranks. It fails if one is wrong or ends in a crash.

A case's outcome is the worst of its checks. From the best to the worst: right, refused by name,
slow, unconverged, crashed with an exception that is not ours, wrong.
"""

import argparse
import collections
import enum
import signal
import sys
import time
import traceback
import warnings
from typing import NamedTuple

from mpi4py import MPI

from drawn_cases import draw
from invariants import Checks, TooSlow, Wrong

import dolfinx_hybrid as dh

WORLD = MPI.COMM_WORLD
# These checks pose another problem than the case's, which may be refused although that was not.
OTHER_PROBLEMS = ("solve", "gradient", "rest", "stops", "forcing", "history")


class Outcome(enum.IntEnum):
    RIGHT = 0
    REFUSED = 1
    SLOW = 2
    UNCONVERGED = 3
    CRASHED = 4
    WRONG = 5


class Verdict(NamedTuple):
    outcome: Outcome
    check: str
    message: str = ""


def raise_too_slow(*_):
    raise TooSlow("it ran out of time")


def run_check(checks, name, seconds):
    """With several ranks there is no time limit, as it would stop them at different places."""
    pairs = checks.case.forbidden_pairs
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", ".* encountered in ", RuntimeWarning)  # NumPy's
            signal.signal(signal.SIGPROF, raise_too_slow)
            signal.setitimer(signal.ITIMER_PROF, seconds if WORLD.size == 1 else 0)
            try:
                getattr(checks, name)()
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
    except TooSlow as error:
        return Verdict(Outcome.SLOW, name, str(error))
    except Wrong as error:
        return Verdict(Outcome.WRONG, name, str(error))
    except dh.ConvergenceError as error:
        return Verdict(Outcome.UNCONVERGED, name, str(error))
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        message = f"{type(error).__name__}: {error} [{last.name}, line {last.lineno}]"
        is_ours = "dolfinx_hybrid" in last.filename and last.line.startswith("raise")
        if not (is_ours and isinstance(error, ValueError)):
            return Verdict(Outcome.CRASHED, name, message)
        is_named = not pairs or any(all(word in message for word in pair) for pair in pairs)
        is_fair = is_named and name in OTHER_PROBLEMS
        return Verdict(Outcome.REFUSED if is_fair else Outcome.WRONG, name, message)
    if pairs:
        return Verdict(Outcome.WRONG, name, f"{pairs} was not refused")
    return Verdict(Outcome.RIGHT, name)


def judge(case, some=None, only=None, seconds=0):
    """The verdict of each check that was run, the same on all ranks."""
    checks, verdicts = Checks(case), []
    for name in ["solve", *only] if only else checks.names(some):
        verdicts.append(max(WORLD.allgather(run_check(checks, name, seconds))))
        if verdicts[0].outcome != Outcome.RIGHT or verdicts[-1].outcome == Outcome.SLOW:
            break
    return verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many cases")
    parser.add_argument("--large", action="store_true", help="over 30,000 unknowns")
    parser.add_argument("--some", type=int, help="of the checks that need further solves")
    parser.add_argument("--only", nargs="+", help="the names of the checks to run")
    arguments, counts, checked = parser.parse_args(), collections.Counter(), 0

    def say(text):
        if WORLD.rank == 0:
            print(text, flush=True)

    for seed in range(arguments.first, arguments.first + arguments.count):
        case, start = draw(seed, arguments.large), time.perf_counter()
        verdicts = judge(case, arguments.some, arguments.only, 120 if case.is_large else 12)
        outcome, checked = max(verdicts).outcome, checked + len(verdicts)
        counts[outcome] += 1
        say(f"seed {seed}: {outcome.name.lower()} in {time.perf_counter() - start:.1f} s")
        for verdict in filter(lambda verdict: verdict.outcome, verdicts):
            say(f"    {verdict.check}: {verdict.outcome.name.lower()}: {verdict.message}")
        if outcome > Outcome.REFUSED:
            say(f"    {case}")
    summary = ", ".join(f"{counts[outcome]} {outcome.name.lower()}" for outcome in Outcome)
    say(f"{counts.total()} cases, {checked} checks: {summary}")
    return int(max(counts) >= Outcome.CRASHED)


if __name__ == "__main__":
    sys.exit(main())
