"""Richards' equation with the conductivity inside G."""

import pytest
import ufl
from common import COMM, cellwise, integral, side
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

SAND = dh.laws.van_genuchten(0, 0.29, 3.3, 4.1)


def rain_on_dry_sand(dt, **options):
    msh = mesh.create_rectangle(COMM, [(0, 0), (0.1, 2)], (2, 20))
    old, dt = cellwise(msh, lambda x: 0.65 - x[1]), fem.Constant(msh, dt)
    solution = dh.HybridProblem(
        msh,
        lambda u, p: u / (0.35 * SAND.mobility(p)) + ufl.as_vector([0, 1]),
        lambda p: SAND.water_content(p) / dt,
        SAND.water_content(old) / dt,
        bcs=[dh.FluxBC(-0.148, side(msh, 1, 2)), dh.PressureBC(0.65, side(msh, 1, 0))],
        **options,
    ).solve(old)
    return integral(msh, SAND.water_content(solution.p) - SAND.water_content(old), 0) / 0.1


@pytest.mark.parametrize("dt", [1e-4, 1e-3])
def test_rain_converges_and_the_dry_cell_is_warned_of(dt):
    with pytest.warns(UserWarning, match="cannot be trusted.*`mobility`"):
        assert rain_on_dry_sand(dt) == pytest.approx(0.148 * dt, rel=1e-6)


def test_a_failure_points_to_mobility():
    with pytest.raises(dh.ConvergenceError, match="`mobility`") as caught:
        rain_on_dry_sand(1e-3, petsc_options={"snes_max_it": 1})
    assert "monotone" not in str(caught.value)
