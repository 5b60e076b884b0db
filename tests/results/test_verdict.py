import json
import math

import numpy as np
import pytest
from scipy import stats

import rare_hpc as rh
from analysis.references import CAR_LEVELS, REFERENCES, normal_tail
from rare_hpc.job.method import Method
from rare_hpc.methods.plan import Plan
from rare_hpc.population import Tally
from rare_hpc.results.statistics import Sample
from rare_hpc.results.verdict import contradictions
from rare_hpc.run.schedule import next_batch
from tests.helpers import assert_agrees

CAR = REFERENCES["car 0.8"]


def tally_of(estimates):
    ones, logs = np.ones(len(estimates), dtype=int), np.log(estimates)
    return Tally(0, 1, len(ones), 0, ones, ones, ones, ones, logs, 2 * logs, 2 * logs, np.empty(0))


def standard_normal(bound):
    m = rh.Model()
    m.target(m.state("x", initial=rh.normal()) >= bound)
    return m


def test_the_interval_is_students():
    result = CAR.estimate({"levels": CAR_LEVELS[0.8], "replicates": 8})
    error = stats.sem(result.estimates)
    assert result.std_error == pytest.approx(error)
    assert result.ci95 == pytest.approx(stats.t.interval(0.95, 7, np.mean(result.estimates), error))


def test_weights_far_below_the_square_root_of_the_smallest_float():
    result = rh.estimate(standard_normal(35), 1, method={"name": "is", "draws": {"initial/1": 35}})
    assert_agrees(result, normal_tail(35), 0.03)
    assert result.estimate < 1e-260 < 1000 < result.effective_sample_size


def test_one_replicate_has_a_rough_error_and_says_so():
    result = CAR.estimate({"levels": CAR_LEVELS[0.8], "particles": 20_000, "replicates": 1})
    assert_agrees(result, CAR.exact, 0.07)
    assert result.std_error / result.estimate > 0.03
    assert "one replicate" in result.warnings[0]


@pytest.mark.parametrize("method", [{"name": "mc"}, {"levels": [2.0, 9.0]}])
def test_extinction_is_a_result_with_advice(method, tmp_path):
    result = rh.estimate(standard_normal(10), 1, method=method, out=tmp_path)
    assert (result.estimate, result.std_error) == (0, 0)
    assert result.ci95[1] == pytest.approx(3.69e-5 if "name" in method else 0.0237, rel=0.1)
    assert "extinction" in result.warnings[0]
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)


def test_a_sound_run_has_no_warning_and_a_wrong_tilt_has():
    def run(shift):
        return rh.estimate(
            standard_normal(1), 1, method={"name": "is", "draws": {"initial/1": shift}}
        )

    assert run(1).warnings == []
    warnings = " ".join(run(6).warnings)
    assert all(x in warnings for x in ("few replicates", "few paths", "heavy-tailed", "milder"))


def test_a_pilot_that_found_more_contradicts_the_result():
    sample = Sample([tally_of(np.random.default_rng(1).normal(1.25e-5, 1e-7, 50))])
    trial = {"method": "Monte Carlo", "relative_error": 0.2, "chosen": False}
    assert "contradicts" in contradictions(sample, [trial | {"estimate": 1.7e-2}])[0]
    assert contradictions(sample, [trial | {"estimate": x} for x in (1.6e-5, 1e-9, 0.0)]) == []


@pytest.mark.parametrize("name", ["mc", "ips", "fixed-splitting"])
def test_precision_for_every_method(name):
    result = REFERENCES["car 0.9"].estimate({"name": name, "precision": 0.1})
    assert 0.02 < result.precision <= 0.1


def test_a_budget_ends_a_run_with_a_warning():
    result = CAR.estimate({"levels": CAR_LEVELS[0.8], "precision": 0.001, "max_steps": 3e8})
    assert 2.8e8 < result.steps < 3.05e8
    assert "max_steps" in result.warnings[0]


def test_stopping_is_not_fooled_by_a_lucky_small_variance():
    """On skewed replicates, against stopping at the first interval that is tight enough."""
    rng, method, runs = np.random.default_rng(1), Method(name="mc", precision=0.3), 1000

    def naive(batches):
        sample = Sample([batch[0] for batch in batches])
        return 0 if batches and sample.half_width <= 0.3 * sample.mean else 10

    def coverage(more):
        covered = 0
        for _ in range(runs):
            batches = []
            while count := more(batches):
                batches.append([tally_of(rng.lognormal(-(1.2**2) / 2, 1.2, count))])
            sample = Sample([batch[0] for batch in batches])
            covered += abs(sample.mean - 1) <= sample.half_width
        return covered / runs

    least = 0.92 - 2 * math.sqrt(0.08 * 0.92 / runs)
    assert coverage(lambda b: next_batch(method, Plan(method), 10**6, b, 0.0).replicates) >= least
    assert coverage(naive) < least


def test_the_step_check_finds_the_bias_of_eulers_scheme(tmp_path):
    method = {"name": "is", "drift": {"x": 6.5}, "step_check": True}
    euler = REFERENCES["gbm"].estimate(method, scheme="euler", out=tmp_path)
    assert euler.step_check["change"] > 0.1
    assert "Lower dt" in euler.warnings[-1]
    assert rh.load(tmp_path).step_check == euler.step_check
    assert REFERENCES["gbm"].estimate(method).warnings == []


def test_a_switch_that_no_path_takes_is_named():
    """Sampling per mode alone gives a tight interval around 1% of the answer."""
    reference, method = REFERENCES["switching 490"], {"name": "mc", "initial": "per-mode"}
    blind = reference.estimate(method)
    assert blind.ci95[1] < reference.exact / 10
    assert "jump '1>2'" in blind.warnings[-1]
    raised = reference.estimate(method | {"name": "is", "switching": 0.3})
    assert "too rare" not in " ".join(raised.warnings)
    likely = REFERENCES["switching 100"].estimate(method | {"particles": 2000})
    assert likely.estimate > 1e-4 and "too rare" not in " ".join(likely.warnings)
