import pytest

import rare_hpc as rh
from analysis.event_cases import CASES
from tests.helpers import assert_agrees, monte_carlo, with_slow

QUICK_AUTO = {"name": "auto", "precision": 0.1, "confirm": False}


@pytest.mark.parametrize("name", CASES)
def test_under_monte_carlo(name):
    model, horizon, dt, exact = CASES[name](False)
    assert_agrees(monte_carlo(model, horizon, dt, 100_000), exact, 0.01, bias=0.005)


@pytest.mark.parametrize("name", with_slow(CASES, "daily_demand", "day_shift"))
def test_under_auto(name):
    model, horizon, dt, exact = CASES[name](True)
    assert_agrees(rh.estimate(model, horizon, dt, QUICK_AUTO, seed=1), exact, 0.06, bias=0.02)
