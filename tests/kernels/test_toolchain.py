"""Clusters: nodes with no compiler, other CPUs, disks of their own, and odd compilers."""

import ctypes
import os
import platform
import shutil

import pytest
import ufl
from common import COMM, ends, unit_mesh
from test_compiler import script, solve

import dolfinx_hybrid as dh
from dolfinx_hybrid import versions
from dolfinx_hybrid.kernels import cpu
from dolfinx_hybrid.kernels.compiler import Compiler

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
SOURCE = """
double lost(double a, double b) { return b - ((a + b) - a); }
int has_fma4(void) {
#ifdef __FMA4__
  return 1;
#endif
  return 0;
}
"""


def library(cache, **options):
    return Compiler(COMM, {"cache_dir": cache, **options}).library(SOURCE)


def logging_compiler(folder):
    log = folder / "log"
    return script(folder, f'echo "$*" >> "{log}"; exec cc "$@"'), log


def builds(log):
    return [line for line in log.read_text().splitlines() if "library.c" in line]


def pretend_cpu(monkeypatch, model, features=None):
    description = cpu._description() | {"model": model}
    description |= {} if features is None else {"flags": features}
    monkeypatch.setattr(cpu, "_description", lambda: description)


def test_a_warm_cache_starts_no_compiler_and_needs_none(shared_path, monkeypatch):
    compiler, log = logging_compiler(shared_path)
    assert solve(shared_path, compiler=compiler) == 1
    calls = log.read_text()
    assert "libffcx" in calls
    assert solve(shared_path, compiler=compiler) == 1
    assert log.read_text() == calls
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    pretend_cpu(monkeypatch, "newer")
    assert solve(shared_path) == 1


def test_one_build_for_each_kind_of_cpu_even_on_separate_disks(shared_path, monkeypatch):
    compiler, log = logging_compiler(shared_path)
    pretend_cpu(monkeypatch, "second" if COMM.rank else "first")
    assert library(shared_path / str(COMM.rank), compiler=compiler).has_fma4() in (0, 1)
    kinds = min(COMM.size, 2)
    assert len(builds(log)) == kinds
    assert len(log.read_text().splitlines()) <= 4 * kinds


@on_x86
@pytest.mark.parametrize("place", ["flags", "CC"])
def test_a_named_architecture_wins(shared_path, monkeypatch, place):
    compiler, log = logging_compiler(shared_path)
    monkeypatch.setenv("CC", compiler + " -march=x86-64" * (place == "CC"))
    for model in ("login", "compute"):
        pretend_cpu(monkeypatch, model)
        library(shared_path, flags="-march=x86-64" * (place == "flags"))
    assert len(builds(log)) == 1
    assert "-march=x86-64" in builds(log)[0] and "native" not in log.read_text()


@on_x86
def test_a_login_node_fills_the_cache_for_a_cpu_that_it_cannot_run(shared_path, monkeypatch):
    features = cpu._description()["flags"].replace("fma4", "")
    pretend_cpu(monkeypatch, "login", features)
    assert not library(shared_path, flags="-mfma4").has_fma4()
    monkeypatch.setenv("PATH", "")
    pretend_cpu(monkeypatch, "compute", f"{features} fma4 sse4a")
    assert library(shared_path, flags="-mfma4").has_fma4()
    assert library(shared_path).has_fma4()
    pretend_cpu(monkeypatch, "too old", "sse2")
    with pytest.raises(RuntimeError, match="no build for this problem and CPU"):
        library(shared_path)


def test_a_misspelt_architecture_is_not_served_from_the_cache(shared_path):
    library(shared_path)
    with pytest.raises(RuntimeError, match=r"(?s)compiler failed.*nonesuch"):
        library(shared_path, flags="-march=nonesuch")


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(
    "flags", ["-Ofast", "-fassociative-math -fno-signed-zeros -fno-trapping-math"]
)
def test_sums_keep_their_order(shared_path, compiler, flags):
    if not shutil.which(compiler):
        pytest.skip(f"no {compiler}")
    lost = library(shared_path, compiler=f"{compiler} {flags}").lost
    lost.restype = ctypes.c_double
    assert lost(ctypes.c_double(1), ctypes.c_double(1e-310)) / 1e-310 == 1


def test_a_compiler_that_insists_on_reordering_is_refused(shared_path):
    flags = "-fassociative-math -fno-signed-zeros -fno-trapping-math"
    with pytest.raises(RuntimeError, match="reorders sums"):
        library(shared_path, compiler=script(shared_path, f'exec cc "$@" {flags}'))


def test_a_broken_cc_falls_back(shared_path, monkeypatch):
    broken = script(shared_path, "exit 1")
    if COMM.rank == 0:
        os.rename(broken, shared_path / "cc")
    monkeypatch.setenv("PATH", f"{shared_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CC", raising=False)
    assert solve(shared_path) == 1
    assert "CC" not in os.environ


def test_the_options_reach_all_that_is_compiled(shared_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    options = {"cache_dir": shared_path / "cache", "compiler": "cc"}
    msh, G = unit_mesh(), dh.laws.darcy(2)
    x = ufl.SpatialCoordinate(msh)
    solution = dh.HybridProblem(msh, G, bcs=ends(msh), jit_options=options).solve()
    twin = dh.nonconforming.NonconformingProblem(msh, G, bcs=ends(msh), jit_options=options)
    for action in [
        lambda: twin.solve(initial_pressure=x[0]),
        lambda: dh.nonconforming.project(msh, G, x, jit_options=options),
        lambda: dh.io.write_solution(shared_path / "a.pvd", solution, fields={"y": x[1] ** 2}),
    ]:
        before = set(shared_path.glob("cache/*/*"))
        COMM.barrier()
        action()
        assert set(shared_path.glob("cache/*/*")) > before


def test_old_libraries_are_refused():
    versions.require({"petsc4py": "3.23.4", "NumPy": "2.0.0rc1", "DOLFINx": "0.12.0.dev0"})
    for name, old in [("petsc4py", "3.23.3"), ("petsc4py", "3.9.0"), ("NumPy", "1.26.4")]:
        with pytest.raises(ImportError, match=f"needs {name} .* found {old}"):
            versions.require({name: old})
