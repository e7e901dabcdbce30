"""The parts of `run.py` that measure degree 2 and 3, for docs/degree.md."""

import argparse
import importlib.util
import json
import math
import signal
import subprocess
from pathlib import Path
from typing import Any

from processes import script

# About 500,000 multipliers in 2D and 200,000 in 3D. The peers' linear solvers are the fastest.
FULL_SIZES = (
    (2, 2, 288, "mumps", "cholesky"),
    (2, 3, 236, "mumps", "cholesky"),
    (3, 2, 18, "gamg", "bddc"),
    (3, 3, 14, "gamg", "bddc"),
)
SOLVERS = {"hybrid": "dolfinx-hybrid", "dolfinx": "DOLFINx, conforming", "ngsolve": "NGSolve"}
TITLES = {
    "smooth": "Smooth flow: L2 error of u",
    "formula": "Channel, data as formulas: error of outflow",
    "channel": "Channel, data by cell: error of outflow",
}


def series(solver: str, problem: str, *sizes: int, **options: Any) -> list[dict]:
    """Run one of the `degree_` scripts."""
    flags = [f"--{name}={value}" for name, value in options.items()]
    return list(script(f"degree_{solver}.py", problem, *sizes, *flags)())


def installed() -> list[str]:
    """Of the solvers."""
    return [name for name in SOLVERS if name != "ngsolve" or importlib.util.find_spec(name)]


def degree(args: argparse.Namespace) -> None:
    """The channel at degree 2 and 3, beside both peers. Each runs once."""
    for dim, k, n, *linear in FULL_SIZES:
        (ours,) = series("hybrid", "channel", n, dim=dim, degree=k)
        print(f"{dim}D, degree {k}: {ours}", flush=True)
        for peer, choice in zip(installed()[1:] if args.cap else (), linear, strict=False):
            options = {"dim": dim, "degree": k, "linear": choice}
            try:
                (theirs,) = series(peer, "channel", n, cap=args.cap, **options)
            except subprocess.CalledProcessError as error:
                if error.returncode != -signal.SIGALRM:
                    raise
                print(f"   {SOLVERS[peer]}, {choice}: not done in {args.cap} s", flush=True)
                continue
            if not math.isclose(ours["figure"], theirs["figure"], rel_tol=1e-7):
                raise SystemExit(f"{SOLVERS[peer]} found another answer: {theirs}")
            times = theirs["seconds"] / ours["seconds"]
            print(f"   {SOLVERS[peer]}, {choice}: {theirs}; times ours {times:.1f}", flush=True)


def accuracy(args: argparse.Namespace) -> None:
    """Error against time in 2D, drawn to output/degree.png."""
    (limit,) = series("hybrid", "formula", 128, degree=3)
    results: dict[str, Any] = {"outflow": limit["figure"]}
    for problem in TITLES:
        sizes = [2**i for i in range(2 if problem == "smooth" else 4, 10)]
        for solver in installed():
            for k in (1, 2, 3):
                found = series(solver, problem, *sizes, degree=k, enough=0.3)
                results[f"{problem} {solver} {k}"] = found
    Path("output").mkdir(exist_ok=True)
    Path("output/degree.json").write_text(json.dumps(results))
    draw(results)


def draw(results: dict[str, Any]) -> None:
    """A panel to a problem, a colour to a degree, and a style of line to a solver."""
    from matplotlib.figure import Figure  # which only this part needs

    figure = Figure(figsize=(11, 3.9), layout="constrained")
    for axes, (problem, title) in zip(
        figure.subplots(1, 3, sharex=True), TITLES.items(), strict=True
    ):
        for solver, style in zip(installed(), ("o-", "s--", "^:"), strict=False):
            for k in (1, 2, 3):
                runs, limit = results[f"{problem} {solver} {k}"], results["outflow"]
                errors = [run["figure"] for run in runs]
                if problem != "smooth":  # the run that gave the limit has no known error
                    errors = [abs(q / limit - 1) or math.nan for q in errors]
                look = {"color": f"C{k - 1}", "alpha": 1 if solver == "hybrid" else 0.5, "ms": 4}
                label = f"{SOLVERS[solver]}, degree {k}"
                axes.loglog([run["seconds"] for run in runs], errors, style, label=label, **look)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("Seconds on one process")
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.savefig("output/degree.png", dpi=100)
