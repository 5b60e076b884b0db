"""Whole runs: start-up, two ranks against one, and the time outside mutation."""

import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import rare_hpc as rh
from analysis.bench.tools import EIGHT, Rows, best_in_turn, run, seconds
from analysis.commands import JOBS, command, settings
from analysis.references import CAR_LEVELS, GBM_LEVELS, REFERENCES
from rare_hpc.kernel.program import Program
from rare_hpc.models.free_flight import free_flight
from rare_hpc.store import checkpoint

EIGHT_LEVELS = [-2.7, -2.5, -2.3]


def start_up() -> Rows:
    tiny = [JOBS / "car.toml", *settings(method__particles=1, method__replicates=1)]
    help_, one, two = best_in_turn(
        lambda: seconds(lambda: subprocess.check_output(command("--help"))),
        lambda: run(*tiny)["wall"],
        lambda: run(*tiny, ranks=2)["wall"],
    )
    rows = [
        ("`--help`", f"{help_:.2f} s"),
        ("a whole warm run of one particle, on 1 and 2 ranks", f"{one:.2f} s, {two:.2f} s"),
    ]
    eight = [*EIGHT, *settings(method__levels=[], method__particles=1, method__replicates=1)]
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, RARE_HPC_CACHE=cache):
        rows.append(("first run ever, which compiles the driver", f"{run(*tiny)['wall']:.0f} s"))
        rows.append(
            (
                "eight aircraft, first run and second",
                f"{run(*eight)['wall']:.0f} s, {run(*eight)['wall']:.1f} s",
            )
        )
    return rows


def timed(owner: Any, name: str, work: Any) -> tuple[float, float]:
    """The seconds that `work` spends in one function, and in all."""
    inside, original = [], getattr(owner, name)

    def wrapper(*args: Any) -> Any:
        began = time.perf_counter()
        try:
            return original(*args)
        finally:
            inside.append(time.perf_counter() - began)

    with mock.patch.object(owner, name, wrapper), tempfile.TemporaryDirectory() as out:
        whole = seconds(lambda: work(out=out))
    return sum(inside), whole


def _side_by_side(job: list[Any]) -> float:
    """Two runs at once, which share nothing but the hardware: the most that two ranks can gain."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: run(*job)["seconds"], range(2)))


def ranks_and_overheads() -> Rows:
    thesis = JOBS / "gbm-ips.toml"
    run(thesis)
    rows = [
        (
            "the thesis's table (1000 x 1000, ten levels), whole command on 2 ranks",
            f"{run(thesis, ranks=2)['wall']:.1f} s",
        )
    ]
    jobs = {
        "eight aircraft": [*EIGHT, *settings(method__levels=EIGHT_LEVELS, method__replicates=10)],
        "`car` with noise": [
            JOBS / "car.toml",
            *settings(params__noise=1, method__replicates=1000),
        ],
        "`gbm`, ten levels": [thesis, *settings(method__replicates=3000)],
    }
    for name, job in jobs.items():
        timings = (partial(lambda n, job: run(*job, ranks=n)["seconds"], n, job) for n in (1, 2))
        one, two, both = best_in_turn(*timings, partial(_side_by_side, job), rounds=3)
        ratios = f"{one / two:.2f}x ({one:.1f} s; two separate runs gain {2 * one / both:.2f}x)"
        rows.append((f"2 ranks against 1: {name}", ratios))
    for name, method in (
        ("car 0.8 noisy", {"levels": CAR_LEVELS[0.8], "replicates": 1200}),
        ("gbm", {"levels": GBM_LEVELS, "replicates": 4000}),
    ):
        inside, whole = timed(Program, "mutate", partial(REFERENCES[name].estimate, method))
        rows.append(
            (f"share outside mutation: {name}", f"{1 - inside / whole:.1%} of {whole:.0f} s")
        )
    method = {"levels": EIGHT_LEVELS, "replicates": 10}
    inside, whole = timed(
        checkpoint, "write", partial(rh.estimate, free_flight(8), 360, 1.0, method)
    )
    return [*rows, ("checkpoints' share of an eight-aircraft run", f"{inside / whole:.2%}")]
