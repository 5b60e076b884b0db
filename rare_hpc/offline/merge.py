"""Pool runs of one job with different seeds into one estimate."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, replace
from operator import attrgetter
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.offline.run import Run
from rare_hpc.particles import Array
from rare_hpc.results.findings import (
    Confirmation,
    Encounter,
    Level,
    Moment,
    Part,
    Remainder,
    Route,
    Slope,
)
from rare_hpc.results.result import Result
from rare_hpc.results.safety import with_verdict
from rare_hpc.results.statistics import student_95
from rare_hpc.results.verdict import result_of
from rare_hpc.run.journal import model_changes


def _refuse_unless_poolable(runs: Sequence[Run]) -> None:
    seeds: dict[int, Run] = {}
    for run in runs:
        first, job = runs[0], run.record.job
        differences = first.record.job.differences(job, ignore=("seed",))
        if not differences:
            changes = model_changes(*(r.record.folder.manifest for r in (first, run)))
            differences = [f"the models differ ({change})" for change in changes[:1]]
        if differences:
            raise InputError(
                f"{first.path} (there) and {run.path} (here) hold different jobs: "
                f"{'; '.join(differences)}. Merge only runs that differ in their seed."
            )
        if job.seed in seeds:
            raise InputError(
                f"{seeds[job.seed].path} and {run.path} both have seed {job.seed}, so they are not "
                "independent. Leave one out, or rerun it with another seed."
            )
        if run.status != "finished":
            raise InputError(f"{run.path} is {run.status}. Resume it first, or leave it out.")
        if run.estimate is None:
            raise InputError(f"{run.path} has no estimate; its warnings say why. Leave it out.")
        seeds[job.seed] = run


def merge(runs: Sequence[Run]) -> Result:
    """Pool finished runs of one job with different seeds.

    If their pilots chose different methods, the answers are averaged by the effort that each was
    asked for, since weights by variance would favour those that came out low. The parts of the
    risk, the second opinions and the remainders are averaged likewise, and the worst status stands.
    Sensitivities count by each run's share of the estimate. The verdict is on the lowest `limit`
    that any has. An `uncertainty` is not pooled.
    """
    if not runs:
        raise InputError("there is nothing to merge. Give at least one run folder.")
    _refuse_unless_poolable(runs)
    limit = min(filter(None, (run.record.job.limit for run in runs)), default=None)
    return with_verdict(_pooled(sorted(runs, key=lambda run: run.record.job.seed)), limit)


def _pooled(runs: Sequence[Run]) -> Result:
    totals: dict[str, Any] = {
        "steps": sum(r.steps for r in runs),
        "seconds": sum(r.seconds for r in runs),
    }
    totals["pilot_steps"] = sum(run.pilot_steps for run in runs)
    totals["calls"] = runs[0].calls and totals["steps"]
    if len({(run.record.stored_plan or {})["identity"] for run in runs}) > 1:
        return replace(_weighted(runs), **totals)
    first = runs[0].record
    assert first.plan
    batches = [batch for run in runs for batch in run.record.history.batches]
    pooled = result_of("finished", batches, first.thresholds, first.plan, first.job.method, 0.0)
    weights = np.array([run.replicates for run in runs], dtype=float)
    slopes = _pooled_breakdown(runs, weights, 0.0)["sensitivities"] | pooled.sensitivities
    return replace(pooled, sensitivities=slopes, **totals)


def _weighted(runs: Sequence[Run]) -> Result:
    """Each run's pilot chose its own levels or law, so only their answers can be pooled. Weights
    by estimated variance would favour the runs that came out low; these go by the effort asked."""
    weights = np.array([1.0 if run.record.job.method.goal else run.replicates for run in runs])
    weights = weights / weights.sum()
    estimates = np.array([run.estimate for run in runs], dtype=float)
    parts = weights * np.array([run.std_error for run in runs], dtype=float)
    mean, error = float(weights @ estimates), math.hypot(*parts)
    degrees = np.array([max(run.replicates - 1, 1) for run in runs])
    half = student_95(1 / np.sum((parts / error) ** 4 / degrees)) * error if error else 0.0
    high = mean + half if mean else min(run.ci95[1] for run in runs if run.ci95)
    warnings = [f"{run.path}: {text}" for run in runs for text in run.warnings]
    if np.any(np.abs(estimates - mean) > 5 * np.hypot(parts / weights, error)):
        warnings.append(
            "the runs disagree by more than their errors, so some miss a route to the target. "
            "Rerun with more particles, or more method.pilot_particles."
        )
    replicates = sum(run.replicates for run in runs)
    alive = sum(run.levels[-1].alive * run.replicates for run in runs) / replicates
    survivors = sum(run.levels[-1].survivors for run in runs)
    return Result(
        status="finished",
        estimate=mean,
        std_error=error,
        ci95=(max(mean - half, 0.0), high),
        replicates=replicates,
        steps=0,
        seconds=0.0,
        warnings=warnings,
        levels=[Level(None, mean, mean, survivors, error, alive)],
        effective_sample_size=sum(run.effective_sample_size for run in runs),
        effective_ancestors=sum(run.effective_ancestors for run in runs),
        confirmation=_pooled_confirmation(runs, weights),
        **_pooled_breakdown(runs, weights, mean),
    )


def _pooled_confirmation(runs: Sequence[Run], weights: Array) -> Confirmation | None:
    """The worst of their statuses, with the mean of their second opinions if all have one."""
    found = [run.confirmation for run in runs if run.confirmation]
    if len(found) < len(runs):
        return None
    status = min((x.status for x in found), key=("contradicted", "unconfirmed", "confirmed").index)
    if not all(x.estimate for x in found):
        return Confirmation(status, None, None, None)
    estimates, errors = np.array([(x.estimate, x.std_error) for x in found]).T * weights
    methods = "; ".join(dict.fromkeys(str(x.method) for x in found))
    left, remainder = [x.remainder for x in found if x.remainder], None
    if len(left) == len(found):
        estimate, bound = (weights @ [(x.estimate, x.bound) for x in left]).tolist()
        remainder = Remainder(estimate, bound, "; ".join(dict.fromkeys(x.method for x in left)))
    elif status == "confirmed":
        status = "unconfirmed"
    return Confirmation(status, methods, float(estimates.sum()), math.hypot(*errors), remainder)


def _sums(
    runs: Sequence[Run], weights: Array, parts_of: Callable[[Run], Iterable[Route | Moment]]
) -> list[tuple[Any, float, float | None]]:
    """Each part's name or time, with the weighted sum of its estimates and the error of that. A run
    without a hit lists no parts, and adds nothing; one that did not record them spoils the sum."""
    found: dict[Any, list[tuple[float, float | None]]] = defaultdict(list)
    for run, weight in zip(runs, weights.tolist()):
        if not (parts := list(map(astuple, parts_of(run)))) and run.estimate:
            return []
        for key, estimate, error, *_ in parts:
            found[key] += [(weight * estimate, error and weight * error)] if estimate else []
    return [
        (key, math.fsum(x for x, _ in terms), _combined([error for _, error in terms]))
        for key, terms in found.items()
    ]


def _completed(part: Part, runs: Sequence[Run], weights: Array, key: str) -> Part:
    """With the mean of the runs' bounds; and an encounter with its largest's time and place."""
    own = [x for run in runs for x in getattr(run, key) if x.name == part.name]
    bounds = [x.bound for x in own if x.bound]
    bound = float(weights @ bounds) if len(bounds) == len(runs) else None
    largest: Part = max(own, key=attrgetter("estimate"))
    return replace(largest, estimate=part.estimate, std_error=part.std_error, bound=bound)


def _combined(errors: list[float | None]) -> float | None:
    return None if None in errors or not errors else math.hypot(*filter(None, errors))


def _pooled_slope(runs: Sequence[Run], weights: Array, name: str) -> Slope:
    """The derivative of a sum: each run's slope counts by its share of the pooled estimate."""
    hit = [(run, weight) for run, weight in zip(runs, weights.tolist()) if run.estimate]
    slopes = [run.sensitivities[name] for run, _ in hit]
    parts = np.array([(run.estimate, run.std_error) for run, _ in hit]) * [[w] for _, w in hit]
    shares, share_errors = (parts / parts[:, 0].sum()).T.tolist()
    value = sum(share * x.value for share, x in zip(shares, slopes))
    errors = [x.std_error and share * x.std_error for share, x in zip(shares, slopes)]
    errors += [error * (x.value - value) for error, x in zip(share_errors, slopes)]
    return Slope(value, _combined(errors))


def _pooled_breakdown(runs: Sequence[Run], weights: Array, mean: float) -> dict[str, Any]:
    kinds = {"routes": Route, "classes": Part, "encounters": Encounter, "milestones": Route}
    found: dict[str, Any] = {
        key: [kind(*row) for row in _sums(runs, weights, attrgetter(key))]
        for key, kind in kinds.items()
    }
    for key in ("classes", "encounters"):
        found[key] = [_completed(x, runs, weights, key) for x in found[key]]
    for key in ("routes", "classes", "encounters"):
        found[key].sort(key=lambda part: -part.estimate)
    found["by_time"] = [Moment(*row) for row in _sums(runs, weights, attrgetter("by_time"))]
    tables = [run.sensitivities for run in runs if run.estimate]
    names = [name for table in tables[:1] for name in table if all(name in x for x in tables)]
    found["sensitivities"] = {name: _pooled_slope(runs, weights, name) for name in names}
    if exposure := runs[0].exposure:
        rate = mean / exposure.amount if exposure.amount else None
        found["exposure"] = replace(exposure, rate=rate)
    return found
