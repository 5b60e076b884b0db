"""Each class of process in the thesis's table 1.2 against a closed form, at coarse steps."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import rare_hpc as rh
from analysis.references import brownian_passage, normal_tail
from tests.helpers import assert_agrees, monte_carlo


def brownian(drift=0.0, diffusion=1.0, initial=0.0):
    m = rh.Model()
    x = m.state("x", initial=initial)
    m.flow(x, drift=drift, diffusion=diffusion)
    return m, x


def ruin(start, top, drift):
    """P(drift t + W reaches `top` before 0)."""
    return math.expm1(-2 * drift * start) / math.expm1(-2 * drift * top)


def hits(model, horizon, dt, folder, particles=1):
    rh.estimate(
        model, horizon, dt, {"name": "mc", "particles": particles, "replicates": 1}, 1, folder
    )
    return rh.load(folder).survivors(1)


@pytest.mark.parametrize("dt", [1.0, 0.3])
def test_the_bridge_makes_brownian_passage_exact(dt):
    m, x = brownian(drift=-0.5, diffusion=2.0)
    m.target(x <= -3)
    assert_agrees(monte_carlo(m, 1, dt, 2_000_000), brownian_passage(3, 0.5, 2), 0.002)


def test_passage_times_and_the_other_state_have_their_laws(tmp_path):
    m, x = brownian()
    y = m.state("y")
    m.flow(y, diffusion=1.0)
    m.target(x >= 1)
    found = hits(m, 2, 1.0, tmp_path, 100_000)
    law = stats.levy.cdf
    assert stats.kstest(law(found["time"]) / law(2), "uniform").pvalue > 1e-4
    assert stats.kstest(found["states"]["y"] / np.sqrt(found["time"]), "norm").pvalue > 1e-4
    assert np.abs(found["states"]["x"] - 1).max() < 1e-6


def test_target_before_abandon_without_a_horizon():
    m, x = brownian(drift=-1.0, initial=0.5)
    m.target(x >= 2)
    m.abandon(x <= 0)
    assert_agrees(monte_carlo(m, math.inf, 0.1, 2_000_000), ruin(0.5, 2, -1), 0.005)


def test_a_two_sided_target():
    m, x = brownian()
    m.target(abs(x) >= 2)
    exact = sum(4 * (-1) ** k * normal_tail(2 * (2 * k + 1)) for k in range(5))
    assert_agrees(monte_carlo(m, 1, 0.25, 1_000_000), exact, 0.004)


def test_a_forced_jump_on_a_noisy_guard():
    m = rh.Model()
    gear, x = m.mode("gear", ["low", "high"]), m.state("x", initial=0.5)
    m.flow(x, drift=rh.where(gear == "low", -0.5, -2.0), diffusion=1.0)
    m.jump("shift", when=(gear == "low") & (x >= 1), then={gear: "high"})
    m.target(x >= 1.5)
    m.abandon(x <= 0)
    exact = ruin(0.5, 1, -0.5) * ruin(1, 1.5, -2)
    assert_agrees(monte_carlo(m, math.inf, 0.05, 1_000_000), exact, 0.005)


def test_shared_noise_correlates_and_own_noise_does_not():
    m = rh.Model()
    x, y, wind = m.state("x"), m.state("y"), m.state("wind")
    m.flow(x, diffusion={"wind": 1.0, "gust": 0.5})
    m.flow(y, diffusion={"wind": 0.4})
    m.flow(wind, diffusion=1.0)
    m.target(x - y + wind >= 2)
    exact = brownian_passage(2, 0, math.sqrt(0.6**2 + 0.5**2 + 1))
    assert_agrees(monte_carlo(m, 1, 0.25, 1_000_000), exact, 0.004)


def test_a_ball_in_three_dimensions():
    m = rh.Model()
    position = [m.state(name, initial=2.0 * (name == "x")) for name in "xyz"]
    for axis in position:
        m.flow(axis, diffusion=1.0)
    m.target(rh.hypot(*position) <= 0.5)
    m.abandon(sum(axis**2 for axis in position) >= 9)
    exact = (1 / 2 - 1 / 3) / (1 / 0.5 - 1 / 3)
    assert_agrees(monte_carlo(m, math.inf, 0.02, 300_000), exact, 0.007, bias=0.01)


def test_square_root_diffusion_beside_its_boundary():
    m = rh.Model()
    x = m.state("x", initial=1.0)
    m.flow(x, drift=0.2 - x, diffusion=rh.sqrt(x))
    m.target(x >= 2)
    m.abandon(x <= 0.05)

    def scale(top):
        return integrate.quad(lambda s: s**-0.4 * math.exp(2 * s), 0.05, top)[0]

    assert_agrees(monte_carlo(m, math.inf, 0.01, 400_000), scale(1) / scale(2), 0.005, bias=0.004)


def test_an_event_at_the_horizon():
    m, v = brownian()
    x = m.state("position")
    m.flow(x, drift=v)
    m.target((m.time >= 3) & (x >= 4))
    assert_agrees(monte_carlo(m, 3, 0.07, 500_000), normal_tail(4 / 3), 0.006)


def test_flying_through_a_small_target_between_grid_points():
    m = rh.Model()
    x, y = m.state("x", initial=-1003.0), m.state("y", initial=rh.uniform(-10, 10))
    z = m.state("z", initial=rh.uniform(-10, 10))
    m.flow(x, drift=400.0)
    m.target((x * x + y * y <= 4) & (abs(z) <= 5) | (abs(x - 7) <= 0.1) & (y >= 8))
    assert_agrees(monte_carlo(m, 5, 1.0), 0.2 * 0.5 + 0.1, 0.006)


def test_events_are_located_within_the_step(tmp_path):
    m = rh.Model()
    height, speed, bounces = m.state("height", 5.0), m.state("speed"), m.state("bounces")
    m.flow(height, drift=speed)
    m.flow(speed, drift=-10.0)
    m.jump(
        "bounce", when=(height <= 0) & (speed < 0), then={speed: -speed / 2, bounces: bounces + 1}
    )
    m.target(bounces >= 3)
    assert hits(m, 10, 0.07, tmp_path)["time"][0] == pytest.approx(1 + 1 + 0.5, abs=1e-6)


def test_cascades_go_in_order_and_assignments_are_simultaneous(tmp_path):
    m = rh.Model()
    stage, log = m.mode("stage", [0, 1, 2, 3]), m.state("log")
    a, b = m.state("a", 1.0), m.state("b", 2.0)
    m.jump("third", when=stage == 2, then={stage: stage + 1, log: 10 * log + 3})
    m.jump("second", when=stage == 1, then={stage: 2, log: 10 * log + 2, a: b, b: a})
    m.jump("outranked", when=stage == 1, then={log: -1})
    m.jump("first", when=stage == 0, rate=5.0, then={stage: 1, log: 1})
    m.target(stage == 3)
    states = hits(m, 100, None, tmp_path)["states"]
    assert (states["log"][0], states["a"][0], states["b"][0]) == (123, 2, 1)


def test_a_markov_chain_against_its_matrix_exponential():
    rates = np.array([[0, 1.0, 0.2, 0], [2.0, 0, 0.5, 0.1], [1.0, 0.3, 0, 0.7], [0, 0, 0, 0]])
    m = rh.Model()
    place = m.mode("place", list("abcd"), initial={"a": 0.7, "b": 0.3})
    for i, name in enumerate("abc"):
        branches = [(r / rates[i].sum(), {place: to}) for r, to in zip(rates[i], "abcd")]
        m.jump("leaves", when=place == name, rate=rates[i].sum(), then=branches)
    m.target(place == "d")
    exact = [0.7, 0.3, 0, 0] @ linalg.expm(2 * (rates - np.diag(rates.sum(1))))[:, 3]
    result = monte_carlo(m, 2, paths=500_000)
    assert_agrees(result, exact, 0.004)
    assert result.steps < 5 * 500_000  # event by event


@pytest.mark.parametrize("dt", [None, 0.13])
def test_a_rate_that_depends_on_time(dt):
    m = rh.Model()
    count = m.state("count")
    m.jump("tick", rate=rh.where(m.time < 1, 2 * m.time, 0.25), then={count: count + 1})
    m.target(count >= 3)
    assert_agrees(monte_carlo(m, 3, dt), stats.poisson.sf(2, 1.5), 0.006)


def test_a_rate_that_depends_on_a_diffusion():
    m, x = brownian()
    alive = m.mode("alive", [True, False])
    m.jump("killed", rate=x**2, then={alive: False})
    m.target(alive == False)  # noqa: E712
    assert_agrees(monte_carlo(m, 1, 0.02, 500_000), 1 - math.cosh(math.sqrt(2)) ** -0.5, 0.003)


def test_a_hazard_with_a_pole():
    """A delay that is uniform on (0, 1)."""
    m = rh.Model()
    done = m.state("done", -1.0)
    m.jump("ends", when=done < 0, rate=1 / (1 - m.time), then={done: m.time})
    m.target(done >= 0.5)
    assert_agrees(monte_carlo(m, 2, 0.0123, 100_000), 0.5, 0.004)


def test_ruin_of_an_insurer():
    """A piecewise deterministic process with random resets (Cramer and Lundberg)."""
    m = rh.Model()
    capital = m.state("capital", initial=2.0)
    m.flow(capital, drift=2.0)
    m.jump("claim", rate=1.0, then={capital: capital - rh.exponential(1.0)})
    m.target(capital < 0)
    m.abandon(capital >= 6)

    def ever(u):
        return 0.5 * math.exp(-0.5 * u)

    assert_agrees(monte_carlo(m, math.inf, 0.5), (ever(2) - ever(6)) / (1 - ever(6)), 0.007)


def test_initial_draws_may_depend_on_each_other_and_on_modes():
    m = rh.Model()
    kind = m.mode("kind", ["narrow", "wide"], {"narrow": 0.8, "wide": 0.2})
    x = m.state("x", initial=rh.normal(0, rh.where(kind == "wide", 3, 1)))
    m.target(m.state("y", initial=rh.normal(x, 1)) + x >= 3)
    exact = 0.8 * normal_tail(3 / math.sqrt(5)) + 0.2 * normal_tail(3 / math.sqrt(37))
    assert_agrees(monte_carlo(m, 1), exact, 0.007)


def test_branch_probabilities_see_the_state_before_the_jump():
    m = rh.Model()
    u, outcome = m.state("u", initial=rh.uniform(0, 1)), m.mode("outcome", ["open", "win", "lose"])
    branches = [(u * u, {outcome: "win", u: 0}), (1 - u * u, {outcome: "lose"})]
    m.jump("decide", when=outcome == "open", then=branches)
    m.target(outcome == "win")
    assert_agrees(monte_carlo(m, 1), 1 / 3, 0.004)


def test_a_path_with_no_possible_jump_is_a_miss():
    m = rh.Model()
    n = m.state("n", initial=1)
    m.jump("up", when=n > 0, rate=1.0, then={n: n + 1})
    m.jump("down", when=n > 0, rate=1.0, then={n: n - 1})
    m.target(n >= 4)
    m.abandon(n < 0)
    assert_agrees(monte_carlo(m, math.inf), 1 / 4, 0.005)


@pytest.mark.parametrize("shift", [-0.3, 0.3])
def test_events_do_not_bias_the_noise_that_drives_them(shift):
    """Every path ends in the target, so the mean likelihood ratio must be 1. The located time of
    a guard that integrates noise leans on the step's increment, unless the step is refined."""
    m, w = brownian()
    x = m.state("dial")
    m.flow(x, drift=2 + 1.5 * rh.sin(w) + w / 4)
    m.jump("wraps", when=x >= 1, then={x: 0})
    m.target(m.time >= 4)
    method = {"name": "is", "drift": {"x": shift}, "particles": 2000}
    assert_agrees(rh.estimate(m, 4, 0.2, method, seed=1), 1.0, 0.002)


@pytest.mark.parametrize(("scheme", "order"), [("bridge", 2), ("euler", 1)])
def test_order_of_the_drift(scheme, order, tmp_path):
    m = rh.Model()
    x = m.state("x", initial=0.1)
    m.flow(x, drift=x * (1 - x))
    m.target(m.time >= 2 - 1e-9)
    errors = []
    for dt in (0.1, 0.05):
        method = {"name": "mc", "particles": 1, "replicates": 1}
        rh.estimate(m, 2, dt, method, out=tmp_path / str(dt), scheme=scheme)
        end = rh.load(tmp_path / str(dt)).survivors(1)["states"]["x"][0]
        errors.append(abs(end - 1 / (1 + 9 * math.exp(-2))))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_nonlinear_noise_is_of_second_order():
    """X = sinh W. Euler's scheme is 7% off at this step."""
    m = rh.Model()
    x = m.state("x")
    m.flow(x, drift=x / 2, diffusion=rh.sqrt(1 + x * x))
    m.target(x >= math.sinh(2))
    assert_agrees(monte_carlo(m, 1, 0.025, 2_000_000), brownian_passage(2, 0), 0.004, bias=0.005)
