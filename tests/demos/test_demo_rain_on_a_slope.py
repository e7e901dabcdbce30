import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


def test_the_rain_perches_and_comes_out_above_the_band(tmp_path):
    figures = run_demo("rain_on_a_slope", "--layers", 1, "--days", 1.2, cwd=tmp_path).figures
    assert 0.5 * figures["Rain"] < figures["Stored"] < 0.95 * figures["Rain"]
    assert figures["Spring"] > 0
    assert abs(figures["Mass defect"]) < 1e-8
    assert (tmp_path / "output" / "rain_on_a_slope.png").stat().st_size > 10_000
