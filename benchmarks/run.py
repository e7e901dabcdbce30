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
from gradient_costs import gradient
from processes import HERE, has_hypre, in_turn, median, ours, program, ratio, script, shown

CHANNELS = ((2, 512), (3, 40))
# Each peer's script and its arguments. The slow ones also name the module that they need.
MULTIGRID_PEERS = {
    "DOLFINx, GAMG": ("dolfinx_mixed.py", "--linear", "gamg"),
    "DOLFINx, hypre": ("dolfinx_mixed.py", "--linear", "hypre"),
}
SLOW_PEERS = {
    "DOLFINx, MUMPS": ("dolfinx", "dolfinx_mixed.py", "--linear", "mumps"),
    "NGSolve": ("ngsolve", "ngsolve_hybrid.py"),
    "Firedrake": ("firedrake", "firedrake_hybrid.py"),
}
PHASES = ("SetUp", "Data", "Eliminate", "Assemble", "Precondition", "Solve", "Recover")
LAYERS = {"cell": "hexahedron", "shape": (60, 220, 10), "layer": 31}
WHOLE = {"cell": "hexahedron", "shape": (60, 220, 85), "layer": 1}
HALVING_BETA = 1.1
SPE10 = Path(os.environ.get("DOLFINX_HYBRID_DATA", ".")) / "spe10_model2_perm_mD.npz"
LARGE_ENOUGH = {2: 104, 3: 14}  # to compile all that the large channels need


def summary(results: list[dict]) -> str:
    """The medians of some runs of one problem."""
    first = results[0]
    iterations = f"{first['iterations']} iterations, " if "iterations" in first else ""
    return (
        f"{median(results, 'seconds'):.2f} s, {median(results, 'mb'):.0f} MB, "
        f"{first['steps']} steps, {iterations}outflow {first['outflow']:.10g}"
    )


def phases(results: list[dict]) -> str:
    """The median seconds of each."""
    return ", ".join(f"{key} {median(results, key):.2f}" for key in PHASES)


def has_spe10() -> bool:
    """Whether the field is there. Says so if it is not."""
    if not SPE10.exists():
        print(f"skipped: set DOLFINX_HYBRID_DATA to the folder with {SPE10.name}")
    return SPE10.exists()


def warm_channel(dim: int, **options: object) -> None:
    """Fill the compile caches."""
    ours("channel", dim=dim, n=LARGE_ENOUGH[dim], **options)()


def compare(name: str, theirs: list[dict], mine: list[dict]) -> dict:
    """Print a peer's runs of the channel beside ours, and return its entry in the chart."""
    if not math.isclose(mine[0]["outflow"], theirs[0]["outflow"], rel_tol=1e-7):
        raise SystemExit(f"{name} found another answer: {theirs[0]}, not {mine[0]}")
    print(f"{name}: {summary(theirs)}; times ours {ratio(theirs, mine)}", flush=True)
    return {"seconds": median(theirs, "seconds")}


def peers(args: argparse.Namespace) -> None:
    """The channel beside each peer that is installed. The slow peers run only once."""
    chart: dict[str, dict] = {}
    multigrid = dict(MULTIGRID_PEERS)
    if not has_hypre():
        del multigrid["DOLFINx, hypre"]
    for dim, n in CHANNELS:
        warm_channel(dim)
        script("dolfinx_mixed.py", "--dim", dim, "-n", 4)()
        hybrid = ours("channel", dim=dim, n=n)
        runs = (script(*command, "--dim", dim, "-n", n) for command in multigrid.values())
        mine, *others = in_turn(args.repeats, hybrid, *runs)
        share = ratio([{"seconds": result["Eliminate"]} for result in mine], mine)
        print(f"{dim}D ours: {summary(mine)}\n   {phases(mine)}; local solves {share}")
        times = {"dolfinx-hybrid": {key: median(mine, key) for key in ("seconds", *PHASES)}}
        for name, theirs in zip(multigrid, others, strict=True):
            times[name] = compare(f"{dim}D {name}", theirs, mine)
        print(f"{dim}D, the faster peer: {min(multigrid, key=lambda k: times[k]['seconds'])}")
        for name, (module, *command) in SLOW_PEERS.items():
            if not args.cap or importlib.util.find_spec(module) is None:
                continue
            script(*command, "--dim", dim, "-n", 4)()
            peer = script(*command, "--dim", dim, "-n", n, cap=args.cap)
            try:
                times[name] = compare(f"{dim}D {name}", *in_turn(1, peer, hybrid))
            except subprocess.TimeoutExpired:
                print(f"{dim}D {name}: not done in {args.cap} s")
                times[name] = {"seconds": args.cap, "capped": True}
        chart[f"{dim}D, n = {n}"] = times
    Path("output").mkdir(exist_ok=True)
    Path("output/peers.json").write_text(json.dumps(chart))


