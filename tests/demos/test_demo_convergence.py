import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


def test_orders(tmp_path):
    figures = run_demo("convergence", "--levels", 3, cwd=tmp_path, ranks=2).figures
    orders = [figures[f"Order of {name}"] for name in ("u", "p", "psi")]
    assert orders == pytest.approx([1, 1, 2], abs=0.05)
    assert (tmp_path / "output" / "convergence.png").stat().st_size > 10_000
