"""The compiler and its cache survive faults."""

import os
import platform
import shlex
import signal
import subprocess
import time
from pathlib import Path

import launch
import pytest
import ufl
from common import CELLS, COMM, cellwise, channel, channel_law, ends, largest, side, unit_mesh
from dolfinx import fem

import dolfinx_hybrid as dh

SCRIPT = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
from test_compiler import *
print("outflow", solve(sys.argv[1]))
"""


def solve(cache, **options):
    """Needs our kernel, and one of FFCx's for the coordinate. The outflow is 1."""
    msh = unit_mesh()
    G = dh.laws.forchheimer(2 * ufl.SpatialCoordinate(msh)[0], 1)
    options = {"cache_dir": cache, **options}
    problem = dh.HybridProblem(msh, G, bcs=ends(msh, 2), jit_options=options, rtol=1e-10)
    return round(problem.solve().outflow(side(msh, 0, 1)), 7)


def script(folder, text):
    path = folder / "compiler"
    if COMM.rank == 0:
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
    COMM.barrier()
    return str(path)


def test_one_rank_builds_once_and_new_values_build_nothing(shared_path):
    log = shared_path / "log"
    counting = script(
        shared_path, f'case "$*" in *library.c*) echo >> "{log}";; esac; exec cc "$@"'
    )
    options = {"cache_dir": shared_path / "with spaces, $HOME and àccents", "compiler": counting}
    msh = unit_mesh()
    alpha, beta = fem.Constant(msh, 1.0), cellwise(msh, lambda x: 1 + 0 * x[0])
    alpha.name = beta.name = "*/ evil $(name) /*"
    for _ in range(2):
        problem = dh.HybridProblem(
            msh, dh.laws.forchheimer(alpha, beta), bcs=ends(msh, 2), jit_options=options
        )
        for alpha.value, beta.x.array[:], expected in [(1, 1, 1), (0.5, 0.25, 2)]:
            assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(expected)
    assert log.read_text() == "\n" * 2  # the kernel, and the sparse routines
    assert solve(options["cache_dir"]) == 1
    assert not any("evil" in path.read_text() for path in shared_path.rglob("*.c"))


def test_no_compiler_then_a_failing_one_then_a_good_one(shared_path):
    with pytest.raises(RuntimeError, match=r"No C compiler.*CC"):
        solve(shared_path, compiler="no-such-compiler")
    with pytest.raises(RuntimeError, match="does not work"):
        solve(shared_path, compiler=script(shared_path, "exit 1"))
    with pytest.raises(RuntimeError, match=r"(?s)compiler failed.*missing\.h"):
        solve(shared_path, flags="-include missing.h")
    assert not list(shared_path.glob("dolfinx-hybrid/*"))
    assert solve(shared_path) == 1


@pytest.mark.long(but_every=2)
@pytest.mark.serial
@pytest.mark.parametrize("victim", ["library.c", "libffcx"])
def test_a_kill_during_a_build_blocks_nothing(tmp_path, victim):
    mark = tmp_path / "started"
    text = f'case "$*" in *{victim}*) [ -e "{mark}" ] || {{ touch "{mark}"; sleep 100; }};; esac'
    env = {"CC": script(tmp_path, f'{text}; exec cc "$@"')}
    command = launch.command("-c", SCRIPT, tmp_path)
    with subprocess.Popen(command, env=os.environ | env, start_new_session=True) as process:
        while not mark.exists() and process.poll() is None:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    assert mark.exists()
    assert "outflow 1.0" in launch.run("-c", SCRIPT, tmp_path, env=env).stdout


@pytest.mark.long
@pytest.mark.serial
def test_eight_processes_race_for_a_cold_cache(tmp_path):
    command = launch.command("-c", SCRIPT, tmp_path)
    racers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(8)]
    assert [racer.communicate(timeout=200)[0] for racer in racers] == ["outflow 1.0\n"] * 8
    assert len(list(tmp_path.glob("dolfinx-hybrid/*"))) == 3


@pytest.mark.long
@pytest.mark.serial
def test_damaged_and_read_only_entries(tmp_path):
    launch.run("-c", SCRIPT, tmp_path)
    first, *others = sorted(tmp_path.rglob("*.so"))
    (first.parent / "checksums.json").write_text("[")
    for library in others:
        library.write_bytes(library.read_bytes()[:5000])
        library.chmod(0o444)
        library.parent.chmod(0o555)
    assert "outflow 1.0" in launch.run("-c", SCRIPT, tmp_path).stdout


def test_a_cache_that_cannot_be_written(shared_path):
    assert solve(script(shared_path, "") + "/below-a-file") == 1


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("lanes", [1, 2, 4, 8])
def test_any_vector_width(lanes):
    msh = unit_mesh("triangle", 5)
    found, expected = (
        channel(msh, jit_options={"lanes": width}, rtol=1e-12).solve().u.x.array
        for width in (lanes, None)
    )
    assert largest(found - expected) < 1e-11 * largest(expected)


def exercise_kernels():
    del os.environ["LD_PRELOAD"]  # the compiler would crawl under it
    options = {"flags": "-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all"}
    even, uneven = (dh.laws.table(x, [0, 1, 3]) for x in ([0.2, 0.4, 0.6], [0.2, 0.3, 0.6]))
    general = lambda p: p**3 + even(p) + uneven(p) + ufl.ln(1 + ufl.exp(p)) ** 1.3  # noqa: E731
    storages = [None, dh.laws.gas_storage(1), general, dh.laws.storage(1)]
    for cell, R, elimination in zip(
        CELLS, storages, ["auto", "nested", "flux", "auto"], strict=True
    ):
        for n in (1, 3):
            msh = unit_mesh(cell, n)
            bcs = [*ends(msh), dh.RateBC(0.1, side(msh, 1, 0))]
            problem = dh.HybridProblem(
                msh, channel_law(msh), R, bcs=bcs, elimination=elimination, jit_options=options
            )
            assert problem.solve().mass_defect() < 1e-14
    print("clean")


@pytest.mark.long
@pytest.mark.serial
def test_kernels_are_clean_under_sanitizers():
    compiler = shlex.split(os.environ.get("CC") or "cc")
    is_clang = "clang" in subprocess.check_output([*compiler, "--version"], text=True)
    sanitizer = f"libclang_rt.asan-{platform.machine()}.so" if is_clang else "libasan.so"
    runtimes = [
        subprocess.check_output([*compiler, f"-print-file-name={name}"], text=True).strip()
        for name in (sanitizer, "libstdc++.so.6")
    ]
    if not os.path.isabs(runtimes[0]):
        pytest.skip("the compiler has no shared AddressSanitizer")
    env = {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONMALLOC": "malloc",
        # Open MPI rewrites the C library's memory functions, which the sanitizer has replaced.
        "OMPI_MCA_memory": "^patcher",
    }
    code = "import test_compiler; test_compiler.exercise_kernels()"
    assert "clean" in launch.run("-c", code, cwd=Path(__file__).parent, env=env).stdout
