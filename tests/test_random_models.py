import pytest

from tests.random_models import Draw


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 12, 13, 24, 36, 117, 124, 217])
def test_an_answer_is_within_its_error_or_comes_with_a_warning(seed):
    outcomes = list(Draw(seed).outcomes())
    assert {outcome for _, outcome, _ in outcomes} <= {"right", "warned"}, outcomes
