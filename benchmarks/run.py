"""Run the benchmarks of docs/performance.md. Leave the machine otherwise idle."""

import argparse
import importlib.util
import json
import math
import os
import subprocess
import tempfile
from pathlib import Path

from degree import accuracy, degree
from processes import HERE, in_turn, median, ours, program, ratio, script

CHANNELS = ((2, 512), (3, 40))
PEERS = {
    "DOLFINx, GAMG": ("dolfinx", "dolfinx_mixed.py", "--linear", "gamg"),
    "DOLFINx, MUMPS": ("dolfinx", "dolfinx_mixed.py", "--linear", "mumps"),
    "NGSolve": ("ngsolve", "ngsolve_hybrid.py"),
    "Firedrake": ("firedrake", "firedrake_hybrid.py"),
}
PHASES = ("SetUp", "Data", "Eliminate", "Assemble", "Precondition", "Solve", "Recover")
LAYERS = {"cell": "hexahedron", "shape": (60, 220, 10), "layer": 31}
WHOLE = {"cell": "hexahedron", "shape": (60, 220, 85), "layer": 1}
HALVING_BETA = 1.1


def summary(results: list[dict]) -> str:
    """The medians of some runs of one problem."""
    first = results[0]
    iterations = f"{first['iterations']} iterations, " if "iterations" in first else ""
    return (
        f"{median(results, 'seconds'):.2f} s, {median(results, 'mb'):.0f} MB, "
        f"{first['steps']} steps, {iterations}outflow {first['outflow']:.10g}"
    )


def peers(args: argparse.Namespace) -> None:
    """The channel beside each peer that is installed. All but the first peer run only once."""
    chart: dict[str, dict] = {}
    for dim, n in CHANNELS:
        ours("channel", dim=dim, n=4)()  # warms the compile caches
        hybrid, times = ours("channel", dim=dim, n=n), chart.setdefault(f"{dim}D, n = {n}", {})
        for name, (module, *command) in PEERS.items():
            if importlib.util.find_spec(module) is None or (times and not args.cap):
                continue
            script(*command, "--dim", dim, "-n", 4)()
            peer = script(*command, "--dim", dim, "-n", n, cap=args.cap if times else 3600)
            try:
                mine, theirs = in_turn(1 if times else args.repeats, hybrid, peer)
            except subprocess.TimeoutExpired:
                print(f"{dim}D {name}: not done in {args.cap} s")
                times[name] = {"seconds": args.cap, "capped": True}
                continue
            if not math.isclose(mine[0]["outflow"], theirs[0]["outflow"], rel_tol=1e-7):
                raise SystemExit(f"{name} found another answer: {theirs[0]}, not {mine[0]}")
            if not times:
                times["dolfinx-hybrid"] = {key: median(mine, key) for key in ("seconds", *PHASES)}
                split = ", ".join(f"{key} {median(mine, key):.2f}" for key in PHASES)
                share = ratio([{"seconds": r["Eliminate"]} for r in mine], mine)
                print(f"{dim}D ours: {summary(mine)}\n   {split}; share of local solves {share}")
            times[name] = {"seconds": median(theirs, "seconds")}
            print(f"{dim}D {name}: {summary(theirs)}; times ours {ratio(theirs, mine)}")
    Path("output").mkdir(exist_ok=True)
    Path("output/peers.json").write_text(json.dumps(chart))


def kernel(args: argparse.Namespace) -> None:
    """The vector path against the same kernel at one lane."""
    for dim, n in CHANNELS:
        one_lane = {"jit_options": {"lanes": 1}}
        ours("channel", dim=dim, n=4, **one_lane)()
        runs = (ours("channel", dim=dim, n=n, **options) for options in (one_lane, {}))
        print(f"{dim}D: one lane / vector {ratio(*in_turn(args.repeats, *runs), 'Eliminate')}")


def ranks(args: argparse.Namespace) -> None:
    """Two ranks against one."""
    for dim, n in CHANNELS:
        runs = (ours("channel", count, dim=dim, n=n) for count in (1, 2))
        print(f"{dim}D: one rank / two {ratio(*in_turn(args.repeats, *runs))}")


def size(args: argparse.Namespace) -> None:
    """Ten times the cells."""
    small, large = in_turn(args.repeats, *(ours("channel", dim=2, n=n) for n in (316, 1000)))
    print(f"0.2 million: {summary(small)}\n2 million: {summary(large)}")
    for key in ("seconds", "mb"):
        per_cell = ([{key: r[key] / r["cells"]} for r in results] for results in (large, small))
        print(f"{key} per cell, large / small: {ratio(*per_cell, key)}")


