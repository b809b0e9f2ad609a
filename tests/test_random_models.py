import numpy as np
import pytest

import jaxplankton as jpk
from tests.random_communities import CommunityDraw
from tests.random_models import Draw, verdicts


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 12, 13, 24, 36, 117, 124, 217])
def test_an_answer_is_within_its_error_or_comes_with_a_warning(seed):
    outcomes = list(Draw(seed).outcomes())
    assert {outcome for _, outcome, _ in outcomes} <= {"right", "warned"}, outcomes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "checks"),
    [
        pytest.param(12, ["simulate", "sweep", "edit"], id="a harvest slides under a delay"),
        pytest.param(54, ["simulate"], id="two prey slide into a trough"),
        pytest.param(120, ["simulate", "derivative", "diagram"], id="juveniles that mature"),
    ],
)
def test_a_random_community_is_right(seed, checks):
    outcomes = list(verdicts(CommunityDraw(seed), checks))
    assert [outcome for _, outcome, _ in outcomes] == ["right"] * len(checks), outcomes


@pytest.mark.slow
def test_a_cycle_whose_grazer_is_born_of_a_past_sixty_decades_down():
    draw = Draw(367)
    run = jpk.simulate(draw.model, draw.start, np.linspace(0, 8e4, 10_000), dt=0.2, rtol=np.inf)
    draw.cycle = jpk.orbit(draw.model, run)
    assert draw.cycle.minima[0] < 1e-60
    assert draw.orbit() <= 10


@pytest.mark.slow
def test_diffrax_does_not_hover_just_short_of_a_switch():
    """Here the stages beyond a switch cancel each step's progress, so no step ever reaches it."""
    assert CommunityDraw(55).simulate() <= 10
