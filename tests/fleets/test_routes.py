"""Fleets whose risk lies in the tail of a draw, beside a route through a shared failure."""

import math

import numpy as np
import pytest
from scipy import stats

import rare_hpc as rh
from tests.helpers import assert_agrees

COUNT = 4


def drifters(barrier, noise, outage, push):
    """Each keeps the speed that it drew. An outage adds to all speeds."""
    m = rh.Model()
    power = m.mode("power", ["on", "off"], {"on": 1 - outage, "off": outage})
    fleet = m.fleet("drifter", COUNT)
    speed, x = fleet.state("speed", rh.normal(0.0, 1.0)), fleet.state("x", 0.0)
    fleet.flow(x, drift=speed + push * (power == "off"), diffusion=noise)
    m.score(rh.max_over(fleet, x))
    m.target(rh.any_over(fleet, x >= barrier))
    m.group(power)
    return m


def drifters_exactly(barrier, noise, outage, push):
    """Within one unit of time: the first passage of a Brownian motion, averaged over its drift."""

    def any_passes(shift):
        speed = np.linspace(-10, 12, 20_001)
        drift = speed + shift
        mirrored = 2 * drift * barrier / noise**2 + stats.norm.logsf((barrier + drift) / noise)
        passes = stats.norm.sf((barrier - drift) / noise) + np.exp(mirrored)
        one = np.trapezoid(passes * stats.norm.pdf(speed), speed)
        return -math.expm1(COUNT * math.log1p(-one))

    return (1 - outage) * any_passes(0.0) + outage * any_passes(push)


def shocks(draw, limit):
    """Each agent has shocks at rate 1/2, whose sizes are drawn."""
    m = rh.Model()
    fleet = m.fleet("beam", COUNT)
    load = fleet.state("load", 0.0)
    fleet.jump("shock", rate=0.5, then={load: draw()})
    m.target(rh.any_over(fleet, load >= limit))
    return m


@pytest.mark.parametrize(
    ("draw", "limit", "tail"),
    [
        (lambda: rh.normal(0.0, 2.0), 11.0, stats.norm.sf(5.5)),
        (lambda: rh.exponential(1.0), 20.0, math.exp(-20.0)),
        (lambda: rh.uniform(0.0, 1.0), 1 - 1e-9, 1e-9),
        (lambda: rh.uniform(0.0, 1.0), 0.7, 0.3),
    ],
    ids=["normal", "exponential", "uniform", "common"],
)
def test_wide_draws_are_unbiased(draw, limit, tail):
    method = {"name": "is", "widen": {"beam shock/1": 0.4}, "particles": 10_000, "replicates": 30}
    result = rh.estimate(shocks(draw, limit), 1.0, None, method | {"confirm": False}, seed=1)
    assert_agrees(result, -math.expm1(-0.5 * COUNT * tail), 0.025)


def test_auto_finds_the_tail_of_a_jumps_draw():
    model = shocks(lambda: rh.exponential(1.0), 20.0)
    result = rh.estimate(model, 1.0, method={"precision": 0.1}, seed=2)
    assert_agrees(result, 0.5 * COUNT * math.exp(-20.0), 0.06)


def test_a_shared_failure_does_not_hide_the_tail_of_an_initial_draw():
    """The outage carries a sixth of the risk."""
    case = (6.0, 0.1, 1e-8, 4.0)
    result = rh.estimate(drifters(*case), 1.0, 0.125, {"precision": 0.15}, seed=3)
    assert_agrees(result, drifters_exactly(*case), 0.08)


def test_auto_runs_a_model_that_is_not_written_for_extreme_draws():
    m = rh.Model()
    fleet = m.fleet("valve", COUNT)
    wear, stuck = fleet.state("wear", rh.normal(6.5, 1.0)), fleet.state("stuck", 0.0)
    fleet.jump("sticks", rate=1e-8 * wear, then={stuck: 1.0})  # negative at -6.5 deviations
    m.target(rh.any_over(fleet, stuck >= 1))
    result = rh.estimate(m, 1.0, method={"precision": 0.1}, seed=4)
    assert_agrees(result, COUNT * 6.5e-8, 0.06)


def test_a_draw_is_either_widened_or_shifted():
    method = {"name": "is", "widen": {"beam shock/1": 0.4}, "draws": {"beam shock/1": 2.0}}
    with pytest.raises(rh.InputError, match="both name 'beam shock/1'"):
        rh.estimate(shocks(lambda: rh.normal(0.0, 1.0), 5.0), 1.0, None, method)


def test_wide_draws_need_a_fleet():
    m = rh.Model()
    m.target(m.state("x", rh.normal(0.0, 1.0)) >= 5)
    with pytest.raises(rh.InputError, match=r"needs a model with an m\.fleet"):
        rh.estimate(m, 1.0, None, {"name": "is", "widen": {"initial/1": 0.4}})
