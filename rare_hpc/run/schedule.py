"""How many replicates to run next. It depends on the finished batches alone, so it resumes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rare_hpc.job.method import DEFAULT_MAX_STEPS, DEFAULT_REPLICATES, FEWEST_REPLICATES, Method
from rare_hpc.methods.plan import Plan
from rare_hpc.population import Tally
from rare_hpc.results.statistics import Sample
from rare_hpc.results.verdict import FEWEST_ANCESTORS, has_heavy_tail

# Positive replicates with a relative variance above _SKEWED are skewed. Their interval needs
# _SKEWED_REPLICATES times that variance to hold its level, however loose the goal.
_SKEWED, _SKEWED_REPLICATES = 0.35, 300


@dataclass(frozen=True)
class Next:
    replicates: int  # in the next batch; 0 when the run is over
    expected: int  # in the whole run, as far as can be told
    warning: str | None = None


def charged_steps(batches: Sequence[Sequence[Tally]]) -> int:
    """A particle counts as one step at least, or a model of draws alone would have no budget."""
    return sum(max(x.steps, int(x.started.sum())) for batch in batches for x in batch)


def budget_warning(asked: Method, key: str) -> str:
    if key == "max_steps" and asked.max_calls and asked.step_budget != asked.max_steps:
        key = "max_calls"
    return (
        f"the budget ended before the interval was surely within +-{asked.goal:.1%}. Raise "
        f"method.{key} and run again to go on."
    )


def _still_needed(sample: Sample, goal: float) -> float:
    """The factor by which the replicates must grow.

    Stopping at the first tight interval would favour samples that have missed their large values.
    So the variance is raised by its own standard error, and a lopsided sample is not believed
    until it is three times tighter than asked.
    """
    if not sample.mean:
        return math.inf
    caution = 1 + math.sqrt(max(sample.moment(4) - 1, 0) / sample.size)
    factor = caution * (sample.half_width / (goal * sample.mean)) ** 2
    if (variation := sample.size / sample.carriers - 1) > _SKEWED:
        factor = max(factor, _SKEWED_REPLICATES * variation / sample.size)
    if sample.ancestors < FEWEST_ANCESTORS:
        return max(factor, 1.5)
    return (
        max(factor, min(9 * factor, 1.5))
        if sample.is_lopsided or has_heavy_tail(sample)
        else factor
    )


def foreseen(asked: Method, largest: int, done: int, expected: int) -> Iterator[tuple[int, int]]:
    """The first replicate and the size of the batches that will probably follow `done`."""
    certain = asked.goal is None or expected <= max(asked.replicates or 0, FEWEST_REPLICATES)
    while done < expected and (certain or largest <= min(expected - done, 3 * done)):
        yield done, min(expected - done, largest)
        done += largest


def next_batch(
    asked: Method, plan: Plan, largest: int, batches: Sequence[Sequence[Tally]], seconds: float
) -> Next:
    done = sum(batch[0].replicates for batch in batches)
    if asked.goal is None:
        total = asked.replicates or DEFAULT_REPLICATES
        return Next(min(total - done, largest), total)

    least = max(asked.replicates or 0, FEWEST_REPLICATES)
    if not batches:
        # Under a budget, batches grow from one replicate, whose cost is not yet known.
        return Next(1 if asked.step_budget or asked.max_seconds else min(least, largest), least)
    sample = Sample.of_hits(batches, plan, asked.goal)
    factor = _still_needed(sample, asked.goal) if done >= least else least / done
    if factor <= 1:
        return Next(0, done)
    steps = charged_steps(batches)
    affordable = done * ((asked.step_budget or DEFAULT_MAX_STEPS) - plan.steps) / max(steps, 1)
    budget = "max_steps"
    if asked.max_seconds and seconds > plan.seconds:
        in_time = done * (asked.max_seconds - plan.seconds) / (seconds - plan.seconds)
        affordable, budget = min((affordable, budget), (in_time, "max_seconds"))
    if (
        done >= least
        and not sample.mean
        and plan.trials
        and not any(trial["estimate"] for trial in plan.trials)
    ):
        return Next(0, done)  # no pilot got there either, and the result says so
    if affordable < done + 1:
        return Next(0, done, budget_warning(asked, budget))
    wanted = done * factor if done < least else max(done * factor * 1.02, done * 1.1)
    expected = math.ceil(min(wanted, affordable, 1e9) - 1e-9)
    most = 3 * done if asked.step_budget or asked.max_seconds else max(3 * done, least - done)
    return Next(min(expected - done, most, largest), expected)
