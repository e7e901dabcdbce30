"""A quick share of the random cases. `make draws` runs many."""

import pytest
from drawn_cases import draw
from run_draws import Outcome, judge

pytestmark = pytest.mark.small_default


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize("seed", range(48))
def test_a_drawn_case_is_right_or_refused_by_name(seed):
    case = draw(seed)
    worst = max(judge(case, some=2))
    assert worst.outcome <= Outcome.REFUSED, f"{worst}\n{case}"


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize(
    ("seed", "check"),
    [
        (13, "gradient"),  # Newton's method circles the root of an orifice's law in a soil
        (72, "moved"),  # a well's patch must turn with the mesh
        (118, "balance"),  # a control changes at an iterate that has diverged
        (297, "rest"),  # distorted boxes start at rest
        (435, "rest"),  # a cell of degree 2 stops at the rounding of its pressures
        (547, "preconditioner"),  # GMRES breaks down unless it orthogonalises twice
        (635, "balance"),  # thin cells under gravity leak by round-off
        (635, "gradient"),  # the adjoint needs the state from before that is mended
        (763, "rest"),  # a real gas's boundary law needs the exact pressure
    ],
)
def test_cases_that_need_one_safeguard(seed, check):
    assert max(judge(draw(seed), only=[check])).outcome == Outcome.RIGHT
