"""Sensitivities by differences, against those of exact formulas."""

import math

import pytest
from scipy import stats

import rare_hpc as rh
from analysis.question_cases import GBM, TWO_ROUTES, Case
from tests.helpers import SIGMAS


def assert_slopes(case, error, method=None, **values):
    method = {"sensitivities": list(values)} | (method or {})
    result = rh.estimate(case.function, 1.0, case.dt, method, seed=1)
    for name, value in values.items():
        found, exact = result.sensitivities[name], case.slope(name, value)
        assert found.std_error <= error * max(abs(exact), 1), name
        assert abs(found.value - exact) <= SIGMAS * found.std_error, name
    return result


def test_a_threshold_and_a_noise():
    assert_slopes(GBM, 0.03, level=1717.25, sigma=1.0)


def test_a_threshold_beside_a_rate():
    assert_slopes(TWO_ROUTES, 0.03, strength=5.0, fault=1e-10)


def test_a_step_is_shortened_where_the_risk_ends_within_it():
    def edge(level=0.98):
        m = rh.Model()
        m.target(m.state("u", rh.uniform()) >= level)
        return m

    method = {"name": "mc", "particles": 20_000, "replicates": 40}
    assert_slopes(Case(edge, lambda level: 1 - level), 0.05, method, level=0.98)


@pytest.mark.slow
def test_a_fleet_under_strata():
    def ships(lane=2.5):
        m = rh.Model()
        pilot = m.mode("pilot", ["on", "off"], {"on": 1 - 1e-7, "off": 1e-7})
        fleet = m.fleet("ship", 3)
        speed, x = fleet.state("speed", rh.normal(1.0, 0.5)), fleet.state("x", 0.0)
        fleet.flow(x, drift=speed * (pilot == "off"))
        m.target(rh.any_over(fleet, x >= lane))
        return m

    case = Case(ships, lambda lane: -math.expm1(3 * stats.norm.logcdf(lane, 1, 0.5)), 0.25)
    assert assert_slopes(case, 0.05, lane=2.5).method["name"] == "strata"


def test_a_count_that_the_model_insists_on_is_refused_at_once():
    def units(count=2):
        m = rh.Model()
        m.target(rh.all_of(m.state(f"x{k}", rh.normal()) >= 1 for k in range(count)))
        return m

    with pytest.raises(rh.InputError, match="sweep --vary"):
        rh.estimate(units, method={"sensitivities": ["count"]})
