"""Timing, and runs of the command."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any

from analysis.commands import JOBS, command

Rows = list[tuple[str, str]]
EIGHT = [JOBS / "free-flight-eight.toml", "--set=method.precision=", "--set=method.name=ips"]


def best_in_turn(*contenders: Callable[[], float], rounds: int = 5) -> list[float]:
    """Each one's least figure. Taking turns spreads a machine's slow spells over all of them."""
    return [min(column) for column in zip(*([one() for one in contenders] for _ in range(rounds)))]


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def run(*args: Any, ranks: int = 1) -> dict[str, Any]:
    """The result of `rare-hpc run`, with the whole command's time as "wall"."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        printed = subprocess.check_output(
            command("run", *args, "--out", out, "--json", "--quiet", ranks=ranks)
        )
        return json.loads(printed) | {"wall": time.perf_counter() - began}
