import numpy as np
import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


@pytest.mark.long
def test_radial_solution(tmp_path):
    figures = run_demo("p_laplace", "--cells", 32, cwd=tmp_path, ranks=2).figures
    # p = r^2 and u = -4 r (x, y), so each side takes in the integral of 4 sqrt(1 + t^2).
    assert figures["Inflow"] == pytest.approx(16 * (np.sqrt(2) + np.arcsinh(1)), rel=2e-3)
    assert max(figures["Error of u"], figures["Error of p"]) < 0.05
    assert figures["Error of psi"] < 2e-3
    assert (tmp_path / "output" / "p_laplace.png").stat().st_size > 10_000
