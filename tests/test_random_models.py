import numpy as np
import pytest

import jaxplankton as jpk
from tests.random_models import Draw


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 12, 13, 24, 36, 117, 124, 217])
def test_an_answer_is_within_its_error_or_comes_with_a_warning(seed):
    outcomes = list(Draw(seed).outcomes())
    assert {outcome for _, outcome, _ in outcomes} <= {"right", "warned"}, outcomes


@pytest.mark.slow
def test_a_cycle_whose_grazer_is_born_of_a_past_sixty_decades_down():
    draw = Draw(367)
    run = jpk.simulate(draw.model, draw.start, np.linspace(0, 8e4, 10_000), dt=0.2, rtol=np.inf)
    draw.cycle = jpk.orbit(draw.model, run)
    assert draw.cycle.minima[0] < 1e-60
    assert draw.orbit() <= 10
