"""`solve`, against the roots of exact formulas."""

import math

import pytest
from scipy import stats

import rare_hpc as rh
from analysis.question_cases import OVERLAP, PUMPS, TWO_ROUTES, two_routes
from tests.helpers import SIGMAS

PLAIN = {"name": "mc", "particles": 2000, "replicates": 40}


def assert_root(found, exact, error):
    spread = (found.interval[1] - found.interval[0]) / 4
    assert spread <= error * abs(exact)
    assert abs(found.value - exact) <= SIGMAS * spread


def arrivals(rate=1.0, count=5, bend=0.0):
    m = rh.Model()
    n = m.state("n", 0)
    m.jump("arrives", rate=rate / (1 + bend**2), then={n: n + 1})
    m.target(n >= count)
    return m


def test_a_crossing_on_a_route_that_one_end_lacks():
    between = (1e-10, 1e-4)
    found = rh.solve(two_routes, "fault", between, 5e-7, 1.0)
    assert_root(found, TWO_ROUTES.root("fault", between, 5e-7), 0.06)
    assert (found.confirmed, found.safe_side, found.warnings) == (True, "below", [])
    assert found.safe_value < found.interval[0]
    for x in found.curve:
        assert abs(x.estimate - TWO_ROUTES.exact(fault=x.value)) < SIGMAS * x.std_error
    assert sum(x.confirmation is None for x in found.curve) > len(found.curve) / 2


def test_the_horizon_is_solved_for_and_an_unconfirmed_value_is_not_called_safe():
    found = rh.solve(arrivals, "horizon", (1, 4), 0.05, method=PLAIN)
    assert_root(found, stats.gamma.ppf(0.05, 5), 0.01)
    assert (found.confirmed, found.safe_value) == (False, None)


def test_a_count_stays_whole_and_as_a_real_number_makes_the_risk_jump():
    """Four arrivals or more have a chance of 0.019, and three of 0.080."""
    whole = rh.solve(arrivals, "count", (1, 6), 0.04, 1.0, method=PLAIN)
    assert (whole.value, whole.interval, whole.safe_side) == (4, (4, 4), "above")
    real = rh.solve(arrivals, "count", (1.0, 6.0), 0.04, 1.0, method=PLAIN)
    assert real.interval[0] <= 3 < real.value < 3.01
    assert "jumps across" in real.warnings[0]


def test_no_crossing_and_two_crossings_are_said():
    none = rh.solve(arrivals, "rate", (2, 3), 1e-3, 1.0, method=PLAIN)
    assert none.value is None
    assert "above the limit at every point" in none.warnings[0]
    two = rh.solve(arrivals, "bend", (-1, 1), 0.05, 1.0, method=PLAIN, params={"rate": 3.0})
    assert_root(two, -math.sqrt(3 / stats.gamma.ppf(0.05, 5) - 1), 0.02)
    assert "more than once" in two.warnings[0]


@pytest.mark.parametrize(
    ("name", "between", "limit", "message"),
    [
        ("rat", (1, 2), 0.1, "Did you mean 'rate'"),
        ("rate", (2, 1), 0.1, "the lower first"),
        ("rate", (1, math.inf), 0.1, "finite"),
        ("rate", (1, 2), None, "Give a `limit`"),
        ("rate", (-1, 2), 0.1, "at rate = -1"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(name, between, limit, message, tmp_path):
    with pytest.raises(rh.InputError, match=message):
        rh.solve(arrivals, name, between, limit, 1.0, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "name", "between"),
    [(OVERLAP, "separation", (700.0, 1500.0)), (PUMPS, "failure", (1e-5, 1e-2))],
)
def test_other_kinds_of_model(case, name, between):
    found = rh.solve(case.function, name, between, 1e-9, 1.0)
    assert_root(found, case.root(name, between, 1e-9), 0.01)


@pytest.mark.studies
def test_a_step_just_above_the_limit_is_not_taken_for_a_slope():
    """The risk is 5% above the limit for any count from 3 to 4."""
    limit = stats.poisson.sf(3, 0.01) / 1.05
    found = rh.solve(arrivals, "count", (2.0, 7.0), limit, 1.0, params={"rate": 0.01})
    assert found.interval[0] <= 4 < found.value < 4.01
    assert found.safe_value > 4
