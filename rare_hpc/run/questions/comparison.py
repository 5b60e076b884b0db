"""`compare`: the ratio of two risks.

Each job is first run afresh, with its own pilots and checks. If the two models differ in their
numbers alone, each plan then runs the other model too, from the same keys. That gives two ratios
from common noise. A plan may miss a route that only the other model has, so the error of their
mean is at least half their difference. It is used where it beats that of the independent runs.
"""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from rare_hpc.methods.pilots.agreement import contradict
from rare_hpc.results.answers import Comparison, RouteChange
from rare_hpc.results.result import Result
from rare_hpc.results.safety import is_confirmed, is_sound
from rare_hpc.results.statistics import student_95
from rare_hpc.run.coordinator import Runtime, checked
from rare_hpc.run.questions.folders import kept
from rare_hpc.run.questions.pairs import log_ratio, relative_error, unpaired
from rare_hpc.run.questions.variants import Planned, Variants

_NUMBER = re.compile(r"(?<![\w.\[])-?\d[\d.]*(e[+-]?\d+)?")
Pair = tuple[Result, Result]  # of A and of B


def compare(a: Variants, b: Variants, runtime: Runtime) -> Comparison:
    """Call on every rank. The roots of the two are 0 and 1."""
    runtime.team.together(lambda: [checked(*side.loaded({})) for side in (a, b)])
    return runtime.team.lead(
        lambda: kept("compare", runtime.out, lambda: _compared(a, b, runtime)),
        lambda name: (a, b)[name[0]].model_named(name),
    )


def _afresh(side: Variants, name: str, seed: int, runtime: Runtime) -> Planned:
    runtime.progress.note(f"design {name.upper()}")
    return side.planned(runtime, name, {}, replace(side.loaded({})[0], seed=seed))


def _compared(a: Variants, b: Variants, runtime: Runtime) -> Comparison:
    seed, other_seed = (side.loaded({})[0].seed for side in (a, b))
    first = _afresh(a, "a", seed, runtime)
    second = _afresh(b, "b", b.seed_for("b") if other_seed == seed else other_seed, runtime)
    results = first.result, second.result
    warnings = [f"{name}: {x}" for name, one in zip("AB", results) for x in one.warnings]
    found = Comparison(*results, confirmed=all(map(is_confirmed, results)), warnings=warnings)
    if not all(x.estimate and x.replicates > 1 for x in results):
        warnings.append("a ratio needs hits, and two replicates or more, on both sides.")
        return replace(found, routes=_routes(first, second, [results]))
    log, error = unpaired(second.result, first.result)
    pairs, is_one_model = [results], _question(first) == _question(second)
    if is_one_model:
        found = replace(found, **_efficiency(first, second))
        if _disagree(*results):
            warnings.append("the two disagree on one model; the lower probably misses a route.")
    elif crossed := _crossed(a, b, first, second, runtime):
        (one, two), errors = zip(*(log_ratio(y, x) for x, y in crossed))
        if (paired := max(math.hypot(*errors), abs(one - two)) / 2) < error:
            log, error, pairs = (one + two) / 2, paired, crossed
    half = student_95(min(x.replicates for x in results) - 1) * error
    exposures = [x.exposure for x in results if x.exposure and x.exposure.amount]
    if len(exposures) == 2 and exposures[0].unit == exposures[1].unit:
        found = replace(found, rate_ratio=math.exp(log) * exposures[0].amount / exposures[1].amount)
    return replace(
        found,
        ratio=math.exp(log),
        interval=(math.exp(log - half), math.exp(log + half)),
        paired=len(pairs) > 1,
        routes=_routes(first, second, pairs),
    )


def _question(run: Planned) -> object:
    """A simulator's fingerprint leaves out the values that its functions read."""
    return run.subject.fingerprint, run.job.horizon, checked(run.job, run.subject).make_up()


def _disagree(a: Result, b: Result) -> bool:
    return contradict(a.estimate or 0.0, relative_error(a), b.estimate or 0.0, relative_error(b))


def _crossed(
    a: Variants, b: Variants, first: Planned, second: Planned, runtime: Runtime
) -> list[Pair] | None:
    """Both models under A's plan, and both under B's. None unless each plan suits both."""
    found = []
    for side, source, own in ((b, first, second), (a, second, first)):
        result = side.under(runtime, source, {}, source.job.seed, source.result.replicates)
        if not (result and is_sound(result)) or _disagree(result, own.result):
            return None
        found.append(result)
    return [(first.result, found[0]), (found[1], second.result)]


def _routes(first: Planned, second: Planned, pairs: list[Pair]) -> list[RouteChange]:
    """Parts of the target that differ in their numbers alone are the same, under A's name."""
    ours, theirs = (run.plan.routes.get("parts", []) for run in (first, second))
    is_alike = [_NUMBER.sub("", x) for x in ours] == [_NUMBER.sub("", x) for x in theirs]
    renamed = dict(zip(theirs, ours)) if is_alike else {}

    def in_a(name: str) -> str:
        part = next((x for x in renamed if f"{name}, ".startswith(f"{x}, ")), None)
        return renamed[part] + name.removeprefix(part) if part else name

    sums: dict[str, list[float]] = {}  # of A, of B, and of their variances
    for pair in pairs:
        for side, result in enumerate(pair):
            for route in result.routes:
                row = sums.setdefault(in_a(route.name) if side else route.name, [0.0, 0.0, 0.0])
                row[side] += route.estimate / len(pairs)
                row[2] += ((route.std_error or 0.0) / len(pairs)) ** 2
    changes = [RouteChange(k, a, b, b - a, math.sqrt(both)) for k, (a, b, both) in sums.items()]
    return sorted(changes, key=lambda x: -abs(x.difference))


def _efficiency(first: Planned, second: Planned) -> dict[str, Any]:
    """The log of a sample's variance has a variance of (kurtosis - 1) / n."""
    variances, steps, seconds, spread = [], [], [], 0.0
    for run in (first, second):
        result = run.result
        scaled = np.array(result.estimates) / (result.estimate or 1.0) - 1
        if result.step_check or not scaled.var():  # the check's cost is not the method's
            return {}
        variances.append(float(scaled.var(ddof=1)) / len(scaled))
        steps.append(max(result.steps - result.pilot_steps, 1))
        seconds.append(max(result.seconds - run.plan.seconds, 1e-9))
        spread += (float(np.mean(scaled**4) / scaled.var() ** 2) - 1) / len(scaled)
    gain = variances[0] / variances[1]
    value = gain * steps[0] / steps[1]
    degrees = min(first.result.replicates, second.result.replicates) - 1
    factor = math.exp(student_95(degrees) * math.sqrt(max(spread, 0.0)))
    return {
        "efficiency": value,
        "efficiency_interval": (value / factor, value * factor),
        "efficiency_in_seconds": gain * seconds[0] / seconds[1],
    }
