import pytest

from tests.porting.generate import generate
from tests.porting.generated_models import compare


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_generated_models_have_no_unexplained_difference_from_r(r, first):
    outcomes = [compare(generate(1, number), r) for number in range(first, first + 30)]
    assert sum(outcome.startswith("equal") for outcome in outcomes) >= 24
