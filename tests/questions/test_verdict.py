"""The verdict against a target level of safety."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest

import rare_hpc as rh
from analysis.references import normal_tail
from rare_hpc.results.findings import Confirmation, Remainder
from rare_hpc.results.safety import FEW_PATHS, errors_at_any_look, with_verdict
from tests.helpers import SIGMAS, bits, cli, write_job

EXACT = normal_tail(2.5)
PLAIN = {"name": "mc", "particles": 1000, "precision": 0.01}
CONFIRMED = rh.Result(
    *("finished", 1.0e-9, 1e-12, (0.998e-9, 1.002e-9), 100, 1, 0.0, [], []),
    confirmation=Confirmation("confirmed", "another", 1e-9, 1e-11, Remainder(0.0, 8e-11, "search")),
)


def load(hours=None):
    m = rh.Model()
    m.target(m.state("load", rh.normal()) >= 2.5)
    if hours:
        m.exposure(hours, "hour")
    return m


def test_the_bounds_hold_at_every_look_where_students_do_not():
    draws, n = np.random.default_rng(1).normal(size=(4000, 2000)), np.arange(1, 2001)
    mean = draws.cumsum(axis=1) / n
    variance = ((draws**2).cumsum(axis=1) - n * mean**2)[:, 1:] / (n[1:] - 1)
    errors = np.abs(mean[:, 1:]) / np.sqrt(variance / n[1:])
    missed = (errors > list(map(errors_at_any_look, n[1:]))).any(axis=1).mean()
    assert 0.01 < missed < 0.05 + SIGMAS * math.sqrt(0.05 / len(draws))
    assert (errors[:, 40:] > 2.02).any(axis=1).mean() > 0.25


@pytest.mark.parametrize(
    ("limit", "changes", "verdict"),
    [
        (1.1e-9, {}, "met"),
        (1.05e-9, {}, "undecided"),  # within the remainder
        (0.95e-9, {}, "not met"),
        (1.0, {"confirmation": None}, "undecided"),
        (1.0, {"confirmation": replace(CONFIRMED.confirmation, status="unconfirmed")}, "undecided"),
        (1.0, {"warnings": [f"{FEW_PATHS}: 3 of them."]}, "undecided"),
        (1e-10, {"confirmation": None}, "not met"),
        (1e-10, {"confirmation": Confirmation("contradicted", "other", 1e-11, 1e-13)}, "undecided"),
        (1.1e-9, {"step_check": {"change": 0.02}}, "undecided"),
        (0.9e-9, {"step_check": {"change": -0.1}}, "undecided"),
        (1e-10, {"replicates": 2}, "undecided"),
        (1.0, {"estimate": 0.0}, "undecided"),
    ],
)
def test_what_counts_against_a_verdict(limit, changes, verdict):
    found = with_verdict(replace(CONFIRMED, **changes), limit)
    assert found.verdict == verdict
    assert bool(found.limit.reason) == (verdict == "undecided")


def test_a_run_stops_when_the_verdict_is_clear_and_can_go_on(tmp_path):
    early = rh.estimate(load(), method=PLAIN, out=tmp_path, limit=EXACT / 3)
    assert (early.verdict, early.replicates, early.warnings) == ("not met", 40, [])
    assert rh.load(tmp_path).limit == early.limit
    whole = rh.estimate(load(), method=PLAIN)
    assert bits(rh.estimate(load(), method=PLAIN, out=tmp_path)) == bits(whole)
    assert "verdict" not in whole.to_dict()


def test_the_limit_is_a_rate_where_there_is_an_exposure():
    met, missed = (rh.estimate(load(10.0), 1.0, limit=x * EXACT / 10) for x in (2, 0.5))
    assert (met.verdict, missed.verdict, met.limit.unit) == ("met", "not met", "hour")
    assert met.limit.low < EXACT / 10 < met.limit.high


def test_the_commands_show_it(tmp_path):
    job = write_job(tmp_path, 'm.target(m.state("x", rh.normal()) >= 2.5)', 'method = "mc"')
    out = tmp_path / "run"
    assert "method.confirm = true" in cli("run", job, "--out", out, "--set", "limit=0.1").stdout
    found = json.loads(cli("resume", out, "--set", "limit=1e-3", "--json").stdout)
    (row,) = csv.DictReader(cli("analyze", out, "--csv", "--table", "verdict").stdout.splitlines())
    assert (found["verdict"], found["limit"]["low"]) == (row["verdict"], float(row["low"]))
    assert found["verdict"] == "not met"
