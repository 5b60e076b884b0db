"""Sweeps over settings, and sensitivities by common random numbers.

A sensitivity reruns a point's frozen plan, from the same keys, at the parameter times exp(+-step).
Paired replicates then share most of their noise, which cancels in the difference. Where it can,
the change is moved into the weights, so that the paths are the very same (methods/anchor.py).
"""

import copy
import hashlib
import itertools
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rare_hpc.errors import InputError, suggest
from rare_hpc.job.files import assign
from rare_hpc.job.job import Job
from rare_hpc.job.loader import Subject
from rare_hpc.results.result import Result
from rare_hpc.results.statistics import student_95
from rare_hpc.run.conduct import Setting, checked, run

DEFAULT_STEP = 0.005
MAX_POINTS = 10_000
_TOP_LEVEL = ("horizon", "dt", "scheme", "seed")
Loader = Callable[[dict[str, Any]], tuple[Job, Subject]]


@dataclass(frozen=True)
class Sensitivity:
    """d ln P / d ln parameter."""

    value: float | None  # None if a side had no hit
    std_error: float | None
    ci95: tuple[float, float] | None
    variance_gain: float | None  # over two independent runs of the same cost


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]
    result: Result
    sensitivities: dict[str, Sensitivity]


def _full(key: str) -> str:
    return key if "." in key or key in _TOP_LEVEL else f"params.{key}"


def _with(table: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    table = copy.deepcopy(table)
    for key, value in values.items():
        assign(table, _full(key), value)
    return table


def _folder_name(values: Mapping[str, Any]) -> str:
    name = ",".join(f"{key.removeprefix('params.')}={value}" for key, value in values.items())
    safe = re.sub(r"[^\w.,=+-]", "_", name, flags=re.ASCII)[:100]
    digest = hashlib.sha256(name.encode()).hexdigest()[:8]
    return (safe if safe == name else f"{safe}-{digest}") or "base"


def _parameter(job: Job, key: str) -> float:
    name = key.removeprefix("params.")
    if name not in job.params:
        raise InputError(f"there is no parameter {name!r} to perturb. {suggest(name, job.params)}")
    value = job.params[name]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not value:
        raise InputError(f"a sensitivity needs a number other than 0, and {name} is {value!r}.")
    return float(value)


def paired(up: Result, down: Result, step: float) -> Sensitivity:
    if not (up.estimate and down.estimate and up.replicates > 1):
        return Sensitivity(None, None, None, None)
    a, b = (np.array(side.estimates) / side.estimate for side in (up, down))
    value = math.log(up.estimate / down.estimate) / (2 * step)
    spread = float((a - b).var(ddof=1))
    error = math.sqrt(spread / len(a)) / (2 * step)
    half = student_95(len(a) - 1) * error
    gain = float(a.var(ddof=1) + b.var(ddof=1)) / spread if spread else None
    return Sensitivity(value, error, (value - half, value + half), gain)


def run_sweep(
    table: dict[str, Any],
    load: Loader,
    vary: Mapping[str, Sequence[Any]],
    sensitivities: Sequence[str],
    step: float,
    setting: Setting,
) -> list[Point]:
    """Call on every rank. Each point is a run of its own, so running again resumes."""
    if not (vary or sensitivities):
        raise InputError("a sweep needs something to vary, or a sensitivity to compute.")
    if not 0 < math.prod(map(len, vary.values())) <= MAX_POINTS:
        raise InputError(f"a sweep needs between 1 and {MAX_POINTS} points. Check the values.")
    if not 0 < step < 1:
        raise InputError(f"the step is {step}, but must be between 0 and 1, such as 0.01.")
    grid = [dict(zip(vary, values)) for values in itertools.product(*vary.values())]

    def sides(values: dict[str, Any], job: Job, key: str) -> list[tuple[Job, Subject]]:
        moved = (_parameter(job, key) * math.exp(way) for way in (step, -step))
        return [load(_with(table, values | {_full(key): value})) for value in moved]

    def check_all() -> None:
        for values in grid:
            job, subject = load(_with(table, values))
            checked(job, subject)
            for key in sensitivities:
                sides(values, job, key)

    team, points = setting.team, []
    team.together(check_all)
    for number, values in enumerate(grid, start=1):
        name = _folder_name(values)
        setting.progress.note(f"point {number} of {len(grid)}: {name}")
        job, subject = team.together(partial(load, _with(table, values)))
        result, plan = run(job, subject, setting.within(name))
        fixed, found = job.method.with_replicates(result.replicates), {}
        for key in sensitivities:
            results = []
            for way, side in zip(("up", "down"), team.together(partial(sides, values, job, key))):
                folder = setting.within(name).within(_folder_name({key: way}))
                moved, folder = replace(side[0], method=fixed), replace(folder, anchor=subject)
                results.append(run(moved, side[1], folder, replace(plan, steps=0))[0])
            found[key.removeprefix("params.")] = paired(results[0], results[1], step)
        points.append(Point(values, result, found))
    return points
