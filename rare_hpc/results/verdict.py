"""The result of a run, and every reason to doubt it.

After an extinction the estimate is 0, and the interval ends at the binomial bound (plain Monte
Carlo), at the last level reached, or at 1. With one replicate, the error comes from the spread
among ancestors. Heavy tails are judged by Hill's index over the heaviest ancestors.

A jump is too rare to sample if it switches a mode at a constant rate, is likelier than the
estimate, no change of law raises it, and fewer than 30 paths can be expected to take it. That
cannot be under `auto`, whose pilots raise it. A pilot contradicts the run if one of `auto`'s other
candidates came out more than 3.5 standard errors higher.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rare_hpc.job.method import Method
from rare_hpc.methods.pilots.agreement import contradict, is_biased
from rare_hpc.methods.plan import NO_OPINION, Plan
from rare_hpc.population import Tally
from rare_hpc.results.bounds import with_bounds
from rare_hpc.results.breakdown import breakdown_of
from rare_hpc.results.confirmation import judged, waiting
from rare_hpc.results.result import Level, Result
from rare_hpc.results.routes import encounters_of, routes_of
from rare_hpc.results.safety import FEW_PATHS, FEW_REPLICATES, HEAVY_WEIGHTS, UNSAMPLED
from rare_hpc.results.statistics import Sample, level_table, student_95

FEWEST_ANCESTORS = 30
HEAVY_TAIL = 0.7
_SAFE_ANCESTORS = 3000  # with so many, even a heavy tail has been sampled well
_NEARLY_ONE = 1.05  # a mean up to this is a sure event and the weights' noise, and is given as 1
_MORE_PILOTS = "Raise method.pilot_particles, or declare an m.score that rises toward the target"


def result_of(
    status: str,
    batches: Sequence[Sequence[Tally]],
    thresholds: Sequence[float | None],
    plan: Plan,
    asked: Method,
    seconds: float,
    warnings: Sequence[str] = (),
) -> Result:
    """The last batch may be incomplete; it then counts only in the cost."""
    complete = [batch for batch in batches if len(batch) == len(thresholds)]
    result = Result(
        status=status,
        estimate=None,
        std_error=None,
        ci95=None,
        replicates=0,
        steps=plan.steps + sum(tally.steps for batch in batches for tally in batch),
        seconds=seconds,
        warnings=[*warnings, *plan.warnings],
        levels=level_table(complete or batches, thresholds),
        pilot_steps=plan.steps,
        method=plan.method.to_dict(),
        trials=plan.trials,
        dt=plan.dt,
    )
    result = replace(result, calls=result.steps if plan.routes.get("counts_calls") else None)
    automatic = asked.name == "auto"
    # A plan of format 1 has no second opinion.
    opinion = plan.opinion or (NO_OPINION if automatic and asked.confirm is None else None)
    if not complete:
        return replace(result, confirmation=waiting(opinion) if opinion else None)
    sample = Sample.of_hits(complete, plan, asked.goal)
    paths = sum(int(batch[0].started.sum()) for batch in complete)
    if sample.mean:
        low, high = max(sample.mean - sample.half_width, 0.0), sample.mean + sample.half_width
        doubts = _doubts(sample, plan, automatic) + _unsampled_switches(plan, sample.mean, paths)
    else:
        low, high = 0.0, _upper_bound(sample, result.levels, plan)
        doubts = [_extinction(result.levels, automatic)]
    confirmation, contrary = None, contradictions(sample, plan.trials)
    if opinion:
        precision = sample.half_width / sample.mean if sample.mean else math.inf
        confirmation, reasons = judged(
            opinion, sample.mean, sample.std_error, precision, paths, asked.goal, automatic
        )
        doubts = reasons + doubts
        if contrary and confirmation.status == "confirmed":
            confirmation = replace(confirmation, status="unconfirmed")
    routes = routes_of(sample.tallies, plan.routes)
    result = replace(
        result,
        estimate=min(sample.mean, 1.0),
        std_error=sample.std_error,
        ci95=(min(low, 1.0), min(high, 1.0)),
        replicates=sample.size,
        warnings=result.warnings + doubts + contrary,
        effective_sample_size=sample.paths,
        effective_ancestors=sample.ancestors,
        estimates=sample.estimates.tolist(),
        confirmation=confirmation,
        routes=routes,
        encounters=encounters_of(sample.tallies, routes, plan.routes),
        **breakdown_of(complete, sample, plan.routes),
    )
    if sample.mean > _NEARLY_ONE:
        return _without_answer(result, sample, plan, automatic)
    return with_bounds(result, plan)


def after_step_check(result: Result, asked: Method) -> Result:
    """A measured bias takes the confirmation away."""
    check, found = result.step_check, result.confirmation
    if not (check and found and found.status == "confirmed" and result.estimate):
        return result
    errors = (
        (result.std_error or 0.0) / result.estimate,
        check["std_error"] / (check["estimate"] or 1),
    )
    goal = asked.goal or result.precision or 0.0
    if not is_biased(result.estimate, errors[0], check["estimate"], errors[1], goal):
        return result
    return replace(result, confirmation=replace(found, status="unconfirmed"))


def _without_answer(result: Result, sample: Sample, plan: Plan, automatic: bool) -> Result:
    warning = (
        f"the weights average {sample.mean:.3g}, which is no probability, so there is no answer. "
        f"{_remedy(plan, automatic)}."
    )
    warnings = [*result.warnings, warning]
    parts: dict[str, Any] = {key: [] for key in ("routes", "classes", "milestones", "by_time")}
    parts |= {"encounters": [], "exposure": None, "sensitivities": {}}
    return replace(result, estimate=None, std_error=None, ci95=None, warnings=warnings, **parts)


def _upper_bound(sample: Sample, levels: list[Level], plan: Plan) -> float:
    """With no hit: the binomial bound for plain paths, else that of the last level reached."""
    method = plan.method
    if len(levels) == 1 and not (method.is_tilted or method.initial == "per-mode"):
        return -math.expm1(math.log(0.025) / int(sample.column("started").sum()))
    reached = [level for level in levels if level.survivors]
    if not reached or method.guide:
        return 1.0
    return reached[-1].cumulative + student_95(max(sample.size - 1, 1)) * reached[-1].std_error


def _extinction(levels: list[Level], automatic: bool) -> str:
    number = next(k for k, level in enumerate(levels, start=1) if not level.cumulative)
    if automatic:
        remedy = _MORE_PILOTS
    elif len(levels) == 1:
        remedy = 'Use more particles, or name = "auto"'
    else:
        remedy = f"Add levels below level {number}, use more particles, or leave `levels` out"
    return (
        f"extinction: no particle reached level {number} of {len(levels)}, so the estimate is 0, "
        f"which does not mean that the target is impossible. {remedy}; and check that the model "
        "can reach the target."
    )


def _remedy(plan: Plan, automatic: bool) -> str:
    if automatic:
        return f"Ask for a finer method.precision. {_MORE_PILOTS}"
    if plan.method.is_tilted:
        return "Use more particles, a milder change of law, or splitting beside it"
    return 'Use more particles or a better score, or try name = "auto"'


def _doubts(sample: Sample, plan: Plan, automatic: bool) -> list[str]:
    remedy, doubts = _remedy(plan, automatic), []
    if sample.size == 1:
        doubts.append(
            "with one replicate, the error comes from the spread among its ancestors and is "
            "rough. Use 30 replicates or more."
        )
    if sample.is_lopsided:
        doubts.append(
            f"{FEW_REPLICATES} (effectively {sample.carriers:.3g} of "
            f"{sample.size}), so the interval is probably too narrow or too low. {remedy}."
        )
    if sample.ancestors < FEWEST_ANCESTORS:
        doubts.append(
            f"{FEW_PATHS}: the effective sample size is {sample.paths:.3g}, "
            f"from effectively {sample.ancestors:.3g} ancestors. {remedy}."
        )
    if has_heavy_tail(sample):
        doubts.append(
            f"{HEAVY_WEIGHTS} (tail index {sample.tail_index:.2f}), so rare heavy "
            f"paths may be missing and the estimate too low. {remedy}."
        )
    return doubts


def _unsampled_switches(plan: Plan, estimate: float, paths: int) -> list[str]:
    """A route that no path took leaves no trace in the sample, but a rate can betray it."""
    rare = {k: v for k, v in plan.unraised.items() if estimate < v < FEWEST_ANCESTORS / paths}
    if not rare:
        return []
    name = max(rare, key=rare.__getitem__)
    others = f" (and {len(rare) - 1} more)" * (len(rare) > 1)
    return [
        f"jump {name!r}{others} is too rare for {paths:.3g} paths to sample, yet its chance, up to "
        f"{rare[name]:.2g}, is above the estimate. {UNSAMPLED}. Make it common "
        'with method.switching or method.rates, or use name = "auto".'
    ]


def has_heavy_tail(sample: Sample) -> bool:
    return sample.tail_index > HEAVY_TAIL and sample.ancestors < _SAFE_ANCESTORS


def contradictions(sample: Sample, trials: Sequence[dict[str, Any]]) -> list[str]:
    """A rough estimate is often far too low, but by Markov's inequality seldom far too high."""
    found = []
    for trial in trials:
        if not trial["estimate"] or "block" in trial:
            continue
        own_error = sample.std_error / sample.mean if sample.mean else 0.0
        apart = contradict(trial["estimate"], trial["relative_error"], sample.mean, own_error)
        if apart and trial["estimate"] > sample.mean:
            found.append(
                f"an independent pilot ({trial['method']}) gave {trial['estimate']:.3g} "
                f"+- {trial['relative_error']:.0%}, which contradicts this result. A route to the "
                "target may be missed: rerun with more method.pilot_particles."
            )
    return found
