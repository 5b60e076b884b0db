"""Reflection, the edge of a root's domain, and stiff flows."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import rare_hpc as rh
from analysis.event_cases import cox_ingersoll_ross
from analysis.references import normal_tail
from tests.helpers import assert_agrees, first_hit, monte_carlo


def reflected(drift=0.0, start=0.0, **walls):
    m = rh.Model()
    x = m.state("x", start)
    m.flow(x, drift=drift, diffusion=1.0)
    m.reflect(x, **walls)
    return m, x


def queue_tail(level, drift):
    """At time 1, from the wall."""
    return normal_tail(level - drift) + math.exp(2 * drift * level) * normal_tail(level + drift)


@pytest.mark.parametrize("side", [1, -1])
def test_reflection_is_exact_at_any_step(side):
    m, x = reflected(-side * 1.5, **{"low" if side > 0 else "high": 0.0})
    m.target((m.time >= 1) & (side * x >= 0.4))
    assert_agrees(monte_carlo(m, 1, 0.25, 50_000), queue_tail(0.4, -1.5), 0.01, bias=0.005)


@pytest.mark.parametrize("method", ["ips", "is"])
def test_a_rare_overflow_above_a_wall(method):
    m, x = reflected(low=0.0)
    m.target(x >= 4.5)
    assert_agrees(rh.estimate(m, 1, 0.02, method, seed=1), 4 * normal_tail(4.5), 0.05)


def test_a_wall_that_is_a_state():
    m = rh.Model()
    floor = m.state("floor", rh.uniform(0, 1e-9))
    x = m.state("x", floor)
    m.flow(x, drift=-1.0, diffusion=1.0)
    m.reflect(x, low=floor)
    m.target((m.time >= 1) & (x >= 4))
    assert_agrees(rh.estimate(m, 1, 0.05, seed=1), queue_tail(4, -1), 0.03)


def test_two_walls_closer_than_a_step():
    m, x = reflected(2.0, low=0.0, high=0.5)
    m.target((m.time >= 1) & (x >= 0.4))
    exact = (math.exp(2) - math.exp(1.6)) / math.expm1(2)
    assert_agrees(monte_carlo(m, 1, 0.2, 20_000), exact, 0.015, bias=0.005)


def test_a_condition_on_the_wall_itself():
    m, x = reflected(start=1.0, low=0.0)
    m.target(x <= 0)
    assert_agrees(monte_carlo(m, 1, 0.25, 50_000), 2 * normal_tail(1), 0.01)


def test_a_dam_that_empties_and_spills():
    """Jumps stop at a wall too."""
    m = rh.Model()
    level = m.state("level", 1.0)
    m.flow(level, drift=-1.0)
    m.reflect(level, low=0.0, high=2.0)
    m.jump("rain", rate=0.5, then={level: level + rh.exponential(1.0)})
    m.target((m.time >= 30) & (level <= 0))
    assert_agrees(monte_carlo(m, 30, 0.5, 20_000), 1 / (2 - math.exp(-1)), 0.01)


@pytest.mark.parametrize(
    ("walls", "message"),
    [({}, "needs `low`"), ({"low": 1, "high": 0}, "must be below"), ({"low": 1}, "starts at 0")],
)
def test_wrong_walls_are_refused(walls, message):
    with pytest.raises(rh.InputError, match=message):
        reflected(**walls)


@pytest.mark.parametrize(("volatility", "level"), [(0.39, 0.005), (0.8, 0.1)])
def test_a_square_root_diffusion_that_touches_zero(volatility, level):
    model, horizon, dt, exact = cox_ingersoll_ross(volatility, level, 0.01)
    assert_agrees(monte_carlo(model, horizon, dt, 40_000), exact, 0.015, bias=0.01)


def test_an_edge_is_reached_only_where_it_can_be():
    m = rh.Model()
    size = m.state("size", 0.5)
    m.flow(size, diffusion=rh.sqrt(size))
    m.target(size <= 0)
    assert_agrees(monte_carlo(m, 1, 0.02, 20_000), math.exp(-1), 0.015)
    model, horizon, dt, exact = cox_ingersoll_ross(0.3, 0.06, 0.01)
    model.abandon(model.system().states[0] <= 0)
    assert_agrees(monte_carlo(model, horizon, dt, 20_000), exact, 0.02)


def test_a_diffusion_between_two_edges():
    m = rh.Model()
    p = m.state("p", 0.3)
    m.flow(p, drift=1 - 2 * p, diffusion=rh.sqrt(2 * p * (1 - p)))
    m.target((m.time >= 3) & (p >= 0.8))
    assert_agrees(monte_carlo(m, 3, 0.02, 50_000), 0.2, 0.015, bias=0.01)


def test_a_tank_drains_and_stays_empty(tmp_path):
    m = rh.Model()
    level, spent = m.state("level", 1.0), m.state("spent")
    m.flow(level, drift=-rh.sqrt(level))
    m.flow(spent, drift=rh.sqrt(level))
    m.target(m.time >= 3)
    end = first_hit(m, 3, 0.07, tmp_path)
    assert (end["level"], end["spent"]) == pytest.approx((0, 1), abs=1e-4)


def test_a_drift_that_leaves_the_domain_is_a_fault():
    m = rh.Model()
    v = m.state("v", 0.1)
    m.flow(v, drift=-1.0, diffusion=rh.sqrt(v))
    m.target(v >= 9)
    with pytest.raises(rh.SimulationError, match="state 'v' became nan"):
        monte_carlo(m, 1, 0.01, 100)


def test_a_flow_that_is_stiff_in_one_mode_says_so():
    m = rh.Model()
    gear, x = m.mode("gear", ["slow", "fast"]), m.state("x")
    m.flow(x, drift=-rh.where(gear == "fast", 400, 1) * x, diffusion=math.sqrt(800))
    m.jump("shift", when=gear == "slow", after=0.05, then={gear: "fast"})
    m.target((m.time >= 0.1) & (x >= 2))
    result = monte_carlo(m, 0.1, 0.05)
    assert_agrees(result, normal_tail(2), 0.02)
    assert "flow of 'x', whose time constant is 0.0025, so steps of 0.00013" in result.warnings[0]


def test_a_drift_that_stiffens_along_the_path():
    m = rh.Model()
    x = m.state("x")
    m.flow(x, drift=-40 * x**3, diffusion=math.sqrt(20))
    m.target((m.time >= 0.6) & (x >= 1))
    weight = [integrate.quad(lambda s: math.exp(-(s**4)), a, np.inf)[0] for a in (1, -np.inf)]
    assert_agrees(monte_carlo(m, 0.6, 0.02, 15_000), weight[0] / weight[1], 0.06, bias=0.02)


def test_a_spring_that_is_stiff_beyond_a_stop():
    m = rh.Model()
    x = m.state("x")
    m.flow(x, drift=5 - 200 * rh.maximum(x, 0), diffusion=1.0)
    m.target((m.time >= 0.5) & (x >= 0))
    beyond = math.sqrt(math.pi / 200) * math.exp(1 / 8) * stats.norm.cdf(0.5)
    assert_agrees(monte_carlo(m, 0.5, 0.05, 20_000), beyond / (beyond + 0.1), 0.01, bias=0.005)


def test_a_fast_oscillator():
    m = rh.Model()
    x, v = m.state("x", rh.normal()), m.state("v")
    m.flow(x, drift=v)
    m.flow(v, drift=-(50**2) * x)
    m.target(x >= 1)
    assert_agrees(monte_carlo(m, 1, 0.1, 50_000), 2 * stats.norm.sf(1), 0.01, bias=0.005)


def test_a_flow_that_is_far_too_stiff_is_refused_with_a_step_that_works():
    m = rh.Model()
    x = m.state("x")
    m.flow(x, drift=-1e7 * x, diffusion=1.0)
    m.target(x >= 1)
    with pytest.raises(rh.InputError, match=r"time constant is 1e-07\. Set dt = 5e-09"):
        rh.estimate(m, 1, 0.01)
