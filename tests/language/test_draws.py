import math

import pytest
from scipy import stats

import rare_hpc as rh
from tests.helpers import assert_agrees

LAWS = {
    "weibull": ((0.7, 3.0), stats.weibull_min(0.7, scale=3)),
    "gamma": ((2.5, 3.0), stats.gamma(2.5, scale=3)),
    "lognormal": ((1.0, 0.5), stats.lognorm(0.5, scale=math.e)),
    "rayleigh": ((2.0,), stats.rayleigh(scale=2)),
    "pareto": ((2.5, 1.5), stats.pareto(2.5, scale=1.5)),
    "gumbel": ((1.0, 2.0), stats.gumbel_r(1, 2)),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("upper", [True, False])
def test_a_far_tail_with_no_horizon(name, upper):
    parameters, law = LAWS[name]
    m = rh.Model()
    x = m.state("x", getattr(rh, name)(*parameters))
    m.target(x >= law.isf(1e-12) if upper else x <= law.ppf(1e-9))
    assert_agrees(rh.estimate(m, seed=1), 1e-12 if upper else 1e-9, 0.03)


def test_a_model_in_which_time_passes_needs_a_horizon():
    m = rh.Model()
    count = m.state("count")
    m.jump("tick", after=1.0, then={count: count + 1})
    m.target(count >= 2)
    with pytest.raises(rh.InputError, match="no `horizon`, and time passes"):
        rh.estimate(m)


def test_a_parameter_must_be_positive():
    with pytest.raises(rh.InputError, match=r"rh.gamma: shape is 0.0, but must be positive"):
        rh.gamma(0, 1)
    m = rh.Model()
    m.target(m.state("x", rh.weibull(2, m.state("scale", rh.normal()))) >= 9)
    with pytest.raises(rh.SimulationError, match="state 'x' became nan"):
        rh.estimate(m, method="mc")
