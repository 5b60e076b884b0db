"""Sweeps over settings, and sensitivities by common random numbers.

A sensitivity reruns a point's frozen plan, from the same keys, at the parameter times exp(+-step).
Paired replicates then share most of their noise, which cancels in the difference. Where it can, the
change is moved into the weights, so that the paths are the very same
(methods/proposals/nominal.py).
"""

import contextlib
import functools
import itertools
import math
import numbers
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rare_hpc.engine.team import Ahead
from rare_hpc.errors import InputError, suggest
from rare_hpc.job.job import Job
from rare_hpc.job.method import Method
from rare_hpc.job.sensitivities import left_to_differences
from rare_hpc.language.subject import Subject
from rare_hpc.methods.planning import one_thread
from rare_hpc.results.result import Result
from rare_hpc.results.statistics import student_95
from rare_hpc.run.coordinator import Runtime, checked, coordinate
from rare_hpc.run.progress import Progress
from rare_hpc.run.questions import follow_up
from rare_hpc.run.questions.variants import (
    Loader,
    Variants,
    folder_name,
    full_key,
    table_with,
)

DEFAULT_STEP = 0.005
MAX_POINTS = 10_000
_MOST_AHEAD = 16  # points under way; each holds a model, and a folder open
_ROUGH = 0.5  # of a sensitivity, or of 1; a wider half-width gets advice


@dataclass(frozen=True)
class Sensitivity:
    """d ln P / d ln parameter, from the point's frozen method run from the same keys at the
    parameter times exp(+-step).

    Where the parameter enters rates, branch probabilities or a noisy drift, both sides follow the
    same paths and only the weights differ. Otherwise the gain over independent runs is smaller, and
    small under splitting.
    """

    value: float | None  # None if a side had no hit
    std_error: float | None
    ci95: tuple[float, float] | None
    variance_gain: float | None  # over two independent runs of the same cost


@dataclass(frozen=True)
class Point:
    """One combination of a sweep's values. sweep.json holds each point's whole result. sweep.csv
    has its estimate, and columns for `exposure_rate` and for each `class_`, `milestone_` and
    `sensitivity_`, and any `verdict`; its last two are the `confirmation` status and the
    `remainder_bound`."""

    values: dict[str, Any]
    result: Result
    sensitivities: dict[str, Sensitivity]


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
    runtime: Runtime,
) -> list[Point]:
    """Call on every rank. Each point is a run of its own, so running again resumes."""
    if not (vary or sensitivities or Method.of(table.get("method")).sensitivities):
        raise InputError("a sweep needs something to vary, or a sensitivity to compute.")
    if not 0 < math.prod(map(len, vary.values())) <= MAX_POINTS:
        raise InputError(f"a sweep needs between 1 and {MAX_POINTS} points. Check the values.")
    if not 0 < step < 1:
        raise InputError(f"the step is {step}, but must be between 0 and 1, such as 0.01.")
    grid = [dict(zip(vary, values)) for values in itertools.product(*vary.values())]

    sweep = _Sweep(table, load, sensitivities, step, runtime)
    runtime.team.together(lambda: sweep.check(grid))
    return runtime.team.lead(lambda: sweep.points(grid), sweep.model_named)


@dataclass(eq=False)
class _Sweep:
    table: dict[str, Any]
    load: Loader
    sensitivities: Sequence[str]
    step: float
    runtime: Runtime

    def __post_init__(self) -> None:
        # Every rank lists the same values in the same order, so a number names a model.
        self._values: list[dict[str, Any]] = []
        self._variants = functools.lru_cache(_MOST_AHEAD)(self._variants_of)
        self._timed = False  # a point with a time budget must have the ranks to itself

    def _variants_of(self, number: int) -> Variants:
        table = table_with(self.table, self._values[number])
        return Variants(table, self.load, self.runtime.model_folder, number)

    def model_named(self, name: Any) -> Subject:
        number, changes = name if isinstance(name, tuple) else (name, ())
        return self._variants(number).model_named((number, changes))

    def _loaded(self, values: dict[str, Any]) -> tuple[Job, Subject]:
        return self.load(table_with(self.table, values))

    def _sides(self, values: dict[str, Any], job: Job, key: str) -> list[dict[str, Any]]:
        moved = (_parameter(job, key) * math.exp(way) for way in (self.step, -self.step))
        return [values | {full_key(key): value} for value in moved]

    def check(self, grid: list[dict[str, Any]]) -> None:
        for values in grid:
            self._values.append(values)
            job, subject = follow_up.check(self._variants_of(len(self._values) - 1))
            checked(job, subject)
            for name in left_to_differences(job, subject):
                raise InputError(
                    f"method.sensitivities names {name!r}, which sets more than rates and branch "
                    "probabilities. In a sweep, ask for it with --sensitivity."
                )
            self._timed |= bool(job.method.max_seconds)
            for key in self.sensitivities:
                for side in self._sides(values, job, key):
                    self._loaded(side)
                    self._values.append(side)

    def points(self, grid: list[dict[str, Any]]) -> list[Point]:
        team, shown, points = self.runtime.team, self.runtime.progress, []
        free, each = not self._timed, len(self._values) // len(grid)
        coroutines: deque[tuple[Ahead[Point], Progress]] = deque()
        # Pilots limit the threads too, but of those that overlap, the first to end lifts that.
        with one_thread(), contextlib.ExitStack() as stack:
            for number, values in enumerate(grid):
                for later in range(len(grid))[number + len(coroutines) : number + _MOST_AHEAD]:
                    progress = Progress(False, shown.live, shown.verbose)
                    point = self._point(later * each, progress)
                    coroutines.append((team.ahead(point, lambda: free), progress))
                    stack.callback(coroutines[-1][0].close)
                shown.note(f"point {number + 1} of {len(grid)}: {folder_name(values)}")
                coroutine, progress = coroutines.popleft()
                progress.shown = shown.shown
                points.append(next(coroutine))
                coroutine.close()
        return points

    def _point(self, number: int, progress: Progress) -> Iterator[Point]:
        values, models = self._values[number], itertools.count(number)
        runtime = replace(self.runtime.within(folder_name(values)), progress=progress)
        runtime = replace(runtime, is_paired=bool(self.sensitivities))
        variants = self._variants_of(number)
        job, subject = variants.loaded({})
        with runtime.team.using(model=next(models)):
            result, plan = coordinate(job, subject, follow_up.following(variants, runtime))
        fixed, found = job.method.with_replicates(result.replicates), {}
        for key in self.sensitivities:
            results = []
            for way, side in zip(("up", "down"), self._sides(values, job, key)):
                folder = replace(runtime.within(folder_name({key: way})), nominal=subject)
                moved, model = self._loaded(side)
                with runtime.team.using(model=next(models)):
                    moved = replace(moved, method=fixed, limit=None, uncertain={})
                    results.append(coordinate(moved, model, folder, replace(plan, steps=0))[0])
            found[key.removeprefix("params.")] = paired(results[0], results[1], self.step)
        advice = [
            f"the sensitivity to {name!r} is rough. Give a longer step, or run the job with it in "
            "method.sensitivities, which chooses the step."
            for name, x in found.items()
            if x.ci95
            and x.value is not None
            and x.ci95[1] - x.value > _ROUGH * max(abs(x.value), 1)
        ]
        yield Point(values, replace(result, warnings=result.warnings + advice), found)
