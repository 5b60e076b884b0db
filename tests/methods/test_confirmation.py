"""The second opinion, and the budgets."""

import numpy as np
import pytest

import rare_hpc as rh
from analysis.commands import JOBS, settings
from analysis.references import GBM_LEVELS, REFERENCES, normal_tail
from rare_hpc.engine import team
from rare_hpc.methods import budget
from rare_hpc.methods.choice import agreement, auto
from rare_hpc.methods.scene import Candidate, Proposal
from rare_hpc.results.confirmation import judged, warnings_of
from tests.helpers import assert_agrees, bits, cli

BOTH = 2 * normal_tail(5.5)


def both_sides():
    m = rh.Model()
    m.target(abs(m.state("x", rh.normal())) >= 5.5)
    return m


def tilted(finder, shift):
    proposal = Proposal(f"shift {shift}", rh.Method(name="is", draws={"initial/1": shift}))
    return Candidate(finder, lambda scene: iter([proposal]))


@pytest.mark.parametrize(("precision", "kept"), [(0.05, 0.8), (0.2, 0.5)])
def test_a_second_opinion_exposes_what_it_must(precision, kept):
    """At the largest errors that may be called confirmed."""
    rng, errors = (
        np.random.default_rng(1),
        (precision / 1.96, 0.999 * agreement.second_error(precision)),
    )

    def statuses(share):
        found = []
        for ours, theirs in np.exp(rng.normal(0, errors, (4000, 2))) * [share, 1]:
            opinion = {"method": "", "estimate": theirs, "std_error": theirs * errors[1]}
            opinion["families"] = 500
            found.append(judged(opinion, ours, ours * errors[0], precision, precision).status)
        return np.array(found)

    assert np.mean(statuses(kept) == "contradicted") > 0.92
    assert np.mean(statuses(1.0) == "confirmed") > 0.995


def test_a_rough_second_opinion_confirms_nothing():
    opinion = {"method": "", "estimate": 1.0, "std_error": 0.06, "families": 250}
    assert judged(opinion, 1.0, 0.02, 0.05, 0.04).status == "unconfirmed"
    assert judged(opinion, 1.0, 0.02, 0.2, 0.04).status == "confirmed"


def test_agreement_confirms_nothing_while_a_route_is_in_doubt():
    opinion = {"method": "", "estimate": 1.0, "std_error": 0.01, "families": 250, "doubt": "calm"}
    found = judged(opinion, 1.0, 0.02, 0.2, 0.04)
    assert found.status == "unconfirmed"
    assert "the class 'calm'" in warnings_of(found, 1.0, True, "calm")[0]


def test_a_method_set_by_hand_can_ask():
    one_side = {"name": "is", "draws": {"initial/1": 5.5}}
    assert rh.estimate(both_sides(), method=one_side).confirmation is None
    result = rh.estimate(both_sides(), method=one_side | {"confirm": True})
    assert_agrees(result, BOTH / 2, 0.01)
    assert_agrees(result.confirmation, BOTH, 0.04)
    assert result.confirmation.status == "contradicted"
    assert "misses a route" in result.warnings[0]
    sound = REFERENCES["gbm"].estimate({"name": "is", "drift": {"x": 6.5}, "confirm": True})
    assert sound.confirmation.status == "confirmed"


def test_auto_can_do_without():
    result = rh.estimate(both_sides(), method={"confirm": False})
    assert_agrees(result, BOTH, 0.03)
    assert (result.confirmation, result.warnings) == (None, [])


def test_it_learns_from_a_second_opinion_that_disagrees(monkeypatch):
    """One candidate sees the lesser side alone, and the other the greater."""
    m = rh.Model()
    x = m.state("x", rh.normal())
    m.target((x >= 5.5) | (x <= -5.3))
    monkeypatch.setattr(auto, "CANDIDATES", [tilted("up", 5.5), tilted("down", -5.3)])
    result = rh.estimate(m, seed=1)
    assert_agrees(result, normal_tail(5.5) + normal_tail(5.3), 0.03)
    assert "others' hits" in next(x["method"] for x in result.trials if x["chosen"])
    assert result.confirmation.status == "contradicted"  # as nothing else saw both


