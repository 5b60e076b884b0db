import copy
import pickle

import pytest

import rare_hpc as rh
from tests.helpers import bits, monte_carlo


def tank():
    m = rh.Model()
    valve, x = m.mode("valve", ["open", "shut"]), m.state("x", rh.uniform(0, 1))
    m.flow(x, drift=rh.where(valve == "open", -1.0, m.time), diffusion=1.0)
    m.reflect(x, low=0.0)
    m.jump("sticks", when=valve == "open", after=rh.weibull(2, 1), then={valve: "shut"})
    return m, x


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_is_the_same_model(clone):
    m, x = tank()
    m.target(x >= 2)
    assert clone(m).system().fingerprint == m.system().fingerprint
    assert clone(m.system()).fingerprint == m.system().fingerprint
    assert bits(monte_carlo(clone(m), 1, 0.1, 1000)) == bits(monte_carlo(m, 1, 0.1, 1000))


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copy_takes_declarations_of_its_own(clone):
    m, x = tank()
    near, far = clone(m), clone(m)
    near.target(x >= 1.5)
    far.target(x >= 3)
    assert monte_carlo(near, 1, 0.1, 1000).estimate > monte_carlo(far, 1, 0.1, 1000).estimate


def test_a_long_sum_can_be_pickled():
    m = rh.Model()
    m.target(sum(m.state(f"x{k}", rh.normal()) for k in range(2000)) >= 100)
    assert pickle.loads(pickle.dumps(m)).system().fingerprint == m.system().fingerprint
