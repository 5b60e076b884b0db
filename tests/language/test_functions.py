"""`rh.Function`, against exact answers and with functions that misbehave."""

import itertools
import json
import math
import random
import re
import signal
import time

import numba
import numpy as np
import pytest
from scipy import integrate, stats

import rare_hpc as rh
from analysis.commands import JOBS
from rare_hpc.kernel.noise import numba_generator  # noqa: F401 - as after a compiled simulator
from rare_hpc.language.calls.generator import Streams
from tests.helpers import assert_agrees, bits, cli, with_slow

LOAD, WIDTH = stats.gumbel_r(50, 8), stats.norm(2, 0.1)
BEAM = {"load": LOAD, "width": WIDTH}
QUICK = {"precision": 0.1, "pilot_particles": 300}
NORMAL = {"x": stats.norm()}


def deflection(load, width):
    return 1e-3 * load / width**3


def beam_fails(limit):
    density = lambda w: WIDTH.pdf(w) * LOAD.sf(1e3 * limit * w**3)  # noqa: E731
    return integrate.quad(density, 1.0, 3.0, epsabs=0, points=[1.6, 2.0])[0]


def test_inputs_with_scipy_laws_and_the_count_of_calls():
    made = itertools.count()

    def counted(load, width):
        next(made)
        return deflection(load, width)

    model = rh.Function(counted, inputs=BEAM, target=0.035)
    trials, result = next(made), rh.estimate(model, method=QUICK, seed=1)
    assert result.confirmation.status == "confirmed"
    assert_agrees(result, beam_fails(0.035), 0.06)
    assert result.calls == result.to_dict()["calls"] == next(made) - trials - 1


def test_inputs_may_be_counts_numbers_and_draws_of_ours():
    def total(n, extra, life):
        assert isinstance(n, int)
        return len(range(n)) + extra if life < 0.01 else -life

    inputs = {"n": stats.poisson(2), "extra": 3, "life": rh.weibull(2, 1)}
    result = rh.estimate(rh.Function(total, 11, inputs=inputs), method=QUICK, seed=1)
    assert_agrees(result, stats.poisson(2).sf(7) * -math.expm1(-1e-4), 0.06)


def test_a_generator_that_is_handed_to_scipy_and_draws_in_c():
    def claims(rng):
        return stats.expon.rvs(size=rng.integers(1, 4), random_state=rng).sum()

    result = rh.estimate(rh.Function(claims, 25), method=QUICK | {"confirm": False}, seed=1)
    assert_agrees(result, stats.gamma([1, 2, 3]).sf(25).mean(), 0.06)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda rng: rng.normal(1, 2), stats.norm(1, 2)),
        (lambda rng: rng.exponential([2.0, 3.0])[1], stats.expon(0, 3)),
        (lambda rng: rng.uniform(2, 5), stats.uniform(2, 3)),
        (lambda rng: rng.gamma(2.5, 2), stats.gamma(2.5, 0, 2)),
        (lambda rng: rng.beta(2, 3), stats.beta(2, 3)),
        (lambda rng: rng.standard_t(4), stats.t(4)),
        (numba.njit(lambda rng: rng.normal(1.0, 2.0)), stats.norm(1, 2)),
        (lambda rng: rng.standard_normal(dtype=np.float32), stats.norm()),
        (lambda rng: rng.spawn(2)[1].weibull(2), stats.weibull_min(2)),
        (lambda rng: rng.permutation(10)[3] + rng.random(), stats.uniform(0, 10)),
    ],
)
def test_every_draw_has_its_law(draw, law):
    normals = np.random.default_rng(1).standard_normal((8, 60_000)).tolist()
    rng = Streams().begin(lambda stream, count: normals[stream])
    assert stats.kstest([draw(rng) for _ in range(3000)], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["mc", "subset"])
def test_methods_by_name(method):
    model = rh.Function(lambda rng: rng.normal(size=3).sum(), 4.0)
    result = rh.estimate(model, method={"name": method, "pilot_particles": 100, "replicates": 40})
    assert_agrees(result, stats.norm.sf(4 / math.sqrt(3)), 0.1)


@pytest.mark.parametrize("most", [1000, 3000, 20_000])
def test_the_calls_stay_within_their_limit(most):
    model = rh.Function(deflection, inputs=BEAM, target=0.035)
    result = rh.estimate(model, method={"max_calls": most, "precision": 0.01}, seed=1)
    assert result.calls <= most
    assert any("max_calls" in x or "any budget" in x for x in result.warnings)