def many_ranks(args: argparse.Namespace) -> None:
    """Iterations, memory and collective calls; times mean nothing with more ranks than cores."""
    for dim, n in CHANNELS:
        for count in (1, 2, 4, 8):
            result = ours("channel", count, dim=dim, n=n)()
            print(
                f"{dim}D, {count} ranks:",
                {key: result[key] for key in ("steps", "iterations", "mb")},
            )
    with tempfile.TemporaryDirectory() as folder:
        library = os.path.join(folder, "count.so")
        source = HERE / "count_collectives.c"
        subprocess.check_call([program("mpicc"), "-shared", "-fPIC", source, "-o", library])
        for count in (2, 4, 8):
            result = ours("collectives", count, {"LD_PRELOAD": library}, library=library, n=256)()
            print(f"{count} ranks, in Newton steps 2 and on: {result}")


def spe10(args: argparse.Namespace) -> None:
    """Parts and the whole of SPE10."""
    if not (Path(os.environ.get("DOLFINX_HYBRID_DATA", ".")) / "spe10_model2_perm_mD.npz").exists():
        print("skipped: set DOLFINX_HYBRID_DATA to the folder with spe10_model2_perm_mD.npz")
        return
    for cell, beta in (("hexahedron", 0), ("hexahedron", 1), ("tetrahedron", 0)):
        ours("spe10", cell=cell, shape=(2, 2, 2), layer=1, beta=beta)()
    plain = ours("spe10", **LAYERS, petsc_options={"pc_type": "gamg"})
    mine, theirs = in_turn(args.repeats, ours("spe10", **LAYERS), plain)
    print(f"layers 31-40: {summary(mine)}\n   GAMG's defaults: {summary(theirs)}")
    print(f"   times ours {ratio(theirs, mine)}")
    print("corner:", summary([ours("spe10", cell="tetrahedron", shape=(30, 60, 10), layer=36)()]))
    for beta in (0, HALVING_BETA):
        result = ours("spe10", 2, **WHOLE, beta=beta)()
        print(f"whole, beta {beta}: {summary([result])}, {result['mb in all']} MB in all")


def steps(args: argparse.Namespace) -> None:
    """Two wells, and a gas time step near steady state."""
    for beta in (1e2, 1e6):
        print(f"two wells, beta {beta:g}: {ours('wells', beta=beta)()['steps']} Newton steps")
    ours("gas_step", n=4)()
    (results,) = in_turn(args.repeats, ours("gas_step", n=256))
    cold, first = ([{"seconds": r[key]} for r in results] for key in ("cold", "first"))
    print(
        f"gas: Newton steps {results[0]['steps']}; median step / cold solve {ratio(results, cold)}"
    )
    print(f"   first step / cold solve {ratio(first, cold)}")


def cold_cache(args: argparse.Namespace) -> None:
    """Compile and solve on a small mesh."""
    for dim, n in ((2, 16), (3, 4)):
        mine, theirs = [], []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as folder:
                env = {"XDG_CACHE_HOME": folder}
                mine.append(ours("channel", env=env, dim=dim, n=n)())
                theirs.append(script("dolfinx_mixed.py", "--dim", dim, "-n", n, env=env)())
        print(f"{dim}D: {median(mine, 'seconds'):.2f} s; DOLFINx / ours {ratio(theirs, mine)}")


def choices(args: argparse.Namespace) -> None:
    """The table of docs/method.md."""
    variants = [{"elimination": name, "gas": 1} for name in ("coupled", "nested", "flux")]
    variants += [{"preconditioner": name} for name in ("vertex", "gamg", "hierarchy", "direct")]
    variants += [{"preconditioner": name, "cell": "box"} for name in ("cell", "vertex", "gamg")]
    for dim, n, box in ((2, 256, "quadrilateral"), (3, 24, "hexahedron")):
        for variant in variants:
            variant = variant | ({"cell": box} if "cell" in variant else {})
            ours("channel", dim=dim, n=8, **variant)()
            (results,) = in_turn(args.repeats, ours("channel", dim=dim, n=n, **variant))
            print(f"{dim}D {variant}: {summary(results)}")


if __name__ == "__main__":
    everything = (peers, kernel, ranks, size, many_ranks, spe10, steps, cold_cache, choices)
    parts = {part.__name__: part for part in (*everything, degree, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}, or all; default: peers")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--cap", type=int, default=120, help="seconds for a slow peer; 0 skips them"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*parts, "all"}:
        parser.error(f"unknown parts {sorted(unknown)}; valid are {', '.join(parts)} and all")
    for name in parts if "all" in arguments.parts else arguments.parts or ["peers"]:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        parts[name](arguments)