def kernel(args: argparse.Namespace) -> None:
    """The vector path against the same kernel at one lane."""
    for dim, n in CHANNELS:
        one_lane = {"jit_options": {"lanes": 1}}
        warm_channel(dim, **one_lane)
        runs = (ours("channel", dim=dim, n=n, **options) for options in (one_lane, {}))
        print(f"{dim}D: one lane / vector {ratio(*in_turn(args.repeats, *runs), 'Eliminate')}")


def ranks(args: argparse.Namespace) -> None:
    """Two ranks against one."""
    for dim, n in CHANNELS:
        warm_channel(dim)
        runs = (ours("channel", count, dim=dim, n=n) for count in (1, 2))
        print(f"{dim}D: one rank / two {ratio(*in_turn(args.repeats, *runs))}")


def size(args: argparse.Namespace) -> None:
    """Ten times the cells."""
    warm_channel(2)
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
    if not has_spe10():
        return
    for cell, beta in (("hexahedron", 0), ("hexahedron", 1), ("tetrahedron", 0)):
        ours("spe10", cell=cell, shape=(30, 40, 10), layer=1, beta=beta)()
    plain = ours("spe10", **LAYERS, petsc_options={"pc_type": "gamg"})
    mine, theirs = in_turn(args.repeats, ours("spe10", **LAYERS), plain)
    print(f"layers 31-40: {summary(mine)}\n   GAMG's defaults: {summary(theirs)}")
    print(f"   times ours {ratio(theirs, mine)}")
    print("corner:", summary([ours("spe10", cell="tetrahedron", shape=(30, 60, 10), layer=36)()]))
    for beta in (0, HALVING_BETA):
        result = ours("spe10", 2, **WHOLE, beta=beta)()
        print(f"whole, beta {beta}: {summary([result])}, {result['mb in all']} MB in all")


def hypre(args: argparse.Namespace) -> None:
    """All of SPE10 on one process: our whole solve, against hypre's set-up and iterations alone."""
    if not has_spe10():
        return
    ours("spe10", cell="hexahedron", shape=(30, 40, 10), layer=1)()
    runs = [ours("spe10", **WHOLE)]
    if has_hypre():
        runs.append(script("hypre_spe10.py", SPE10))
    mine, *others = in_turn(args.repeats, *runs)
    print(f"ours: {summary(mine)}\n   {phases(mine)}")
    for theirs in others:
        if not math.isclose(mine[0]["outflow"], theirs[0]["outflow"], rel_tol=1e-6):
            raise SystemExit(f"hypre found another answer: {theirs[0]}, not {mine[0]}")
        print(f"hypre: {median(theirs, 'seconds'):.2f} s, {theirs[0]['iterations']} iterations")
        solves = [{"seconds": result["solve()"]} for result in mine]
        print(f"   solve(), {median(solves, 'seconds'):.2f} s, / hypre {ratio(solves, theirs)}")
        print(f"   with the data read and the problem made, / hypre {ratio(mine, theirs)}")