def remembering(x, seen=[]):  # noqa: B006
    seen.append(x)
    return x + len(seen)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: rh.Function(lambda rng: rng.normal() + random.random(), 5), "module `random`"),
        (lambda: rh.Function(lambda x: x + stats.norm.rvs(), 5, inputs=NORMAL), "random_state"),
        (lambda: rh.Function(remembering, 5, inputs=NORMAL), "its earlier calls"),
        (lambda: rh.Function(lambda rng: 1.0, 5), "never draws"),
        (lambda: rh.Function(lambda y: y, 5, inputs=NORMAL), "Match the names"),
        (lambda: rh.Function(deflection, 5), "give `inputs`"),
        (lambda: rh.Function(lambda x: [x, x], 5, inputs=NORMAL), "one number"),
        (lambda: rh.Function(lambda x: None, 5, inputs=NORMAL), "one number"),
        (lambda: rh.Function(abs, 5, inputs={"x": "normal"}), "frozen law"),
        (lambda: rh.Function(lambda x: x, 5, inputs={"x": stats.norm(0, -1)}), "input 'x'"),
        (lambda: rh.Function(lambda x: x, 5, inputs={"x": 1.0}), "none of the inputs"),
        (lambda: rh.Function(abs, math.nan), "finite score"),
        (lambda: rh.estimate(rh.Function(deflection, 1, inputs=BEAM), method="ips"), "subset"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(make, said):
    with pytest.raises(rh.InputError, match=said):
        make()


def test_a_function_that_is_unrepeatable_only_near_the_target_is_found_out():
    model = rh.Function(lambda x: x + (x > 3.5) * random.random(), 6, inputs=NORMAL)
    with pytest.raises(rh.InputError, match="not repeatable"):
        rh.estimate(model, method=QUICK, seed=1)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda: 1 / 0, "ZeroDivisionError.*test_functions.py"),
        (lambda: math.nan, "NaN"),
        (lambda: time.sleep(60), "has not returned after 0.5 s"),
    ],
)
def test_a_call_that_fails_stops_the_run_with_its_inputs(fault, said):
    model = rh.Function(lambda x: fault() if x > 3 else x, 5, inputs=NORMAL, timeout=0.5)
    before = signal.getsignal(signal.SIGALRM)
    with pytest.raises(rh.RareHpcError, match=said) as caught:
        rh.estimate(model, method=QUICK, seed=1)
    assert float(re.search(r"inputs were x=([\d.]*\d)", str(caught.value))[1]) > 3
    assert signal.getsignal(signal.SIGALRM) == before


def test_the_draws_of_a_call_that_fails_are_given():
    model = rh.Function(lambda rng: math.sqrt(14 - rng.exponential(2.0)), 4)
    with pytest.raises(rh.SimulationError, match=r"exponential for the scale 2.0 ([7-9]|1\d)\."):
        rh.estimate(model, method="mc")


# It fails while a file exists, as a licence server might.
FLAKY = """
import os
from pathlib import Path
from scipy import stats
import rare_hpc as rh

def model(limit=0.035):
    def deflection(load, width):
        if load > 150 and os.path.exists(Path(__file__).with_name("broken")):
            raise OSError("no licence")
        return 1e-3 * load / width**3

    inputs = {"load": stats.gumbel_r(50, 8), "width": stats.norm(2, 0.1)}
    return rh.Function(deflection, limit, inputs=inputs)
"""


@pytest.mark.studies
def test_a_failed_run_resumes_on_other_ranks_to_the_same_bits_and_replays(tmp_path):
    (tmp_path / "model.py").write_text(FLAKY)
    job = tmp_path / "job.toml"
    job.write_text('model = "model.py:model"\n[method]\nprecision = 0.1\npilot_particles = 300\n')
    cli("run", job, "--out", tmp_path / "whole")
    (tmp_path / "broken").touch()
    assert "no licence" in cli("run", job, "--out", tmp_path / "run", ranks=2, status=1).stderr
    (tmp_path / "broken").unlink()
    cli("resume", tmp_path / "run", ranks=3)
    assert bits(tmp_path / "run") == bits(tmp_path / "whole")
    paths = rh.load(tmp_path / "run").critical_paths(count=20).paths
    assert paths
    assert all(deflection(x.states["load"], x.states["width"]) >= 0.035 for x in paths)
    cli("report", tmp_path / "run", "--replay", "--out", tmp_path / "page.html")
    assert "width" in (tmp_path / "page.html").read_text()


@pytest.mark.studies
@pytest.mark.parametrize("name", with_slow(["simpy", "ciw"], "simpy", "ciw"))
def test_the_queues_of_other_simulators(name, tmp_path):
    job = JOBS / "functions" / f"{name}.toml"
    found = json.loads(cli("run", job, "--out", tmp_path, "--json", ranks=2).stdout)
    assert found["confirmation"]["status"] == "confirmed"
    assert_agrees(rh.load(tmp_path), (7 / 3 - 1) / ((7 / 3) ** 15 - 1), 0.06)
