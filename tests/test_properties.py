"""A quick share of the random draws in draws.py."""

import draws
import pytest


@pytest.mark.parametrize("seed", range(40))
def test_draws_of_the_cheap_families(seed):
    assert draws.check(seed, draws.FAMILIES[:5]) >= 1


@pytest.mark.parametrize("seed", range(5, 14))
def test_draws_of_other_families(seed):
    assert draws.check(seed) >= 1


@pytest.mark.any_ranks
@pytest.mark.parametrize("seed", range(100, 110))
def test_draws_on_any_number_of_ranks(seed):
    assert draws.check(seed, draws.FAMILIES[:5]) >= 1
