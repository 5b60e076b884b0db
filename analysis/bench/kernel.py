"""Mutation on one core, in nanoseconds per particle-step."""

import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numba
import numpy as np

import rare_hpc as rh
from analysis.bench.tools import Rows, best_in_turn, seconds
from analysis.commands import JOBS
from analysis.references import GBM_LEVELS, REFERENCES
from rare_hpc.kernel import layout
from rare_hpc.kernel.compiled import streams
from rare_hpc.kernel.compiled.intrinsics import reals
from rare_hpc.models.free_flight import free_flight

MODELS = {
    "gbm": (REFERENCES["gbm"].model, 1, 0.002, 400_000),
    "car": (REFERENCES["car 0.8"].model, 30, 0.01, 60_000),
    "heated_room": (REFERENCES["heated room"].model, 100, 0.1, 30_000),
    "eight aircraft": (partial(free_flight, 8), 360, 1.0, 1536),
}


def per_step(name: str) -> float:
    """Plain Monte Carlo through rh.estimate, less the time of a run of one particle."""
    model, horizon, dt, paths = MODELS[name]
    # A replicate above the census's size would be counted whole, so use many small ones.
    methods = ({"particles": 1, "replicates": 1}, {"particles": paths // 16, "replicates": 16})
    _, idle, busy = (
        rh.estimate(model(), horizon, dt, {"name": "mc", **m}) for m in (methods[0], *methods)
    )
    return 1e9 * (busy.seconds - idle.seconds) / busy.steps


@numba.njit(error_model="numpy")
def _scalar_gbm(rng, paths, dt, mu, sigma, level):
    """Our scheme by hand: its polynomial precomputed, and the bridge only near the level."""
    a, s = (mu + sigma**2 / 2) * dt, sigma * math.sqrt(dt)
    c3, c2 = s**3 / 6, s * s / 2 * (1 + a)
    c1, c0 = s * (1 + a + a * a / 2) - 3 * c3, 1 + a + a * a / 2 + a**3 / 6 - c2
    hits = steps = 0
    for _ in range(paths):
        x = 1.0
        for _ in range(round(1 / dt)):
            z = rng.standard_normal()
            y = x * (c0 + z * (c1 + z * (c2 + z * c3)))
            gaps, variance = (level - x) * (level - y), s * s * x * x
            steps += 1
            if gaps < 9 * variance and rng.random() < math.exp(-2 * gaps / variance):
                hits += 1
                break
            x = y
    return hits, steps


@numba.njit(error_model="numpy")
def _normals_alone(state, noise, chunks):
    for _ in range(chunks):
        streams.fill_normals(reals(state.ctypes.data), reals(noise.ctypes.data), layout.CHUNK)


def scalar_loop() -> float:
    rng, began = np.random.default_rng(1), time.perf_counter()
    steps = _scalar_gbm(rng, 100_000, 0.002, 1.0, 1.0, GBM_LEVELS[-1])[1]
    return 1e9 * (time.perf_counter() - began) / steps


def normal_draws() -> float:
    raw = np.random.default_rng(1).integers(0, 2**63, 4096)
    state = raw[-raw.ctypes.data // 8 % 8 :]  # on a cache line, as in the kernel
    spent = seconds(lambda: _normals_alone(state, state[1024:], 1_000_000))
    return 1e9 * spent / (1_000_000 * layout.CHUNK * layout.LANES)


def against_a_scalar_loop() -> Rows:
    ours, scalar, floor = best_in_turn(
        partial(per_step, "gbm"), scalar_loop, normal_draws, rounds=9
    )
    return [
        (
            "`gbm` against a scalar numba loop with a ziggurat",
            f"{scalar / ours:.2f}x ({ours:.2f} ns, {scalar:.2f} ns)",
        ),
        ("`gbm` step over its normal draws alone", f"{ours / floor:.2f}x ({floor:.2f} ns)"),
    ]


def _in_a_process(name: str, tree: Path) -> float:
    script = f"from analysis.bench.kernel import per_step; print(per_step({name!r}))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), str(JOBS.parent)])}
    return float(subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tree))


def _copy_with_one_lane(tree: Path) -> None:
    """The lane count is a constant of the compiled code, so another count needs other sources."""
    copy = shutil.copytree(Path(rh.__file__).parent, tree / "rare_hpc") / "kernel" / "layout.py"
    text, found = re.subn(r"(?m)^(LANES|STRIDE) = .*", r"\1 = 1", copy.read_text())
    assert found == 2
    copy.write_text(text)


def against_one_lane(names: list[str]) -> Rows:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _copy_with_one_lane(Path(folder))
        for name in names:
            contenders = (partial(_in_a_process, name, x) for x in (JOBS.parent, Path(folder)))
            many, one = best_in_turn(*contenders, rounds=5)
            rows.append(
                (f"{name} against one lane", f"{one / many:.1f}x ({many:.3g} ns, {one:.3g} ns)")
            )
    return rows
