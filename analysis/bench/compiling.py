"""What a user waits for the compiler: after installing, and for each new model."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import tomli_w

from analysis import formats_study
from analysis.bench.tools import Rows, run
from analysis.commands import JOBS, MPIRUN
from rare_hpc.kernel import native, portable


def _first_and_second() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, RARE_HPC_CACHE=cache):
        return run(JOBS / "gbm.toml")["wall"], run(JOBS / "gbm.toml")["wall"]


def first_run() -> Rows:
    portable.prepare(portable.PREPARED)  # as installing does; the sources may have changed since
    first, warm = map(min, zip(*(_first_and_second() for _ in range(3))))
    label = "first run of jobs/gbm.toml after installing, over a warm run"
    return [(label, f"{first / warm:.1f}x ({first:.1f} s, {warm:.1f} s)")]


def _new_model(label: str, *args: Any, ranks: int = 1) -> tuple[str, str]:
    """A whole run, with a cache that holds what all models share and nothing else."""
    with tempfile.TemporaryDirectory() as folder:
        cache, record = Path(folder, "cache"), Path(folder, "record")
        cache.mkdir()
        for library in native.shared():
            shutil.copy(native.cache_folder() / f"{library.key}.bin", cache)
        command = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        command += [sys.executable, "-m", "analysis.bench.timed_builds", record, "run", *args]
        done = subprocess.run(
            [*command, "--out", Path(folder, "run"), "--json", "--quiet"],
            env=os.environ | {"RARE_HPC_CACHE": str(cache)},
            stdout=subprocess.PIPE,
        )
        label = f"compiling under `auto`: {label}"
        if done.returncode:
            return label, f"the run ended with status {done.returncode}"
        found = json.loads(record.read_text())
    whole = f"in a run of {json.loads(done.stdout)['seconds']:.1f} s"
    return label, f"{found['seconds']:.1f} s for {found['kernels']} kernels, {whole}"


def small_models() -> Rows:
    """Of one mode and one state: a linear flow, and one with a switch."""
    return [_new_model(name, JOBS / f"{name}.toml") for name in ("gbm", "hard/two-sided")]


def eight_aircraft() -> Rows:
    return [_new_model("eight aircraft", JOBS / "free-flight-eight.toml", ranks=2)]


def model_files(folder: Path | None) -> Rows:
    if folder is None:
        return [("compiling under `auto`: JANI files and fault trees", "not run: give --formats")]
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch, "job.toml")
        for case in json.loads((folder / "references.json").read_text()):
            job.write_text(tomli_w.dumps(formats_study.job_of(case, folder, seed=0)))
            rows.append(_new_model(case["id"], job, "--walltime=300"))
    return rows
