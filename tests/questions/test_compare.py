"""`compare`, against exact ratios."""

import math
from functools import partial

import pytest

import rare_hpc as rh
from analysis.question_cases import PUMPS, TWO_ROUTES, two_routes
from tests.helpers import SIGMAS


def assert_ratio(found, exact, error):
    low, high = found.interval
    spread = math.log(high / low) / 4
    assert spread <= error
    assert abs(math.log(found.ratio / exact)) <= SIGMAS * spread


def test_common_noise_shows_a_small_change_and_the_route_that_makes_it():
    found = rh.compare(two_routes, partial(two_routes, strength=5.01), 1.0)
    assert (found.paired, found.confirmed, found.efficiency) == (True, True, None)
    assert_ratio(found, TWO_ROUTES.exact(strength=5.01) / TWO_ROUTES.exact(), 0.007)
    assert [x.name for x in found.routes] == ["load >= 5", "unit == down"]
    assert found.routes[0].difference < 0


def test_a_route_that_only_one_design_has_is_counted():
    found = rh.compare(two_routes, partial(two_routes, fault=3e-7), 1.0)
    assert_ratio(found, TWO_ROUTES.exact(fault=3e-7) / TWO_ROUTES.exact(), 0.04)
    assert found.routes[0].name == "unit == down"


@pytest.mark.studies
def test_fleets_are_compared_for_each_unit_of_exposure():
    found = rh.compare(PUMPS.function, partial(PUMPS.function, failure=2e-3, hours=4.0), 1.0)
    assert_ratio(found, PUMPS.exact(failure=2e-3) / PUMPS.exact(), 0.04)
    assert found.rate_ratio == pytest.approx(found.ratio / 4)


def normal_above(level):
    m = rh.Model()
    m.target(m.state("x", rh.normal()) >= level)
    return m


def test_the_efficiency_of_two_methods_is_that_of_their_exact_variances():
    """A shift by s gives a second moment of exp(s^2) P(Z > level + s)."""
    plain = {"name": "mc", "particles": 2000, "replicates": 400}
    shifted = plain | {"name": "is", "draws": {"initial/1": 2.0}}
    found = rh.compare(normal_above(2.0), normal_above(2.0), method=plain, method_b=shifted)
    p, beyond = (math.erfc(x / math.sqrt(2)) / 2 for x in (2.0, 4.0))
    costs = found.a.steps / found.b.steps if found.b.steps else 1.0
    exact = p * (1 - p) / (math.exp(4) * beyond - p * p) * costs
    spread = math.log(found.efficiency_interval[1] / found.efficiency) / 2
    assert abs(math.log(found.efficiency / exact)) < SIGMAS * spread < 0.5
    assert not found.confirmed


def test_a_side_without_a_hit_gives_no_ratio():
    found = rh.compare(normal_above(1.0), normal_above(9.0), method="mc")
    assert (found.ratio, found.interval) == (None, None)
    assert "needs hits" in str(found)


def test_simulators_that_differ_only_in_a_value_that_they_read_are_two_models():
    def walk(drift):
        def step(state, rng):
            state[0] += rng.normal() + drift

        return rh.Simulator(lambda rng: [0.0], step, lambda state: state[0], target=1.0)

    method = {"name": "mc", "particles": 200, "replicates": 40}
    found = rh.compare(walk(0.0), walk(0.1), 1.0, 1.0, method)
    assert (found.efficiency, found.paired) == (None, True)
    assert_ratio(found, math.erfc(0.9 / math.sqrt(2)) / math.erfc(1 / math.sqrt(2)), 0.02)