def test_methods_that_find_routes_alike_do_not_confirm_each_other(monkeypatch):
    monkeypatch.setattr(auto, "CANDIDATES", [tilted("up", 5.5), tilted("up", 5.4)])
    result = rh.estimate(both_sides(), seed=1)
    assert result.confirmation.status == "unconfirmed"
    assert result.warnings[0].startswith("unconfirmed")


def test_auto_has_the_same_bits_on_any_ranks_and_its_law_can_be_pinned(tmp_path):
    job = JOBS / "hard" / "integrated-abs.toml"
    for ranks in (1, 3):
        cli(
            "run",
            job,
            *settings(method__precision=0.2),
            "--out",
            tmp_path / str(ranks),
            ranks=ranks,
        )
    assert bits(tmp_path / "1") == bits(tmp_path / "3")
    pinned = rh.load(tmp_path / "1").method | {"guide": str(tmp_path / "1" / "guide.h5")}
    with pytest.raises(rh.InputError, match="other components"):
        rh.estimate(both_sides(), method=pinned)


def test_merging_pools_the_routes_and_the_second_opinions(tmp_path):
    for seed in (1, 2):
        rh.estimate(both_sides(), seed=seed, out=tmp_path / str(seed))
    merged = rh.merge([rh.load(tmp_path / name) for name in "12"])
    assert merged.confirmation.status == "confirmed"
    assert_agrees(merged.confirmation, BOTH, 0.03)
    for route in merged.routes:
        assert_agrees(route, BOTH / 2, 0.02)


@pytest.mark.parametrize(
    "method",
    [
        {"max_steps": 3e5},
        {"max_steps": 3e6},
        {"max_steps": 3e7, "step_check": True},
        {"levels": GBM_LEVELS, "max_steps": 3e6},
        {"levels": GBM_LEVELS, "particles": 10**6, "max_steps": 3e6},
        {"name": "ips", "max_steps": 3e7},
        {"name": "ips", "max_steps": 1e6},
    ],
    ids=str,
)
def test_max_steps_bounds_the_whole_run(method, monkeypatch):
    taken, mutate = [], team.Team.mutate

    def counted(*args):
        harvest = mutate(*args)
        taken.append(harvest.steps)
        return harvest

    monkeypatch.setattr(team.Team, "mutate", counted)
    result = REFERENCES["gbm"].estimate(method | {"precision": 0.001})
    assert sum(taken) <= 1.2 * method["max_steps"]
    assert result.status == "finished"
    assert any("budget" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [{}, {"name": "mc", "particles": 10**8}], ids=str)
def test_max_seconds_bounds_the_whole_run(method, monkeypatch):
    """On a clock that ticks each time that it is read."""
    ticks = iter(range(10**9))
    monkeypatch.setattr(budget.time, "monotonic", lambda: next(ticks) * 0.05)
    result = REFERENCES["gbm"].estimate(method | {"precision": 1e-4, "max_seconds": 20})
    assert result.seconds <= 1.2 * 20
    assert any("budget" in warning for warning in result.warnings)


def test_an_estimate_above_one_is_no_answer():
    m = rh.Model()
    m.target(m.state("x", rh.normal()) >= -1)
    method = {"name": "is", "draws": {"initial/1": 2.5}, "particles": 5, "replicates": 2}
    results = [rh.estimate(m, method=method, seed=seed) for seed in range(40)]
    above = [x for x in results if np.mean(x.estimates) > 1.05]
    assert above
    assert all(x.estimate is None and "no probability" in x.warnings[-1] for x in above)
    assert all(x.estimate is None or x.ci95[1] <= 1 for x in results)
    assert "no estimate" in str(above[0])


def test_advice_under_auto_is_about_auto(monkeypatch):
    monkeypatch.setattr(auto, "CANDIDATES", [tilted("up", 9.0)])
    warnings = " ".join(
        rh.estimate(both_sides(), method={"replicates": 5, "particles": 200}).warnings
    )
    assert "few paths" in warnings
    assert not any(x in warnings for x in ("milder", 'name = "auto"', "levels"))
