"""Simulators whose state is an object, or that step a batch."""

import dataclasses
import json
import math
import os
import pickle
import signal
import subprocess
import time
from collections import deque

import numpy as np
import pytest
from scipy import stats

import rare_hpc as rh
from analysis.commands import JOBS, command, rank_processes, settings
from jobs.simulator import buffer
from rare_hpc.cli.main import main
from rare_hpc.language.simulators import simulator
from rare_hpc.language.simulators.row_streams import RowStreams
from tests.helpers import assert_agrees, bits, checkpoints, cli, wait_for

EXACT = 1 / (2**8 - 1)
IPS = {"name": "ips", "levels": [3, 5], "particles": 100, "replicates": 10}


@dataclasses.dataclass
class Station:
    waiting: deque
    served: int = 0

    def step(self, rng):
        if rng.random() < 1 / 3:
            self.waiting.append(f"packet {self.served}")
        else:
            self.waiting.popleft()
            self.served += 1


SHARED = Station(deque("abcdefghijklm"))


def station(capacity=8, **changes):
    parts = {
        "initial": lambda rng: Station(deque(["first"])),
        "step": Station.step,
        "score": lambda x: len(x.waiting),
        "target": capacity,
        "abandon": lambda x: not x.waiting,
    }
    return rh.Simulator(**parts | changes)


def batch_buffer(**changes):
    def step(states, rng):
        states[:, 0] += np.where(rng.random(len(states)) < 1 / 3, 1, -1)

    parts = {"initial": lambda rng: [1.0], "step": step, "score": lambda x: x[:, 0], "target": 8}
    return rh.Simulator(**parts | {"abandon": lambda x: x[:, 0] <= 0} | changes, batch=True)


@pytest.mark.parametrize("model", [station, batch_buffer])
@pytest.mark.parametrize(
    "method",
    [
        {"name": "ips", "particles": 50},
        {"name": "fixed-splitting", "particles": 100},
        {"precision": 0.1},
    ],
    ids=str,
)
def test_against_the_exact_value(model, method):
    assert_agrees(rh.estimate(model(), math.inf, method=method, seed=1), EXACT, 0.07)


def test_an_object_follows_the_paths_of_the_same_simulator_on_an_array():
    both = [rh.estimate(x, 30, 0.5, IPS) for x in (station(), buffer(8, compiled=False))]
    assert bits(both[0]) == bits(both[1])


def test_a_batch_with_groups_a_target_and_a_horizon():
    walk = rh.Simulator(
        lambda rng: [0.0, float(rng.random() < 0.2)],
        lambda x, rng: np.column_stack([x[:, 0] + rng.normal(x[:, 1]), x[:, 1]]),
        lambda x: x[:, 0],
        lambda x: x[:, 0] >= 4,
        group=lambda x: x[:, 1],
        groups=2,
        batch=True,
    )
    laws = (stats.multivariate_normal([m, 2 * m], [[1, 1], [1, 2]], seed=1) for m in (0, 1))
    exact = 1 - np.dot([0.8, 0.2], [law.cdf([4, 4]) for law in laws])
    method = {"splitting": "rms-mode", "levels": [1.0], "particles": 1000, "replicates": 40}
    assert_agrees(rh.estimate(walk, 1.0, 0.5, method, seed=1), exact, 0.04)


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("uniform", (2, 5), stats.uniform(2, 3)),
        ("integers", (2, 5), stats.randint(2, 5)),
        ("normal", (1, 2), stats.norm(1, 2)),
        ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=math.e)),
        ("exponential", (3,), stats.expon(scale=3)),
        ("weibull", (1.5,), stats.weibull_min(1.5)),
        ("gamma", (2.5, 2), stats.gamma(2.5, scale=2)),
        ("poisson", (2.5,), stats.poisson(2.5)),
        ("binomial", (9, 0.3), stats.binom(9, 0.3)),
    ],
)
def test_a_rows_draws_have_their_law_and_are_independent(name, parameters, law):
    keys, count = np.arange(4000, dtype=np.uint64), 4000
    first, second = RowStreams(keys, 1), RowStreams(keys, 2)
    draws = [getattr(x, name)(*parameters, size=(count, 2)) for x in (first, first, second)]
    table = np.hstack(draws)
    for edge in law.ppf([0.1, 0.5, 0.6]):
        share = law.cdf(edge)
        error = math.sqrt(share * (1 - share) / table.size)
        assert abs(np.mean(table <= edge) - share) < 4 * error
    assert np.abs(np.corrcoef(table.T) - np.eye(6)).max() < 4 / math.sqrt(count)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: batch_buffer(step=lambda x, rng: x + rng.normal()), r"size=len\(states\)"),
        (lambda: batch_buffer(step=lambda x, rng: x + len(x)), "other rows"),
        (lambda: batch_buffer(score=lambda x: x[0]), "a value for each"),
        (lambda: batch_buffer(initial=lambda rng: {}), "flat array"),
        (lambda: station(initial=lambda rng: Station(deque([lambda: 0]))), "does not pickle"),
        (lambda: station(99, initial=lambda rng: SHARED), "a new one"),
        (lambda: station(names=["waiting"]), "from `observe`"),
        (lambda: station(step_seconds=0), "above 0"),
        (lambda: rh.Simulator(lambda r: [1], lambda x, r: x.append(1), len, 9), "objects=True"),
    ],
)
def test_mistakes_are_explained(build, message):
    with pytest.raises(rh.InputError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: station(score=lambda x: math.nan if x.served > 9 else 0.0),
        lambda: batch_buffer(step=lambda x, rng: np.where(x > 6.9, math.nan, x + 0.5)),
    ],
)
def test_a_nan_names_its_particle(build):
    with pytest.raises(rh.SimulationError, match=r"(NaN|nan).*particle \d+ of replicate"):
        rh.estimate(build(), 99, method="mc")


