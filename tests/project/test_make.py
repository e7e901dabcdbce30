"""`make setup` picks its source of DOLFINx, and `make lint` ignores what runs leave behind."""

import shutil
import subprocess
import sys

import pytest
from launch import ROOT

pytestmark = [pytest.mark.serial, pytest.mark.skipif(not shutil.which("make"), reason="needs make")]


@pytest.fixture
def make(tmp_path):
    """Run `make setup` in a new checkout, with only the named installers on the PATH."""
    for name in ("Makefile", "pyproject.toml", "environment.yml"):
        shutil.copy(ROOT / name, tmp_path)
    (programs := tmp_path / "programs").mkdir()
    for name in ("make", "sed"):
        (programs / name).symlink_to(shutil.which(name))

    def run(*arguments, installers=()):
        for name in installers:
            (programs / name).symlink_to(shutil.which("false"))
        return subprocess.run(
            ["make", "--no-print-directory", "setup", *arguments],
            cwd=tmp_path,
            env={"PATH": str(programs)},
            capture_output=True,
            text=True,
            timeout=60,
        )

    return run


@pytest.mark.parametrize("installer", ["micromamba", "mamba", "conda"])
def test_any_installer_takes_dolfinx_from_conda_forge_alone(make, installer):
    plan = make("--dry-run", installers=[installer]).stdout
    assert f'{installer}" create' in plan and "--override-channels --channel conda-forge" in plan
    assert '"fenics-dolfinx=0.11"' in plan and '"mpich"' in plan
    assert "binary" not in plan


def test_open_mpi_replaces_mpich(make):
    plan = make("--dry-run", "MPI=openmpi", installers=["conda"]).stdout
    assert '"openmpi"' in plan and '"mpich"' not in plan


@pytest.mark.parametrize(("arguments", "installers"), [([], []), (["PYTHON=python3"], ["conda"])])
def test_the_wheel_is_the_fallback_and_its_maker_is_named(make, arguments, installers):
    plan = make("--dry-run", *arguments, installers=installers).stdout
    assert "[binary,test]" in plan and "not by the FEniCS project" in plan
    assert "conda-forge" not in plan


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["CC=absent-cc"], "No C compiler"),
        (["CC=sed", "PYTHON=absent-python"], "No Python 3.12 or later"),
    ],
)
def test_setup_names_what_is_missing(make, settings, message, tmp_path):
    process = make(*settings)
    assert process.returncode != 0
    assert process.stdout.startswith(message)
    assert not (tmp_path / ".venv").exists()


def test_leftovers_do_not_change_the_lint(tmp_path):
    """A folder can be taken for a package, which changes how the imports of its name sort."""
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    shutil.copytree(ROOT / "benchmarks", tmp_path / "benchmarks")
    for folder in ("output", "channel", "processes", "benchmarks/output"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "script.py").write_text("import os,sys")
    for arguments in (["check"], ["format", "--check"]):
        command = [sys.executable, "-m", "ruff", *arguments, "--no-cache"]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert process.returncode == 0, process.stdout
