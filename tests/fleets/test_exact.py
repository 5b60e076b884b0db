"""Models with fleets against answers that are known in closed form or from a small chain."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import rare_hpc as rh
from tests.helpers import assert_agrees, monte_carlo


def reach(generator, horizon):
    """From the first state to the last, which absorbs."""
    generator = np.array(generator, dtype=float)
    np.fill_diagonal(generator, -generator.sum(axis=1))
    return linalg.expm(generator * horizon)[0, -1]


def machines(count=12, down=3, failure=0.02, repair=1.0):
    m = rh.Model()
    fleet = m.fleet("machine", count)
    state = fleet.mode("state", ["up", "down"])
    fleet.jump("fails", when=state == "up", rate=failure, then={state: "down"})
    fleet.jump("is repaired", when=state == "down", rate=repair, then={state: "up"})
    m.target(rh.sum_over(fleet, state == "down") >= down)
    return m


def machines_exactly(horizon, count=12, down=3, failure=0.02, repair=1.0):
    generator = np.zeros((down + 1, down + 1))
    for k in range(down):
        generator[k, k + 1] = (count - k) * failure
        generator[k, k - 1] += k * repair
    return reach(generator, horizon)


def walkers(barriers, milestone=None):
    m = rh.Model()
    fleet = m.fleet("walker", len(barriers))
    x = fleet.state("x", 0.0)
    fleet.flow(x, diffusion=1.0)
    gap = x - fleet.parameter("barrier", barriers)
    if milestone:
        m.milestone("near", rh.any_over(fleet, gap >= -milestone))
    m.target(rh.any_over(fleet, gap >= 0))
    return m


def touches(barriers, time=1.0):
    return 1 - np.prod(1 - 2 * stats.norm.sf(np.array(barriers) / math.sqrt(time)))


def test_k_of_n_machines():
    assert_agrees(monte_carlo(machines(), 5.0, paths=300_000), machines_exactly(5.0), 0.02)


def test_auto_finds_and_confirms_a_rare_k_of_n():
    rare = {"count": 40, "down": 4, "failure": 1e-4}
    result = rh.estimate(machines(**rare), 3.0, method={"precision": 0.1}, seed=1)
    assert_agrees(result, machines_exactly(3.0, **rare), 0.06)
    assert result.estimate < 1e-8
    assert result.confirmation.status == "confirmed"


def test_touches_within_a_step_count_and_name_their_agent():
    barriers = [1.8, 2.2, 2.6, 9.0]
    result = monte_carlo(walkers(barriers), 1.0, 0.25, paths=100_000)
    assert_agrees(result, touches(barriers), 0.01)
    assert [route.name for route in result.routes] == ["walker 1", "walker 2", "walker 3"]
    assert sum(route.estimate for route in result.routes) == pytest.approx(result.estimate)


@pytest.mark.parametrize("name", ["ips", "fixed-splitting"])
def test_splitting_keeps_the_target_the_milestone_and_the_curve_against_time(name):
    """There are levels enough for roulette to be played."""
    barriers = [3.6, 3.6, 3.8]
    method = {"name": name, "levels": [-2.2, -1.6, -1.1, -0.7, -0.3]}
    method |= {"particles": 500, "replicates": 60}
    result = rh.estimate(walkers(barriers, milestone=1.0), 1.0, 0.04, method, seed=2)
    assert_agrees(result, touches(barriers), 0.06)
    assert_agrees(result.milestones[0], touches(np.array(barriers) - 1), 0.04)
    assert_agrees(result.by_time[17], touches(barriers, 0.9), 0.1)
    assert result.by_time[-1].estimate == pytest.approx(result.estimate)


def test_roulette_keeps_the_risk_of_a_second_chance():
    """Each agent has one brief chance. Most of the risk lies after the first has passed."""
    m = rh.Model()
    fleet = m.fleet("trial", 6)
    height = fleet.state("height", 0.0)
    begins = fleet.parameter("begins", np.arange(6) * 10.0)
    fleet.enter(at=begins)
    fleet.leave(when=m.time >= begins + 5)
    fleet.jump("climbs", rate=0.4, then={height: height + 1})
    m.score(rh.max_over(fleet, height, initial=0.0))
    m.target(rh.any_over(fleet, height >= 7))
    method = {"levels": [1.5, 2.5, 3.5, 4.5, 5.5], "particles": 1000, "replicates": 150}
    exact = 1 - stats.poisson.cdf(6, 2.0) ** 6
    assert_agrees(rh.estimate(m, 60.0, None, method, seed=3), exact, 0.015)


def test_agents_count_only_while_they_are_present():
    m = rh.Model()
    fleet = m.fleet("visitor", ["early", "late", "never"])
    hurt = fleet.mode("hurt", [False, True])
    fleet.jump("accident", rate=fleet.parameter("rate", [0.1, 0.3, 50.0]), then={hurt: True})
    fleet.enter(at=fleet.parameter("arrives", [0.0, 1.5, 2.5]))
    fleet.leave(after=1.0)
    m.target(rh.any_over(fleet, hurt == True))  # noqa: E712
    m.exposure(1.5, "visitor hour")
    result = monte_carlo(m, 2.0, paths=100_000)
    assert_agrees(result, -math.expm1(-0.1 - 0.15), 0.01)
    by_name = {route.name: route for route in result.routes}
    assert_agrees(by_name["early"], -math.expm1(-0.1), 0.02)
    assert by_name.keys() == {"early", "late"}
    assert result.exposure.rate == pytest.approx(result.estimate / 1.5)


def test_a_table_drives_a_forced_jump():
    m = rh.Model()
    fleet = m.fleet("pump", 2)
    phase, broken = fleet.state("phase", 0.0), fleet.state("broken", 0.0)
    ends = fleet.table("ends", [[0.3, 0.7, 9.0], [0.5, 9.0]])
    rates = fleet.table("rates", [[0.1, 0.8, 0.0], [0.0, 0.4]])
    fleet.jump("moves on", when=m.time >= ends[phase], then={phase: phase + 1})
    fleet.jump("breaks", rate=rates[phase], then={broken: 1.0})
    m.target(rh.any_over(fleet, broken >= 1))
    assert_agrees(monte_carlo(m, 1.0, paths=50_000), -math.expm1(-0.03 - 0.32 - 0.2), 0.01)


def infection(count=5):
    """Around a ring, from the first agent to both neighbours, until all have it."""
    m = rh.Model()
    fleet = m.fleet("host", count)
    ill = fleet.state("ill", [1.0] + [0.0] * (count - 1))
    _, b = fleet.pairs(near=fleet.index, within=1.0, period=count)
    fleet.jump("catches it", when=ill < 1, rate=0.5 * rh.sum_over(b, b(ill)), then={ill: 1.0})
    m.target(rh.all_over(fleet, ill >= 1))
    return m


def test_a_jump_reaches_the_partners_around_a_period():
    assert_agrees(monte_carlo(infection(), 2.0, paths=100_000), stats.poisson.sf(3, 2.0), 0.01)


def test_a_sum_of_noisy_states_is_watched_within_the_step():
    m = rh.Model()
    fleet = m.fleet("account", 9)
    x = fleet.state("x", 0.0)
    fleet.flow(x, diffusion=1.0)
    m.target(rh.sum_over(fleet, x) >= 6)
    assert_agrees(monte_carlo(m, 1.0, 0.25, paths=100_000), touches([2.0]), 0.02)


def guarded(count=30, failure=1e-6, outage=3e-7):
    """An agent's shock does harm if its own guard has failed, or the shared power has."""
    m = rh.Model()
    power = m.mode("power", ["on", "off"], {"on": 1 - outage, "off": outage})
    fleet = m.fleet("cell", count)
    guard, shocks = fleet.mode("guard", ["up", "down"]), fleet.state("shocks", 0.0)
    fleet.jump("guard fails", when=guard == "up", rate=failure, then={guard: "down"})
    exposed = (guard == "down") | (power == "off")
    fleet.jump("shock", when=exposed, rate=0.5, then={shocks: shocks + 1})
    m.score(rh.max_over(fleet, shocks + exposed))
    m.target(rh.any_over(fleet, shocks >= 3))
    m.group(power)
    return m


def guarded_exactly(count=30, failure=1e-6, outage=3e-7):
    """With the power on, and with it off."""
    own = reach(np.diag([failure, 0.5, 0.5, 0.5], 1), 1.0)
    shared = 1 - stats.poisson.cdf(2, 0.5) ** count
    return (1 - outage) * -math.expm1(count * math.log1p(-own)), outage * shared


@pytest.mark.studies
def test_auto_finds_both_an_agents_own_route_and_a_shared_one():
    result = rh.estimate(guarded(), 1.0, method={"precision": 0.05}, seed=4)
    assert_agrees(result, sum(guarded_exactly()), 0.03)
    assert result.confirmation.status == "confirmed"
    classes = {x.name: x for x in result.classes}
    for name, exact in zip(("on", "off"), guarded_exactly()):
        assert_agrees(classes[name], exact, 0.07)


def test_a_focus_set_by_hand_is_unbiased():
    method = {"name": "is", "focus": {"cell guard fails": 3e6}, "particles": 2000}
    result = rh.estimate(guarded(5, outage=0.0), 1.0, None, method, seed=5)
    assert_agrees(result, guarded_exactly(5, outage=0.0)[0], 0.05)
