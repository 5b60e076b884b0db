"""What rare-hpc adds to a simulator whose state is an object, and whose steps take 1 ms."""

import math
import tempfile
import time
from collections import deque
from dataclasses import dataclass

import rare_hpc as rh
from analysis.bench.tools import Rows
from rare_hpc.kernel import native

_STEP = 1e-3  # seconds


@dataclass
class Station:
    waiting: deque[dict[str, float]]


def overhead(replicates: int) -> Rows:
    inside = []

    def step(station: Station, rng) -> None:
        began = time.perf_counter()
        if rng.random() < 1 / 3:
            station.waiting.append({"size": rng.exponential()})
        else:
            station.waiting.popleft()
        while time.perf_counter() - began < _STEP:
            pass
        inside.append(time.perf_counter() - began)

    simulator = rh.Simulator(
        lambda rng: Station(deque([{"size": 1.0}])),
        step,
        lambda station: len(station.waiting),
        target=10,
        abandon=lambda station: not station.waiting,
        step_seconds=_STEP,
    )
    method = {"name": "ips", "levels": [3, 5, 7], "particles": 100, "replicates": replicates}
    native.driver()
    inside.clear()
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        rh.estimate(simulator, math.inf, method=method, out=out)
        whole = time.perf_counter() - began
    return [("overhead, with checkpoints", f"{whole / sum(inside) - 1:.1%} of {len(inside)} steps")]
