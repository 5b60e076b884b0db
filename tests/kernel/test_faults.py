import math

import pytest

import rare_hpc as rh
from tests.helpers import monte_carlo


def sink(m, x):
    m.flow(x, drift=-1.0)


def blow_up(m, x):
    m.flow(x, drift=-(x**4) - 9)


def nan_state(m, x):
    sink(m, x)
    m.flow(m.state("root"), drift=rh.sqrt(x))


def nan_through(limited):
    def flaw(m, x):
        sink(m, x)
        m.flow(m.state("root"), drift=limited(rh.sqrt(x), x))

    return flaw


def nan_reset(m, x):
    m.jump("shock", rate=5.0, then={x: rh.log(x - 2)})


def negative_rate(m, x):
    sink(m, x)
    m.jump("leak", rate=x, then={})


def negative_rate_by_events(m, x):
    m.jump("down", rate=5.0, then={x: x - 1})
    m.jump("leak", rate=x, then={})


def wrong_branches(m, x):
    m.jump("split", rate=5.0, then=[(x / 2, {}), (0.4, {})])


def cascade(m, x):
    sink(m, x)
    m.jump("stuck", when=x <= 0, then={x: 0.0})


def chatter(m, x):
    sink(m, x)
    m.jump("sticky", when=x < 0, then={x: 0.0})


def nan_score(m, x):
    sink(m, x)
    m.score(rh.log(x))


def nan_condition(m, x):
    sink(m, x)
    m.abandon(rh.sqrt(x) >= 9)


def wrong_mode(m, x):
    gear = m.mode("gear", [1, 2])
    m.jump("up", rate=5.0, then={gear: gear + 1})


def wrong_group(m, x):
    m.group(x / 2)


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        (blow_up, "state 'x' became (-inf|nan)"),
        (nan_state, "state 'root' became nan.*at time 1"),
        (nan_through(lambda root, x: rh.clip(root, 0.1, 0.2)), "state 'root' became nan"),
        (nan_through(lambda root, x: rh.minimum(0.2, rh.maximum(0.1, root))), "'root' became nan"),
        (nan_through(lambda root, x: rh.minimum(x, rh.maximum(root, x))), "'root' became nan"),
        (nan_reset, "state 'x' became nan"),
        (negative_rate, "jump 'leak' has rate -"),
        (negative_rate_by_events, "jump 'leak' has rate -1"),
        (wrong_branches, "jump 'split' hold or sum to 0.9"),
        (cascade, "cascade without end.*'stuck'"),
        (chatter, "boundary of 'sticky'.*endless cascade"),
        (nan_score, "the score is NaN"),
        (nan_condition, r"m.abandon \(.*test_faults.py, line \d+\) compares a NaN"),
        (wrong_mode, "mode 'gear' was assigned"),
        (wrong_group, "the group is 0.5"),
    ],
)
def test_a_fault_names_its_place(flaw, message):
    m = rh.Model()
    x = m.state("x", initial=1.0)
    flaw(m, x)
    m.target(x >= 5)
    with pytest.raises(rh.SimulationError, match=message) as caught:
        monte_carlo(m, 3, 0.1, paths=100)
    assert caught.match(r"at time \S+ in particle \d+ of replicate \d+ at level 1, with .*x = ")


def test_a_path_that_never_ends():
    m = rh.Model()
    x = m.state("x", initial=1.0)
    m.flow(x, drift=-x)
    m.target(x >= 5)
    m.abandon(x <= -1)
    with pytest.raises(rh.SimulationError, match="has not ended after"):
        rh.estimate(m, math.inf, 1e-9, {"name": "mc", "particles": 1, "replicates": 1})


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"clock": "thinning", "rate_bound": 2}, "above method.rate_bound"),
        ({"rates": {"tick": "2 - x"}}, "change of law for 'tick'"),
        ({"drift": {"x": "sqrt(2 - x)"}}, "change of law for the drift"),
    ],
)
def test_a_method_whose_promise_fails(method, message):
    m = rh.Model()
    x = m.state("x", initial=1.0)
    m.flow(x, drift=1.0, diffusion=0.01)
    m.jump("tick", rate=x, then={})
    m.target(x >= 5)
    with pytest.raises(rh.SimulationError, match=message):
        rh.estimate(m, 3, 0.1, {"name": "ips", "levels": [], "particles": 10, **method})
