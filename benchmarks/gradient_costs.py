"""The part of `run.py` for the figures of docs/gradients.md. It also runs by itself."""

import argparse
import importlib.util
import math

from processes import in_turn, median, ratio, script


def share(results: list[dict], whole: str) -> str:
    """The gradient's seconds, and their ratio to those of the same process's solve or run."""
    wholes = [{"seconds": result[whole]} for result in results]
    seconds = f"{median(results, 'seconds'):.2f} s over {median(results, whole):.2f} s"
    return f"{seconds}: {ratio(results, wholes)}"


def gradient(args: argparse.Namespace) -> None:
    """A gradient over the solve or run that it differentiates, and dolfinx-adjoint if installed."""
    gauges, form = in_turn(args.repeats, *(script("gradient.py", c) for c in ("gauges", "form")))
    print(f"gauges: {share(gauges, 'forward')}\nform: {share(form, 'forward')}")
    if importlib.util.find_spec("dolfinx_adjoint"):
        theirs = script("dolfinx_adjoint_mixed.py", "-n", 500, "--linear", "gamg")()
        if not math.isclose(theirs["along"], form[0]["along"], rel_tol=1e-5):
            raise SystemExit(f"dolfinx-adjoint found another gradient: {theirs}, not {form[0]}")
        print(f"dolfinx-adjoint: {share([theirs], 'forward')}")
    for options in ((), ("--rtol", 1e-6)):
        (runs,) = in_turn(args.repeats, script("gradient.py", "transient", "-n", 128, *options))
        print(
            f"{runs[0]['steps']} steps {options}, over the recorded run: {share(runs, 'forward')}"
        )
        print(f"   over a run that is not recorded: {share(runs, 'plain')}")


if __name__ == "__main__":
    gradient(argparse.Namespace(repeats=3))
