"""A quick share of the random cases. `make draws` runs many."""

import pytest
from drawn_cases import draw
from drawn_models import Model
from run_draws import Outcome, judge

pytestmark = pytest.mark.small_default


@pytest.mark.long(but_every=6)
@pytest.mark.parametrize("seed", range(48))
def test_a_drawn_case_is_right_or_refused_by_name(seed):
    case = draw(seed)
    worst = max(judge(case, some=2))
    assert worst.outcome <= Outcome.REFUSED, f"{worst}\n{case}"


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize(
    ("seed", "check"),
    [
        (13, "gradient"),  # Newton's method circles the root of an orifice's law in a soil
        (72, "moved"),  # a well's patch must turn with the mesh
        (118, "balance"),  # a control changes at an iterate that has diverged
        (297, "rest"),  # distorted boxes start at rest
        (464, "rest"),  # balancing the mass of a cell of degree 2 must not undo a tiny step
        (547, "preconditioner"),  # GMRES breaks down unless it orthogonalises twice
        (576, "balance"),  # a distorted cell has an equivalent radius far beyond the mesh
        (635, "balance"),  # thin cells under gravity leak by round-off
        (763, "rest"),  # a real gas's boundary law needs the exact pressure
    ],
)
def test_cases_that_need_one_safeguard(seed, check):
    assert max(judge(draw(seed), only=[check])).outcome == Outcome.RIGHT


@pytest.mark.long
def test_a_gradient_where_round_off_was_taken_out_of_the_fluxes():
    """The adjoint must use the state from before that."""
    model = Model(draw(635), rtol=1e-11)
    (weight, values), well = model.more_controls[-1], model.bcs[-1]
    model.problem.solve()
    (slope,) = model.problem.gradient(lambda solution: solution.well_pressure(well), [weight])
    ends = []
    for factor in (1 + 1e-7, 1 - 1e-7):  # a change of 1e-5 in the weight outdoes the whole flow
        weight.value = factor * values
        ends.append(model.problem.solve().well_pressure(well))
    assert slope @ values == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-3)
