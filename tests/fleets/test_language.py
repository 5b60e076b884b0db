"""What a model with fleets refuses, and what it keeps."""

import copy
import pickle

import pytest

import rare_hpc as rh
from tests.fleets.test_exact import guarded, machines, walkers
from tests.helpers import bits, monte_carlo


def with_a_fleet():
    m = rh.Model()
    fleet = m.fleet("boat", 3)
    return m, fleet, fleet.state("x", 0.0)


MISTAKES = {
    "Reduce it with rh.sum_over": lambda m, fleet, x: m.target(x >= 1),
    "for each pair": lambda m, fleet, x: fleet.flow(x, drift=fleet.pairs()[1](x)),
    "Give one for each": lambda m, fleet, x: fleet.parameter("size", [1, 2]),
    "holds a NaN": lambda m, fleet, x: fleet.parameter("size", [1, 2, float("nan")]),
    "mixes agents": lambda m, fleet, x: rh.sum_over(fleet, x + m.fleet("buoy", 2).state("y")),
    "have one name": lambda m, fleet, x: m.fleet("buoy", ["a", "a"]),
    "Give it 1 to": lambda m, fleet, x: m.fleet("buoy", 0),
    "must not be negative": lambda m, fleet, x: fleet.pairs(near=x, within=-1.0),
    "holds a random draw": lambda m, fleet, x: rh.sum_over(fleet, x + rh.normal()),
    "runs over a fleet": lambda m, fleet, x: rh.sum_over([1, 2], x),
    "cannot use m.reflect": lambda m, fleet, x: m.reflect(m.state("level"), low=0.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    m, fleet, x = with_a_fleet()

    def declare():
        MISTAKES[message](m, fleet, x)
        if "sum_over" not in message:
            m.target(rh.any_over(fleet, x >= 1))
        m.system()

    with pytest.raises(rh.InputError, match=message):
        declare()


@pytest.mark.parametrize(
    ("method", "dt", "message"),
    [
        ({"name": "restart"}, 0.1, "not available for a model with fleets"),
        ({"name": "mc", "marginalise": True}, 0.1, "not available for a model with fleets"),
        ({"name": "auto"}, None, "needs a time step"),
        ({"name": "is", "rates": {"walker trips": 2}}, 0.1, "walker trips"),
    ],
)
def test_a_method_that_does_not_fit_is_refused(method, dt, message, tmp_path):
    with pytest.raises(rh.InputError, match=message):
        rh.estimate(walkers([1.0, 2.0]), 1.0, dt, method, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_focus_needs_a_fleet():
    with pytest.raises(rh.InputError, match=r"needs a model with an m\.fleet"):
        rh.estimate(machines(3).unrolled(), 1.0, None, {"name": "is", "focus": {"*": 2}})


def test_a_fault_names_its_agent():
    m = rh.Model()
    fleet = m.fleet("boat", ["Anna", "Berta"])
    x = fleet.state("x", 0.0)
    fleet.jump("leaks", rate=fleet.parameter("rate", [1.0, -1.0]), then={x: x + 1})
    m.target(rh.any_over(fleet, x >= 5))
    with pytest.raises(rh.SimulationError, match="Berta"):
        monte_carlo(m, 1.0, paths=100)


@pytest.mark.parametrize("clone", [copy.copy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_gives_the_same_bits(clone):
    model = guarded(failure=0.1)
    assert clone(model).system().fingerprint == model.system().fingerprint
    assert bits(monte_carlo(clone(model), 1.0, paths=2000)) == bits(
        monte_carlo(model, 1.0, paths=2000)
    )


def test_the_fingerprint_holds_each_agents_numbers():
    assert walkers([1.0, 2.0]).system().fingerprint != walkers([1.0, 2.1]).system().fingerprint
