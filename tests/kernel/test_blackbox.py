import itertools
import math
import subprocess

import numpy as np
import pytest

import rare_hpc as rh
from analysis.commands import JOBS, settings
from jobs.simulator import buffer
from rare_hpc.kernel.simulators import walks
from tests.helpers import assert_agrees, bits, cli

EXACT = 1 / (2**8 - 1)


def gaussian_walk(**changes):
    """Steps return a new state. The mode, in the second place, sets the mean of each step."""
    parts = {
        "initial": lambda rng: [0.0, float(rng.random() < 0.2)],
        "step": lambda x, rng: np.array([x[0] + rng.normal(x[1]), x[1]]),
        "score": lambda x: x[0],
        "target": lambda x: x[0] >= 4,
        "group": lambda x: x[1],
        "groups": 2,
    }
    return rh.Simulator(**parts | changes)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "mc", "particles": 10_000},
        {"splitting": "mr", "levels": [3, 5]},
        {"name": "ips"},
        {"name": "fixed-splitting", "levels": [3, 5]},
        {"name": "auto"},
    ],
)
def test_the_worked_example(method):
    assert_agrees(rh.estimate(buffer(8), math.inf, method=method, seed=1), EXACT, 0.03)


def test_python_and_numba_give_the_same_bits():
    method = {"name": "ips", "levels": [3, 5], "particles": 100, "replicates": 10}
    both = [rh.estimate(buffer(8, compiled=c), math.inf, method=method) for c in (True, False)]
    assert bits(both[0]) == bits(both[1])


@pytest.mark.parametrize("rule", ["rms-mode", "krystul-mode"])
def test_per_mode_rules_and_the_horizon(rule):
    from scipy import stats

    below = [
        stats.multivariate_normal([m, 2 * m], [[1, 1], [1, 2]], seed=1).cdf([4, 4]) for m in (0, 1)
    ]
    method = {"splitting": rule, "levels": [1.0], "particles": 1000, "replicates": 40}
    result = rh.estimate(gaussian_walk(), 1.0, 0.5, method, seed=1)
    assert_agrees(result, 1 - 0.8 * below[0] - 0.2 * below[1], 0.04)


def test_ranks_checkpoints_and_replay(tmp_path):
    small = settings(
        params__capacity=8, params__compiled="false", method__particles=100, method__replicates=5
    )
    for ranks in (1, 3):
        cli("run", JOBS / "simulator.toml", "--out", tmp_path / str(ranks), *small, ranks=ranks)
    assert bits(tmp_path / "1") == bits(tmp_path / "3")
    max((tmp_path / "3").glob("checkpoints/*.h5")).unlink()
    cli("resume", tmp_path / "3", ranks=2)
    assert bits(tmp_path / "1") == bits(tmp_path / "3")
    for path in rh.load(tmp_path / "1").critical_paths(count=5, stride=1).paths:
        waiting = path.states["waiting"]
        assert (waiting[0], waiting[-1], set(np.abs(np.diff(waiting)))) == (1, 8, {1})


@pytest.mark.parametrize(
    "method", [{"name": "is"}, {"name": "restart"}, {"name": "ips", "marginalise": True}]
)
def test_methods_that_need_equations_say_so(method):
    with pytest.raises(rh.InputError, match="needs the model's equations"):
        rh.estimate(gaussian_walk(), 2, method=method)


def test_hidden_randomness_is_refused():
    hidden = np.random.default_rng(1)
    with pytest.raises(rh.InputError, match="two trials from one seed differ"):
        gaussian_walk(step=lambda x, rng: x + hidden.normal())


@pytest.mark.parametrize(
    ("late", "message"),
    [(lambda: math.nan, "state 'x0' became nan"), (lambda: 1 // 0, "ZeroDivisionError.*line")],
)
def test_faults_name_the_particle(late, message):
    walk = gaussian_walk(step=lambda x, rng: x - [1 if x[0] > -9 else late(), 0])
    with pytest.raises(rh.SimulationError, match=f"{message}.*particle 0 of replicate 0"):
        rh.estimate(walk, 20, method="mc")


def warned(checked, struck=lambda: True):
    """A walk whose outside program gets the warning that is meant for its rank, once."""
    taken = itertools.count()

    def step(state, rng):
        if next(taken) == 5000 and struck():
            subprocess.run(["sh", "-c", "kill -USR1 $PPID $$"], check=checked)
            return {"x": 99.0}  # as if read from a restart file that was half written
        return {"x": state["x"] + rng.normal()}

    return rh.Simulator(lambda rng: {"x": 0.0}, step, lambda state: state["x"], target=9.0)


@pytest.mark.parametrize("checked", [True, False])
def test_a_signal_that_also_ends_an_outside_program_only_stops(checked, tmp_path, monkeypatch):
    def run(model, out=None):
        return rh.estimate(model, 20, method={"name": "mc", "replicates": 1}, out=out)

    monkeypatch.setattr(walks, "SLICE", math.inf)  # so the shard ends before the next poll
    model = warned(checked)
    with pytest.raises(rh.Stopped, match="SIGUSR1"):
        run(model, tmp_path)
    assert bits(run(model, tmp_path)) == bits(run(warned(checked, lambda: False)))