class Counted(Station):
    dumps = loads = 0

    def __getstate__(self):
        type(self).dumps += 1
        return vars(self)

    def __setstate__(self, state):
        type(self).loads += 1
        vars(self).update(state)


def test_a_state_is_copied_only_to_split_and_reading_a_folder_loads_none(tmp_path, monkeypatch):
    model = station(initial=lambda rng: Counted(deque(["first"])))
    Counted.dumps = Counted.loads = 0
    result = rh.estimate(model, math.inf, method=IPS, out=tmp_path)
    assert Counted.dumps == sum(level.survivors for level in result.levels)
    assert Counted.loads == 2 * 100 * 10
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    for name in ("status", "analyze", "report"):
        assert main([name, str(tmp_path)]) == 0
    assert rh.load(tmp_path).survivors(1)["states"] == {}
    assert Counted.loads == 2 * 100 * 10


@pytest.mark.parametrize("keep", ["all", "latest"])
@pytest.mark.parametrize(
    "model",
    [lambda: station(observe=lambda x: [len(x.waiting)]), batch_buffer],
    ids=["object", "batch"],
)
def test_resuming_and_replay(model, keep, tmp_path):
    whole = rh.estimate(model(), math.inf, method=IPS, out=tmp_path, keep=keep)
    checkpoints(tmp_path)[-1].unlink()
    assert bits(rh.estimate(model(), math.inf, method=IPS, out=tmp_path, keep=keep)) == bits(whole)
    paths = rh.load(tmp_path).critical_paths(model(), count=5, stride=1).paths
    assert len(paths) == 5
    for waiting in (path.states["x0"] for path in paths):
        assert (waiting[0], waiting[-1], set(np.abs(np.diff(waiting)))) == (1, 8, {1})


def test_pilots_are_sized_by_the_cost_of_a_step():
    method = {"precision": 0.2}
    quick, slow = (
        rh.estimate(station(12, step_seconds=x), math.inf, method=method, seed=1) for x in (1e-6, 1)
    )
    assert slow.pilot_steps < quick.pilot_steps / 2
    assert_agrees(slow, 1 / (2**12 - 1), 0.11)


def test_a_slow_step_is_pointed_out_and_its_trial_is_cut_short(monkeypatch):
    monkeypatch.setattr(simulator, "_TRIAL_SECONDS", 0.0)
    slow = {"step": lambda x, rng: time.sleep(0.005), "abandon": None}
    assert "step_seconds=" in station(**slow).advice
    assert station(**slow, step_seconds=1.0).advice is None
    assert "a trial path" not in station(**slow).make_up(1000)


def test_large_states_make_small_batches(tmp_path):
    large = station(3, initial=lambda rng: Station(deque([bytes(2**20)])))
    rh.estimate(large, 2, method={"name": "mc", "particles": 20, "replicates": 4}, out=tmp_path)
    assert len(checkpoints(tmp_path)) == 2


def test_an_outside_program_on_any_ranks_and_after_a_kill(tmp_path):
    small = settings(params__capacity=4, params__load=1, method__name="ips", method__precision="")
    small += settings(method__levels=[2, 3], method__particles=12, method__replicates=6)
    job = ["run", JOBS / "outside.toml", *small, "--set=method.batch=2", "--out"]
    alone = json.loads(cli(*job, tmp_path / "1", "--json").stdout)
    assert abs(alone["estimate"] - 1 / 4) < 4 * alone["std_error"] < 0.25
    launcher = subprocess.Popen(command(*job, tmp_path / "2", ranks=2))
    wait_for(lambda: checkpoints(tmp_path / "2"))
    os.kill(rank_processes(launcher.pid)[0], signal.SIGKILL)
    assert launcher.wait(timeout=60) != 0
    cli(*job, tmp_path / "2", ranks=3)
    assert bits(tmp_path / "2") == bits(alone)
