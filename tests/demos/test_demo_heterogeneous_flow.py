import numpy as np
import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


def test_generated_field_on_two_ranks(tmp_path):
    process = run_demo("heterogeneous_flow", "--cells", 44, cwd=tmp_path, ranks=2)
    assert process.figures["Cells"] == 2 * 44 * 24
    assert abs(process.figures["Inflow less outflow"]) < 1e-7
    assert process.figures["Largest cell imbalance"] < 1e-12
    assert process.stdout.count("Newton") > process.figures["Newton steps"] > 1
    assert {path.suffix for path in (tmp_path / "output").iterdir()} >= {".png", ".pvd"}


def test_uniform_layer_of_a_plain_file(tmp_path):
    """Layer 2 of kx has 5000 mD throughout, so that the speed solves a quadratic equation."""
    layer = 220 * 60
    (tmp_path / "spe_perm.dat").write_text(f"{layer}*1 {layer}*5D3 {253 * layer}*1")
    process = run_demo(
        "heterogeneous_flow", "--permeability", "spe_perm.dat", "--layer", 2, cwd=tmp_path
    )
    k = 5000 * 9.869233e-16
    speed = np.roots([35 * 200 / np.sqrt(k), 2e-5 / k, -5e6 / 670.56]).max()
    assert process.figures["Outflow"] == pytest.approx(speed * 365.76, rel=1e-7)


def test_spe10_layer_36(tmp_path, data_path):
    """The Darcy outflow of NeoPZ, as recorded in github.com/ipes-lncc/pymhm."""
    field = data_path / "spe10_model2_perm_mD.npz"
    arguments = ["--permeability", field, "--layer", 36, "--inertia", 0]
    figures = run_demo("heterogeneous_flow", *arguments, cwd=tmp_path).figures
    expected = 0.13818243074753 * 2200 / 1200
    assert figures["Apparent permeability"] == pytest.approx(expected, rel=1e-7)


def test_short_file_gets_one_message(tmp_path):
    (tmp_path / "short.dat").write_text("1 2 3")
    arguments = ["--permeability", "short.dat", "--layer", 1]
    process = run_demo("heterogeneous_flow", *arguments, cwd=tmp_path, ranks=2, check=False)
    assert process.returncode != 0
    assert process.stderr.count("holds 3 numbers") == 1
    assert "Traceback" not in process.stderr
