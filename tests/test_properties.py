"""A quick share of the random draws in draws.py."""

import draws
import pytest


@pytest.mark.any_ranks
@pytest.mark.parametrize("seed", range(12))
def test_draws_of_the_cheapest_families(seed):
    draws.check(seed, draws.CHEAP[:2])


@pytest.mark.slow
@pytest.mark.any_ranks
@pytest.mark.parametrize("seed", range(100, 116))
def test_draws_of_the_cheap_families(seed):
    draws.check(seed, draws.CHEAP)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(draws.MIDDLING)))
def test_draws_of_other_families(seed):
    draws.check(seed, draws.MIDDLING)