def reservoir(args: argparse.Namespace) -> None:
    """Thirty steps of a gas reservoir, on one rank and two, and by OPM Flow."""
    if not has_spe10():
        return
    script("wells.py", "reservoir", '{"layers": 1}')()
    runs = [script("wells.py", "reservoir", ranks=count) for count in (1, 2)]
    if importlib.util.find_spec("opm"):
        runs.append(script("opm_flow.py", SPE10))
    one, two, *others = results = in_turn(args.repeats, *runs)
    for name, result in zip(("one rank", "two ranks", "OPM Flow"), results, strict=False):
        keys = ("steps", "iterations", "mb", "kg", "last well bar")
        figures = ", ".join(f"{key} {result[0][key]:.6g}" for key in keys if key in result[0])
        print(f"{name}: {median(result, 'seconds'):.2f} s, {figures}")
    print(f"   {phases(one)}\none rank / two {ratio(one, two)}")
    for theirs in others:
        # Its fluxes are two-point ones, and its well model differs.
        if not math.isclose(one[0]["kg"], theirs[0]["kg"], rel_tol=0.05):
            raise SystemExit("OPM Flow produced another mass.")
        print(f"OPM Flow / ours {ratio(theirs, one)}")
    if not others:
        print("OPM Flow: not installed; see opm_flow.py")


def runaway(args: argparse.Namespace) -> None:
    """Where iterations run away: "auto" against the better of "direct" and "gamg"."""
    cases = [("anisotropy", "triangle", 160), ("anisotropy", "quadrilateral", 160)]
    cases += [("anisotropy", "tetrahedron", 16), ("anisotropy", "hexahedron", 24)]
    for case, cell, n in [*cases, ("slivers", "tetrahedron", 17)]:
        auto, direct, gamg = (
            ours(case, cell=cell, n=n, preconditioner=name) for name in ("auto", "direct", "gamg")
        )
        auto()
        mine, *others = in_turn(args.repeats, auto, direct, gamg)
        better = min(others, key=lambda results: median(results, "seconds"))
        times = " and ".join(f"{median(results, 'seconds'):.2f}" for results in others)
        print(f"{case}, {cell}: {summary(mine)}; others {times} s; ratio {ratio(mine, better)}")


def output(args: argparse.Namespace) -> None:
    """Writing a step, against the solve."""
    print(script("output.py", "--repeats", args.repeats)())


def transient(args: argparse.Namespace) -> None:
    """The well test of docs/transient.md, and the gases of docs/gas.md."""
    if has_spe10():
        shown("transient.py", "layers", 1, 20, 36, 50, 85)
        shown("transient.py", "gases", 1)


def wells(args: argparse.Namespace) -> None:
    """A hundred wells against one."""
    runs = [script("wells.py", "many", json.dumps({"count": count})) for count in (100, 1)]
    runs[1]()
    many, one = in_turn(args.repeats, *runs)
    print(f"{median(many, 'seconds'):.2f} s; a hundred / one {ratio(many, one)}")


def soils(args: argparse.Namespace) -> None:
    """The standard problems of docs/richards.md."""
    shown("soils.py", "standard")


def steps(args: argparse.Namespace) -> None:
    """Two wells, and a gas time step near steady state."""
    for beta in (1e2, 1e6):
        print(f"two wells, beta {beta:g}: {ours('wells', beta=beta)()['steps']} Newton steps")
    ours("gas_step", n=LARGE_ENOUGH[2])()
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
        warm_channel(dim)
        for variant in variants:
            variant = variant | ({"cell": box} if "cell" in variant else {})
            ours("channel", dim=dim, n=8, **variant)()
            (results,) = in_turn(args.repeats, ours("channel", dim=dim, n=n, **variant))
            print(f"{dim}D {variant}: {summary(results)}")


if __name__ == "__main__":
    everything = (peers, kernel, ranks, size, many_ranks, spe10, hypre, reservoir, runaway, steps)
    everything += (cold_cache, choices, degree, accuracy, output, transient, wells, soils, gradient)
    parts = {part.__name__: part for part in everything}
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
