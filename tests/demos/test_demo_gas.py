import numpy as np
import pytest
from demo_runs import run_demo
from scipy.constants import R

pytestmark = pytest.mark.serial


@pytest.mark.long
def test_the_well_test_gives_back_the_rock(tmp_path):
    arguments = ["--rings", 24, "--sectors", 12, "--tolerance", 5e-3]
    figures = run_demo("gas_well_test", *arguments, cwd=tmp_path).figures
    assert figures["Produced with Forchheimer"] == pytest.approx(2 * 24 * 3600, rel=1e-8)
    assert figures["Permeability from the slope"] == pytest.approx(2e-14, rel=0.03, abs=0)
    assert figures["Forchheimer term from the shift"] == pytest.approx(1e10, rel=0.05)
    assert figures["Permeability by gradient"] == pytest.approx(2e-14, rel=0.03, abs=0)
    assert figures["Forchheimer term by gradient"] == pytest.approx(1e10, rel=0.05)
    series = tmp_path / "output" / "gas_well_test_Forchheimer.pvd"
    assert series.read_text().count("<DataSet") == 13
    assert (tmp_path / "output" / "gas_well_test.png").exists()


def test_gas_into_vacuum_follows_barenblatt(tmp_path):
    arguments = ["--cells", 16, "--tolerance", 1e-2]
    figures = run_demo("gas_into_vacuum", *arguments, cwd=tmp_path, ranks=2).figures
    assert figures["Relative L1 error"] < 0.07
    quarter = np.pi * 4**2 * 10e5 / 8
    assert figures["Mass"] == pytest.approx(0.2 * 0.016 / (R * 293) * quarter, rel=2e-3)
    assert (tmp_path / "output" / "gas_into_vacuum.png").exists()
