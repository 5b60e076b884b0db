"""Two ranks against two separate runs, a slow rank, and the projection to many ranks."""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

from analysis.bench.network import Log, World, portable
from analysis.bench.tools import Rows, best_in_turn, run
from analysis.commands import JOBS, command, rank_processes, settings
from rare_hpc.engine.team import Team
from rare_hpc.job import files, loader
from rare_hpc.run import conduct
from rare_hpc.run.progress import Progress

GBM = [JOBS / "gbm-ips.toml", *settings(method__replicates=3000)]
CAR = [JOBS / "car.toml", *settings(params__noise=1, method__replicates=1000)]
_SLOWED, _PERIOD = 3, 0.03  # times, by stopping it for part of so many seconds
_PROJECTED = (2, 16, 64, 256)


def _side_by_side(job: list[Any]) -> float:
    """Two runs at once, which share nothing but the hardware: the most that two ranks can gain."""
    with ThreadPoolExecutor(2) as pool:
        return sum(pool.map(lambda _: run(*job)["seconds"], range(2))) / 2


def _with_a_slow_rank(job: list[Any]) -> float:
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile() as printed:
        words = command("run", *job, "--out", out, "--json", "--quiet", ranks=2)
        launcher = subprocess.Popen(words, stdout=printed)
        while launcher.poll() is None and not Path(out, "run.json").exists():
            time.sleep(_PERIOD)
        rank = os.pidfd_open(rank_processes(launcher.pid)[1])
        try:
            while launcher.poll() is None:
                signal.pidfd_send_signal(rank, signal.SIGSTOP)
                try:
                    time.sleep(_PERIOD * (1 - 1 / _SLOWED))
                finally:
                    signal.pidfd_send_signal(rank, signal.SIGCONT)
                time.sleep(_PERIOD / _SLOWED)
        except ProcessLookupError:
            launcher.wait()
        os.close(rank)
        printed.seek(0)
        return json.load(printed)["seconds"]


def two_ranks(job: list[Any], rounds: int) -> Rows:
    """The best of each counts, so a first round that compiles does no harm."""
    both, two, slowed = best_in_turn(
        lambda: _side_by_side(job),
        lambda: run(*job, ranks=2)["seconds"],
        lambda: _with_a_slow_rank(job),
        rounds=rounds,
    )
    return [
        ("each of two separate runs; two ranks", f"{both:.2f} s; {two:.2f} s"),
        ("two ranks' share of what two separate runs gain", f"{both / two / 2:.1%}"),
        (
            f"share of their joint capacity, with one slowed {_SLOWED}-fold",
            f"{both / slowed / (1 + 1 / _SLOWED):.1%}",
        ),
    ]


def record(job: list[Any]) -> Log:
    """The trace of a real run on one rank, with its checkpoints."""
    path, options = Path(job[0]), [option.removeprefix("--set=") for option in job[1:]]
    table = files.overridden(files.read_table(path), options)
    loaded, team = loader.load(files.job_of(table, path.parent), path.parent), Team()
    with tempfile.TemporaryDirectory() as out:
        log = team.trace()
        conduct.run(*loaded, conduct.Setting(team, Progress(False), Path(out)))
    return portable(log)


def _recorded_apart(job: list[Any]) -> Log:
    with tempfile.NamedTemporaryFile() as file:
        subprocess.run([sys.executable, "-m", __name__, file.name, *job], check=True)
        return pickle.load(file)


def _events(log: Log, kind: str) -> list[tuple[Any, ...]]:
    inner = (x for event in log if event[0] == "start" for x in _events(event[1], kind))
    return [*(event for event in log if event[0] == kind), *inner]


def projection(job: list[Any], rounds: int) -> Rows:
    """The trace is taken beside a second one, so that both cores are busy, as with two ranks."""
    measured = min(run(*job, ranks=2)["seconds"] for _ in range(rounds))
    with ThreadPoolExecutor(2) as pool:
        log = next(pool.map(_recorded_apart, [job, job]))
    alone, tasks = World(1).seconds(log), _events(log, "task")
    serial = sum(event[1] for event in _events(log, "serial"))
    mutation = sum(seconds for task in tasks for _, seconds, _ in task[4])
    rows = [
        ("assumed", ", ".join(f"{k} {x:g}" for k, x in asdict(World(1).machine).items())),
        ("trace", f"{len(tasks)} tasks, {mutation:.1f} s of mutation, {serial:.2f} s serial"),
    ]
    for ranks in _PROJECTED:
        seconds = (world := World(ranks)).seconds(log)
        said = f"{seconds:.2f} s, {alone / seconds / ranks:.0%} efficient"
        said += f", {world.messages[0] / len(tasks):.0f} messages a task at rank 0"
        rows.append((f"projected, {ranks} ranks", said))
        if ranks == 2:
            miss = f"{measured:.2f} s; the projection is off by {seconds / measured - 1:+.1%}"
            rows.append(("measured, 2 ranks", miss))
    return rows


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(record(sys.argv[2:])))
