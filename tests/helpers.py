import json
import os
import subprocess
import time
from pathlib import Path

import pytest

import rare_hpc as rh
from analysis.commands import command

ROOT = Path(__file__).parents[1]
SIGMAS = 4


def with_slow(cases, *slow):
    """The cases of a test, of which some are left to `make test-slow`."""
    assert set(slow) <= set(cases)
    return [pytest.param(x, marks=pytest.mark.slow) if x in slow else x for x in cases]


def assert_agrees(result, exact, error, bias=0.0):
    """Within four standard errors and the step's `bias`, with a standard error below `error`:
    a noisy estimate would agree with anything. Both are shares of the exact value."""
    assert result.std_error <= error * exact
    assert abs(result.estimate - exact) <= SIGMAS * result.std_error + bias * exact


def assert_same(a, b, error):
    """Two independent estimates of one value."""
    spread = (a.std_error**2 + b.std_error**2) ** 0.5
    assert spread <= error * a.estimate
    assert abs(a.estimate - b.estimate) <= SIGMAS * spread


def monte_carlo(model, horizon, dt=None, paths=200_000, seed=1, **options):
    method = {"name": "mc", "particles": paths // 100, "replicates": 100}
    return rh.estimate(model, horizon, dt, method, seed, **options)


def cli(*args, ranks=1, status=0, env=None, **options):
    done = subprocess.run(
        command(*args, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=400,
        env=os.environ | (env or {}),
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr or status == 1
    return done


def bits(result):
    """Everything that must not depend on ranks, timing or resuming."""
    if isinstance(result, Path):
        result = json.loads((result / "result.json").read_text())
    content = result if isinstance(result, dict) else json.loads(json.dumps(result.to_dict()))
    return {key: value for key, value in content.items() if key != "seconds"}


def checkpoints(folder):
    return sorted(folder.glob("checkpoints/*.h5"))


def wait_for(condition, seconds=200, pause=0.002):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return found


def write_job(folder, model, job):
    """`model` is the body of a function that has `m`."""
    body = "".join(f"    {line}\n" for line in model.strip("\n").splitlines())
    head = "import math\nimport rare_hpc as rh\ndef model():\n    m = rh.Model()\n"
    (folder / "model.py").write_text(f"{head}{body}    return m\n")
    (folder / "job.toml").write_text(f'model = "model.py:model"\n{job}')
    return folder / "job.toml"


def first_hit(model, horizon, dt, folder):
    """The time and the states at which one path enters the target."""
    rh.estimate(model, horizon, dt, {"name": "mc", "particles": 1, "replicates": 1}, 1, folder)
    found = rh.load(folder).survivors(1)
    return {"time": found["time"][0]} | {name: x[0] for name, x in found["states"].items()}
