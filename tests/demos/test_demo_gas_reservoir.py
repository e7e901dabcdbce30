import numpy as np
import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


@pytest.mark.long
def test_the_wells_deplete_the_reservoir_down_to_their_limit(tmp_path):
    properties = pytest.importorskip("CoolProp.CoolProp")
    arguments = ["--cells", 4, "--layers", 2, "--rate", 0.1, "--tolerance", 0.03]
    figures = run_demo("gas_reservoir", *arguments, cwd=tmp_path).figures
    pores = 0.2 * 1200 * 2200 * 4 * 0.3048**3
    full, least = (
        pores * properties.PropsSI("D", "T", 350, "P", p, "Methane") for p in (2e7, 12e6)
    )
    assert figures["Gas in place"] == pytest.approx(full, rel=1e-3)
    assert 0.5 * (full - least) < figures["Produced"] < full - least
    assert abs(figures["Mass defect"]) < 1e-8 * full

    table = np.loadtxt(tmp_path / "output" / "gas_reservoir.csv", delimiter=",", skiprows=1)
    days, rates, pressures = table[:, 0], table[:, 1:5], table[:, 5:]
    assert days[-1] == pytest.approx(110) and not rates[days > 100.001].any()
    is_limited = rates[days < 100.001] < 0.1 - 1e-7
    assert is_limited.any() and pressures[days < 100.001][is_limited] == pytest.approx(120)
    assert (pressures[-1] > 120).all()
    assert (tmp_path / "output" / "gas_reservoir.png").exists()
