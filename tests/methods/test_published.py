"""The published methods, against exact values."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import rare_hpc as rh
from analysis.references import (
    CAR_LEVELS,
    GBM_LEVELS,
    REFERENCES,
    Reference,
    brownian_passage,
    gbm_exact,
)
from jobs.models import jump_diffusion, single_queue
from rare_hpc.engine.splitting import RULES
from rare_hpc.models.car import car
from rare_hpc.models.gbm import gbm
from tests.helpers import assert_agrees, monte_carlo

CAR = {"levels": CAR_LEVELS[0.8], "particles": 1000, "replicates": 200}


def check(name, method, error, bias=0.0, **options):
    reference = REFERENCES[name] if isinstance(name, str) else name
    result = reference.estimate(method, **options)
    assert_agrees(result, reference.exact, error, bias)
    return result


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_on_the_car(rule):
    check("car 0.8", CAR | {"splitting": rule}, 0.035)


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_is_unbiased_with_tiny_populations_ties_and_skipped_levels(rule):
    m = rh.Model()
    kind, n = m.mode("kind", ["slow", "fast"], {"slow": 0.9, "fast": 0.1}), m.state("n")
    m.jump("count", rate=rh.where(kind == "fast", 2.0, 1.0), then={n: n + 1})
    m.target(n >= 5)
    method = {"splitting": rule, "levels": [1, 1.5, 2, 3.5], "particles": 5, "replicates": 100_000}
    result = rh.estimate(m, 1, method=method | {"rates": {"count": 1.3}}, seed=1)
    assert_agrees(result, 0.9 * stats.poisson.sf(4, 1) + 0.1 * stats.poisson.sf(4, 2), 0.012)
    assert 0 in result.estimates  # extinct replicates count


@pytest.mark.parametrize(
    ("name", "method", "error"),
    [
        ("car 0.6", {"levels": CAR_LEVELS[0.6], "replicates": 300}, 0.02),
        ("car 0.7 noisy", {"levels": CAR_LEVELS[0.7], "replicates": 300}, 0.02),
        ("car 0.8", CAR | {"clock": "thinning", "rate_bound": 10}, 0.02),
        ("car 0.9", CAR | {"clock": "carried", "replicates": 600}, 0.07),
        ("car 0.8", CAR | {"rates": {"reacts": [1, 0.5, "0.4 + 0 * z", 0.3]}}, 0.01),
        ("car 0.8", CAR | {"rates": {"reacts": 0.5}, "clock": "thinning", "rate_bound": 5}, 0.01),
        ("car 0.8", CAR | {"name": "fixed-splitting"}, 0.02),
        ("ornstein-uhlenbeck", {"name": "restart", "replicates": 300}, 0.05),
        ("gbm", {"levels": GBM_LEVELS, "particles": 30_000, "replicates": 50}, 0.2),
        ("gbm", {"levels": GBM_LEVELS[::3], "drift": {"x": [5, 6, 6, 7]}}, 0.02),
        ("ornstein-uhlenbeck", {"name": "ips", "replicates": 150}, 0.05),
        ("tandem queue", {"name": "ips", "particles": 4000}, 0.025),
        ("tandem queue", {"name": "restart", "particles": 8000}, 0.03),
        ("tandem queue", {"name": "is", "rates": {"arrival": 2, "departure": 0.5}}, 0.005),
        ("jump diffusion", {"name": "is", "particles": 3000}, 0.01),
        (
            "jump diffusion",
            {"name": "ips", "draws": {"shock/1": 1.4}, "rates": {"*": 2}, "particles": 8000},
            0.03,
        ),
    ],
)
def test_reference_values(name, method, error):
    check(name, method, error)


def test_step_bias_of_gbm_is_far_below_two_percent():
    method = {"name": "is", "guide": "learn", "control": "drift", "particles": 1000}
    check("gbm", method, 0.002, bias=0.002)


@pytest.mark.studies
@pytest.mark.parametrize("name", ["car 0.6", "car 0.6 noisy"])
def test_step_bias_of_the_car_is_below_two_percent(name):
    check(
        name,
        {"name": "is", "rates": {"reacts": 0.06}, "drift": {"y": 0.3}, "particles": 25_000},
        0.005,
    )


@pytest.mark.parametrize("other_noise", [0.0, 1.0])
def test_a_drift_on_a_noise_of_size_zero_changes_nothing(other_noise):
    m = rh.Model()
    x, y, n = m.state("x"), m.state("y"), m.state("n")
    m.flow(x, drift=1.0, diffusion=0.0)
    m.flow(y, diffusion=other_noise)
    m.jump("count", rate=x, then={n: n + 1})
    m.target(n >= 1)
    result = rh.estimate(m, 1, 0.05, {"name": "is", "drift": {"x": 3.0}}, seed=1)
    assert_agrees(result, -math.expm1(-0.5), 0.005)


def test_euler_on_the_grid_loses_37_percent():
    method = {"name": "is", "drift": {"x": 6.5}, "particles": 1000}
    result = REFERENCES["gbm"].estimate(method, scheme="euler")
    assert_agrees(result, 0.63 * gbm_exact(), 0.01, bias=0.01)


def test_the_grid_alone_shifts_the_barrier_as_theory_says():
    """By 0.5826 sigma sqrt(dt) (Broadie, Glasserman and Kou)."""
    result = monte_carlo(gbm(level=12.27), 1, 0.01, 1_000_000, scheme="grid")
    assert_agrees(result, brownian_passage(math.log(12.27) + 0.05826, 1), 0.004)


def test_each_level_of_a_table_estimates_its_own_probability():
    m = Reference(partial(gbm, level=127.45), 1, 0.002, gbm_exact(127.45))
    result = check(m, {"levels": GBM_LEVELS, "particles": 5000}, 0.03)
    assert [level.threshold for level in result.levels] == GBM_LEVELS[:4]
    assert np.prod([level.conditional for level in result.levels]) == pytest.approx(result.estimate)
    for level in result.levels[:3]:  # these are tested at grid points
        exact = gbm_exact(level.threshold * math.exp(0.5826 * math.sqrt(0.002)))
        assert abs(level.cumulative - exact) < 4 * level.std_error


@pytest.mark.parametrize(
    ("name", "a"), [("heated room 95", {}), ("heated room", {"a1": 0.915, "a2": 1.197})]
)
def test_the_heated_room(name, a):
    result = check(
        name, {"name": "is", "redundancy": {"failed": "group", **a}, "particles": 4000}, 0.004
    )
    per_path = 400_000 / result.effective_sample_size - 1
    assert math.sqrt(per_path / 1e5) <= 0.006
    assert not result.warnings


@pytest.mark.parametrize("name", ["shared noise 7", "shared noise 8"])
def test_wonham(name):
    check(name, {"name": "is", "marginalise": True, "drift": {"x": 3.5}, "particles": 5000}, 0.015)


def test_wonham_lowers_the_variance():
    method = {"name": "is", "drift": {"x": 3.5}, "replicates": 50}
    sampled, carried = (
        REFERENCES["shared noise 7"].estimate(method | {"marginalise": m}) for m in (False, True)
    )
    assert carried.effective_sample_size > 5 * sampled.effective_sample_size


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (REFERENCES["switching 100"].model, "diffusion of 'x'"),
        (car, "'sees wall' is forced"),
        (jump_diffusion, "has no modes"),
    ],
)
def test_wonham_is_refused_with_the_reason(model, reason):
    with pytest.raises(rh.InputError, match=reason):
        rh.estimate(model(), 1, 0.01, {"name": "mc", "marginalise": True})


def test_restart_gives_the_steady_state_of_a_queue():
    method = {"name": "restart", "steady_state": True, "warmup": 100, "particles": 10}
    method |= {"levels": list(range(2, 32, 2)), "copies": 4}
    assert_agrees(rh.estimate(single_queue(), 1100, method=method, seed=1), 0.5**30, 0.025)


@pytest.mark.parametrize("name", ["restart", "mc"])
def test_the_steady_state_of_a_diffusion(name):
    height = 4.0 if name == "restart" else 2.0
    method = {"name": name, "steady_state": True, "warmup": 8, "particles": 50}
    method |= {"levels": [1, 2, 2.6, 3.1, 3.6], "copies": 4}
    result = rh.estimate(REFERENCES["ornstein-uhlenbeck"].model(height), 58, 0.01, method, seed=1)
    assert_agrees(result, stats.norm.sf(height), 0.03)


@pytest.mark.parametrize(
    ("draw", "bound", "exact"),
    [
        (lambda: rh.normal(1, 2), 13, stats.norm.sf(6)),
        (lambda: rh.exponential(2), 40, math.exp(-20)),
        (lambda: rh.uniform(0, 1), 1 - 1e-6, 1e-6),
        (lambda: -rh.uniform(0, 1), -1e-7, 1e-7),
    ],
)
def test_cross_entropy_tilts_each_kind_of_draw(draw, bound, exact):
    m = rh.Model()
    m.target(m.state("x", initial=draw()) >= bound)
    assert_agrees(rh.estimate(m, 1, method="is", seed=1), exact, 0.02)


def test_initial_sampling_per_mode_with_more_modes_than_it_can_list():
    m = rh.Model()
    parts = [m.mode(f"part {k}", [0, 1], {0: 0.999, 1: 0.001}) for k in range(40)]
    m.group(rh.minimum(sum(parts), 2), count=3)
    m.target(sum(parts) >= 2)
    result = rh.estimate(m, 1, method={"name": "mc", "initial": "per-mode"}, seed=1)
    assert_agrees(result, stats.binom.sf(1, 40, 0.001), 0.05, bias=1e-12)
