"""`method.sensitivities` against finite differences of exact answers."""

import math

import pytest
from scipy import stats

import rare_hpc as rh
from tests.fleets.test_exact import guarded, guarded_exactly, machines, machines_exactly
from tests.helpers import SIGMAS

STEP = 1e-4


def assert_slope(found, exact, value, error):
    """`exact` is the probability as a function of the parameter."""
    high, low = (exact(value * math.exp(step)) for step in (STEP, -STEP))
    assert found.std_error <= error
    assert abs(found.value - math.log(high / low) / (2 * STEP)) <= SIGMAS * found.std_error


def slopes(function, horizon, method, dt=None, **params):
    (point,) = rh.sweep(function, horizon, dt, {"sensitivities": True} | method, 1, params=params)
    return point.result.sensitivities


def written_out(count=5, down=3, failure=0.02, repair=1.0):
    return machines(count, down, failure, repair).unrolled()


@pytest.mark.parametrize("function", [machines, written_out])
@pytest.mark.parametrize(
    "method",
    [
        {"levels": [1, 2], "particles": 1000},
        {"name": "is", "rates": {"*fails": 8}, "particles": 1000},
    ],
    ids=["splitting", "tilted"],
)
def test_failure_and_repair_rates(function, method):
    found = slopes(function, 3.0, method, count=5)
    assert found.keys() == {"failure", "repair"}
    assert_slope(found["failure"], lambda x: machines_exactly(3.0, 5, failure=x), 0.02, 0.03)
    assert_slope(found["repair"], lambda x: machines_exactly(3.0, 5, repair=x), 1.0, 0.03)


def test_an_initial_probability_and_an_agents_rate_share_the_risk():
    method = {"name": "is", "focus": {"cell guard fails": 3e6}, "particles": 1500}
    method["branches"] = {"initial power/2": 1e6}
    found = slopes(guarded, 1.0, method, count=4)
    assert_slope(found["outage"], lambda x: sum(guarded_exactly(4, outage=x)), 3e-7, 0.03)
    assert_slope(found["failure"], lambda x: sum(guarded_exactly(4, failure=x)), 1e-6, 0.03)


def wearing(wear=0.3, harmful=0.2, speed=1.0):
    """The rate follows a flow, and a shock harms only now and then."""
    m = rh.Model()
    age, harm = m.state("age", 0.0), m.state("harm", 0.0)
    m.flow(age, drift=speed)
    m.jump("shock", rate=wear * age, then=[(harmful, {harm: harm + 1}), (1 - harmful, {})])
    m.target(harm >= 2)
    return m


def test_a_rate_that_flows_and_a_branch_under_auto():
    def exact(wear=0.3, harmful=0.2):
        return stats.poisson.sf(1, wear * harmful * 2.0)

    found = slopes(wearing, 2.0, {"precision": 0.02}, dt=0.1)
    assert found.keys() == {"wear", "harmful"}  # the speed is more than a rate
    assert_slope(found["wear"], exact, 0.3, 0.03)
    assert_slope(found["harmful"], lambda x: exact(harmful=x), 0.2, 0.03)


def test_without_parameters_each_jump_has_its_own():
    method = {"name": "mc", "sensitivities": True}
    found = rh.estimate(machines(down=2), 3.0, None, method).sensitivities
    assert_slope(
        found["machine fails"], lambda x: machines_exactly(3.0, down=2, failure=x), 0.02, 0.03
    )


@pytest.mark.parametrize(("name", "message"), [("speed", "sets more than"), ("shok", "shock")])
def test_what_cannot_be_had_from_one_run_is_refused(name, message):
    with pytest.raises(rh.InputError, match=message):
        slopes(wearing, 2.0, {"name": "mc", "sensitivities": [name]}, dt=0.1)
