"""The command line that the solvers of `degree.py` share: one problem on finer and finer meshes.

"channel" is that of `channel.py`, and "formula" the same with its coefficients evaluated at the
quadrature points. Their figure is the outflow. "smooth" is `(1 + 10 |u|) u + grad p = F` in 2D,
with p = sin(pi x) cos(pi y) and u = (2 + cos(pi x) sin(pi y), -sin(pi x) cos(pi y)). Its figure is
the L2 error of u. Seconds run from a ready mesh to a ready solution.
"""

import argparse
import json
import signal
import time
from collections.abc import Callable, Sequence
from typing import Any


def resistance(x: Sequence[Any], dim: int, functions: Any) -> tuple[Any, Any]:
    """The channel's alpha and beta, in the language of a module that has sin, cos and exp."""
    pi, sin, cos = 3.141592653589793, functions.sin, functions.cos
    exponent = sin(6 * pi * x[0]) * cos(4 * pi * x[1]) + 0.5 * sin(14 * pi * (x[0] + x[1]))
    root = functions.exp(1.151292546497023 * exponent * (cos(2 * pi * x[2]) if dim == 3 else 1))
    return root * root, 100 * root


def smooth_solution(x: Sequence[Any], functions: Any) -> tuple[Any, tuple, tuple]:
    """The pressure, and the components of u and of F, in that language."""
    pi = 3.141592653589793
    (sx, sy), (cx, cy) = ((f(pi * x[0]), f(pi * x[1])) for f in (functions.sin, functions.cos))
    u = 2 + cx * sy, -sx * cy
    factor = 1 + 10 * functions.sqrt(u[0] * u[0] + u[1] * u[1])
    return sx * cy, u, (factor * u[0] + pi * cx * cy, factor * u[1] - pi * sx * sy)


def start_clock(args: argparse.Namespace) -> Callable[[], float]:
    """Returns what stops it, and gives the seconds. At the cap, SIGALRM ends the process."""
    start = time.perf_counter()
    signal.alarm(args.cap)

    def stop() -> float:
        signal.alarm(0)
        return time.perf_counter() - start

    return stop


def run_series(solve: Callable[[argparse.Namespace, int], dict], linear: Sequence[str]) -> None:
    """Print a JSON list of what `solve` returns for each size. `linear` names its solvers."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=("channel", "formula", "smooth"))
    parser.add_argument("sizes", type=int, nargs="+", help="squares or cubes a side")
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--degree", type=int, default=2, choices=(1, 2, 3))
    parser.add_argument("--linear", default=linear[0], choices=linear)
    parser.add_argument("--enough", type=float, default=1e9, help="stop after a solve this long")
    parser.add_argument("--cap", type=int, default=0, help="seconds that a solve may take")
    args = parser.parse_args()
    solve(argparse.Namespace(**vars(args) | {"cap": 0}), 2)  # warms the compile caches
    results = []
    for n in args.sizes:
        results.append({"n": n, **solve(args, n)})
        if results[-1]["seconds"] > args.enough:
            break
    print(json.dumps(results))
