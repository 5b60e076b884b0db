"""Whole runs: start-up, and the time outside mutation."""

import subprocess
import tempfile
import time
from functools import partial
from typing import Any
from unittest import mock

import rare_hpc as rh
from analysis.bench.tools import Rows, best_in_turn, run, seconds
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
    return [
        ("`--help`", f"{help_:.2f} s"),
        ("a whole warm run of one particle, on 1 and 2 ranks", f"{one:.2f} s, {two:.2f} s"),
    ]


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


def overheads() -> Rows:
    thesis = JOBS / "gbm-ips.toml"
    run(thesis)
    rows = [
        (
            "the thesis's table (1000 x 1000, ten levels), whole command on 2 ranks",
            f"{run(thesis, ranks=2)['wall']:.1f} s",
        )
    ]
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
