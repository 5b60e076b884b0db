"""`[uncertain]`, against exact risks at draws from SciPy's laws."""

import math

import numpy as np
import pytest
from scipy import stats

import rare_hpc as rh
from analysis.question_cases import PUMPS, TWO_ROUTES, Case
from rare_hpc.job.uncertain import law_of
from tests.helpers import SIGMAS


def assert_law(found, risks):
    exact = {"mean": risks.mean()} | {k: np.quantile(risks, float(k)) for k in found.quantiles}
    for key, value in {"mean": found.mean, **found.quantiles}.items():
        error = math.hypot(found.std_errors[key] / value, found.surface_error)
        assert abs(math.log(value / exact[key])) < SIGMAS * error < 0.3, key


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ([2, 5], stats.uniform(2, 3)),
        ({"LogNormal": [1, 0.5]}, stats.lognorm(0.5, scale=math.e)),
        ({"exponential": 2}, stats.expon(scale=2)),
        ({"triangular": [0, 1, 4]}, stats.triang(0.25, 0, 4)),
        ({"truncated": [{"normal": [0, 1]}, 0, math.inf]}, stats.halfnorm()),
        ({"poisson": [3]}, stats.poisson(3)),
        ({"empirical": [[1, 2, 3]]}, stats.randint(1, 4)),
    ],
)
def test_a_law_has_scipys_quantiles(given, law):
    normals = np.linspace(-3, 3, 13)
    ours = law_of("uncertain.x", given)
    assert ours(ours.snapped(normals)) == pytest.approx(law.ppf(stats.norm.cdf(normals)), rel=1e-5)


def test_a_route_that_only_a_tail_of_a_parameter_has_is_in_the_mean():
    uncertain = {"strength": [4.9, 5.3], "fault": {"lognormal": [math.log(1e-9), 2.5]}}
    laws = {"strength": stats.uniform(4.9, 0.4), "fault": stats.lognorm(2.5, scale=1e-9)}
    result = rh.estimate(TWO_ROUTES.function, 1.0, uncertain=uncertain, limit=3e-7)
    found, risks = result.uncertainty, TWO_ROUTES.risks(laws)
    assert_law(found, risks)
    assert (found.confirmed, result.warnings) == (True, [])
    assert found.chance_met_bound < np.mean(risks <= 3e-7)
    assert abs(found.chance_met - np.mean(risks <= 3e-7)) < SIGMAS * found.std_errors["chance_met"]
    assert found.afresh < found.points / 2


def product(a=1.0, b=1.0, idle=1.0):
    m = rh.Model()
    m.target(m.state("u", rh.uniform()) <= 0.05 * a * b)
    return m


def test_shares_and_swings_of_a_product_and_no_confirmation_without_checks():
    uncertain = {name: {"lognormal": [0, x]} for name, x in (("a", 0.4), ("b", 0.2), ("idle", 1))}
    method = {"name": "mc", "particles": 5000, "replicates": 20}
    found = rh.estimate(product, method=method, uncertain=uncertain, limit=0.05).uncertainty
    error = SIGMAS * found.std_errors["0.95"] / found.quantiles["0.95"]
    assert found.shares == pytest.approx({"a": 0.8, "b": 0.2, "idle": 0.0}, abs=error)
    assert found.swings["a"] == pytest.approx(0.05 * np.exp([-0.658, 0.658]), rel=2 * error)
    assert error < 0.03
    assert (found.confirmed, found.chance_met_bound) == (False, None)


@pytest.mark.studies
def test_a_surface_that_fails_its_check_says_so():
    def switch(a=1.0):
        return product(a=1.0 if math.sin(40 * a) > 0 else 8.0)

    method = {"name": "mc", "particles": 500, "replicates": 10}
    result = rh.estimate(switch, method=method, uncertain={"a": [0, 3]})
    assert result.uncertainty.surface_error > 0.3
    assert "its surface is off" in result.warnings[0]


@pytest.mark.studies
def test_a_fleet_with_an_uncertain_count_and_exposure():
    uncertain = {"needed": {"empirical": [[3, 4]]}, "hours": [1, 3]}
    laws = {"needed": stats.randint(3, 5), "hours": stats.uniform(1, 2)}
    found = rh.estimate(PUMPS.function, 1.0, uncertain=uncertain, limit=3e-8).uncertainty
    rates = Case(None, lambda needed, hours: PUMPS.exact(needed=needed) / hours).risks(laws)
    assert abs(found.mean - PUMPS.risks(laws).mean()) < SIGMAS * found.std_errors["mean"]
    assert abs(found.chance_met - np.mean(rates <= 3e-8)) < SIGMAS * found.std_errors["chance_met"]


@pytest.mark.parametrize(
    ("uncertain", "message"),
    [
        ({"failur": [1, 2]}, "Did you mean 'failure'"),
        ({"failure": {"lognorm": [0, 1]}}, "Did you mean 'lognormal'"),
        ({"failure": 0.1}, "a range such as"),
        ({"failure": [2, 1]}, "must not be negative"),
        ({"failure": [1, 1]}, "no spread"),
        ({"failure": {"gamma": [1, 2, 3]}}, "rh.gamma"),
        ({"failure": {"normal": ["1", 2]}}, "without quotes"),
        ({"failure": {"normal": [1e-3, 1e-3]}}, "truncated"),
    ],
)
def test_a_wrong_law_is_refused_before_anything_is_written(uncertain, message, tmp_path):
    with pytest.raises(rh.InputError, match=message):
        rh.estimate(PUMPS.function, 1.0, uncertain=uncertain, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_built_model_has_no_parameters_to_vary():
    with pytest.raises(rh.InputError, match="Pass its function"):
        rh.estimate(product(), uncertain={"a": [1, 2]})
