"""The package, installed as a user would, outside the checkout."""

import json
import platform
import shutil
import subprocess
import sys

import pytest

from analysis.commands import JOBS, settings
from analysis.references import gbm_exact
from tests.helpers import ROOT, bits

pytestmark = pytest.mark.installs


def call(*args, cwd):
    return subprocess.run(args, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def assert_numba_was_not_needed(cache):
    assert list(cache.glob("*.bin"))
    assert not list(cache.glob("*.bc"))


def test_from_a_wheel_and_from_a_git_url(tmp_path, monkeypatch):
    monkeypatch.setenv("RARE_HPC_CACHE", str(cache := tmp_path / "cache"))
    call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT, cwd=tmp_path)
    call(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    shutil.copy(JOBS / "gbm.toml", tmp_path)
    pip, command, mpirun = (tmp_path / "env" / "bin" / x for x in ("pip", "rare-hpc", "mpirun"))

    call(pip, "install", "--quiet", next(tmp_path.glob("*.whl")), cwd=tmp_path)
    assert not mpirun.exists()
    alone = json.loads(call(command, "run", "gbm.toml", "--out=a", "--json", cwd=tmp_path))
    assert abs(alone["estimate"] - gbm_exact()) < 4 * alone["std_error"] < 0.03 * gbm_exact()
    shutil.copy(JOBS / "air-traffic-random.toml", tmp_path / "fleet.toml")
    few = settings(
        method__name="mc", method__precision="", method__particles=2, method__replicates=2
    )
    call(command, "run", "fleet.toml", "--out=fleet", *few, cwd=tmp_path)
    if platform.machine() == "x86_64":
        with monkeypatch.context() as patch:
            patch.setenv("NUMBA_CPU_NAME", "x86-64")  # the oldest, without AVX or FMA
            older = call(command, "run", "gbm.toml", "--out=older", "--json", cwd=tmp_path)
        assert bits(json.loads(older)) == bits(alone)
    assert_numba_was_not_needed(cache)
    assert "scontrol requeue" in call(command, "slurm", "gbm.toml", cwd=tmp_path)
    call(command, "init", "study", cwd=tmp_path)
    call(command, "report", "a", cwd=tmp_path)

    call(pip, "uninstall", "--quiet", "--yes", "rare-hpc", cwd=tmp_path)
    shutil.rmtree(cache)
    url = ROOT.as_uri().replace("://", "://localhost")  # an older pip insists on a host
    call(pip, "install", "--quiet", f"rare-hpc[mpich] @ git+{url}", cwd=tmp_path)
    both = call(mpirun, "-n", "2", command, "run", "gbm.toml", "--out=b", "--json", cwd=tmp_path)
    assert json.loads(both)["estimate"] == alone["estimate"]
    assert_numba_was_not_needed(cache)
