"""A fleet of like agents is solved by its counts."""

import itertools

import numpy as np
import pytest

import rare_hpc as rh
from analysis.generated import absorbed
from rare_hpc.language.fleets.counts import counts_of
from tests.helpers import assert_agrees

RATES = [1e-3, 1e-3, 1e-3, 4e-3, 4e-3]


def pumps(more=lambda m, fleet: None):
    """Two makes of pump, one crew, a load that grows with each failure, and a storm."""
    m = rh.Model()
    storm, fleet = m.mode("weather", ["calm", "storm"]), m.fleet("pump", len(RATES))
    health = fleet.mode("health", ["up", "down"])
    down = rh.sum_over(fleet, health == "down")
    rate = fleet.parameter("rate", RATES) * (1 + down) * rh.where(storm == "storm", 30, 1)
    m.jump("breaks", when=storm == "calm", rate=1e-6, then={storm: "storm"})
    fleet.jump("fails", when=health == "up", rate=rate, then=[(0.8, {health: "down"}), (0.2, {})])
    fleet.jump("mended", when=health == "down", rate=1 / rh.maximum(down, 1), then={health: "up"})
    m.target(down >= 4)
    more(m, fleet)
    return m


def pumps_exactly(horizon):
    """On the states of every pump, with no use of their likeness."""
    states = list(itertools.product((0, 1), repeat=len(RATES) + 1))
    rates = np.zeros((len(states), len(states)))
    for number, (storm, *down) in enumerate(states):
        if sum(down) < 4:
            rates[number, states.index((1, *down))] = 1e-6 * (not storm)
            for k, rate in enumerate(RATES):
                after = states.index((storm, *down[:k], 1 - down[k], *down[k + 1 :]))
                fails = 0.8 * rate * (1 + sum(down)) * (30 if storm else 1)
                rates[number, after] = 1 / sum(down) if down[k] else fails
    return absorbed(rates, horizon)[0, [sum(x[1:]) >= 4 for x in states]].sum()


def test_the_solution_and_the_paths_agree_with_the_whole_chain(tmp_path):
    result, exact = rh.estimate(pumps(), 10, seed=1, out=tmp_path), pumps_exactly(10)
    assert_agrees(result, exact, 0.025)
    assert result.confirmation.estimate == pytest.approx(exact, rel=0.01)
    assert (result.confirmation.status, result.warnings) == ("confirmed", [])
    assert "solved numerically" in result.confirmation.method
    assert rh.load(tmp_path).critical_paths(pumps(), count=3).paths


@pytest.mark.parametrize(
    "more",
    [
        lambda m, fleet: fleet.state("age", rh.uniform()),
        lambda m, fleet: fleet.mode("make", [1, 2], {1: 0.5, 2: 0.5}),
        lambda m, fleet: m.flow(m.state("level"), drift=1.0),
    ],
)
def test_other_fleets_are_left_to_the_search(more):
    assert counts_of(pumps(more).system()) is None
