"""Peak memory of each rank, and how it and the time grow with the particles."""

import json
import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from analysis.bench.tools import EIGHT, Rows
from analysis.commands import JOBS, command, rank_processes, settings
from rare_hpc.models.free_flight import free_flight

MILLION = 10**6


def _peaks(args: list[Any], out: str, kill_when: Callable[[], bool] = lambda: False) -> list[int]:
    """Bytes, for each of two ranks."""
    peaks, run = [0, 0], command("run", *args, "--out", out, "--quiet", ranks=2)
    with subprocess.Popen(run, stdout=subprocess.DEVNULL) as launcher:
        while launcher.poll() is None:
            for rank, process in rank_processes(launcher.pid).items():
                try:
                    found = re.search(
                        r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text()
                    )
                    peaks[rank] = max(peaks[rank], 1024 * int(found[1]) if found else 0)
                    if kill_when():
                        os.kill(process, signal.SIGKILL)
                except OSError:
                    pass  # it has just ended
            time.sleep(0.05)
    return peaks


def growth() -> Rows:
    found = []
    for particles in (1, MILLION, 10 * MILLION):
        with tempfile.TemporaryDirectory() as out:
            size = settings(method__particles=particles, method__replicates=1)
            peak = _peaks([JOBS / "gbm-ips.toml", *size], out)[0]
            found.append((json.loads(Path(out, "result.json").read_text())["seconds"], peak))
    (_, (small_time, small), (large_time, large)) = found
    return [
        (
            "time from 1e6 to 1e7 `gbm` particles",
            f"{large_time / small_time:.1f}x ({small_time:.1f} s, {large_time:.1f} s)",
        ),
        (
            "rank 0's peak memory",
            f"{large / small:.1f}x ({small / 1e6:.0f} MB, {large / 1e6:.0f} MB)",
        ),
    ]


def a_million_aircraft_particles() -> Rows:
    """The worst case for memory: every particle survives. A short horizon keeps it quick."""
    job = [*EIGHT, *settings(horizon=4.0, method__levels=[-99, -98], method__replicates=1)]
    job += settings(params__horizontal=54_500.0, method__particles=MILLION)
    with tempfile.TemporaryDirectory() as out:
        _peaks([*job, *settings(method__particles=1)], out + "/compile")
        killed = _peaks(job, out, Path(out, "checkpoints", "batch-00000-level-002.h5").exists)
        assert not Path(out, "result.json").exists()
        resumed = _peaks(job, out)
        result = json.loads(Path(out, "result.json").read_text())
    states = 8 * MILLION * len(free_flight(8).system().variables)
    rows = [
        (
            "after SIGKILL and resume",
            f"{result['status']}, {result['levels'][-1]['survivors']} survivors",
        )
    ]
    for rank, held in enumerate((states, states / 2)):  # rank 0 holds all survivors
        peak = max(killed[rank], resumed[rank])
        rows.append(
            (
                f"rank {rank}: peak, and states held",
                f"{peak / 1e6:.0f} MB, {held / 1e6:.0f} MB ({(peak - 4e8) / held:.2f}x + 400 MB)",
            )
        )
    return rows
