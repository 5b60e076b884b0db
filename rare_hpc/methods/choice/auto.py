"""From a race for each block of the target to a plan, with its second opinion."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rare_hpc.engine.team import Exhausted
from rare_hpc.job.method import DEFAULT_PRECISION, FEWEST_REPLICATES, Method
from rare_hpc.methods.breakdown import group_name
from rare_hpc.methods.budget import Budget
from rare_hpc.methods.candidates import CANDIDATES
from rare_hpc.methods.choice.agreement import second_error
from rare_hpc.methods.choice.entry import TRUSTED, Entry
from rare_hpc.methods.choice.race import Race
from rare_hpc.methods.choice.time_step import chosen_step, step_warnings
from rare_hpc.methods.fleets.candidates import CANDIDATES as FLEET_CANDIDATES
from rare_hpc.methods.laws.law import BY_LAW, Strata, Stratum
from rare_hpc.methods.pilot import Pilot
from rare_hpc.methods.plan import NO_OPINION, Plan
from rare_hpc.methods.routes.slices import blocks_of
from rare_hpc.methods.scene import Candidate, Proposal, Scene, slice_of

_REPLICATES = 100  # that the run should take, about
_FEWEST_FAMILIES, _FEWEST_PARTICLES = 4, 20  # of a replicate
_AMPLE = 3e8  # nanoseconds: a heavy tail shows only in a large sample, and this much is cheap
_CAUTION_COST = 1e10  # a method that may hide variance gets a larger sample, up to this cost
_OVERSHOOT = 2.0  # an interval far tighter than asked would claim more than dt was chosen for
_EVEN = 0.15  # of the particles are spread evenly over the blocks, whose risks are known roughly
_SLIGHT = 0.03  # of the risk: blocks below it together need no second opinion
_ROUGH = 2.0  # times the precision, for a method that only has to judge a time step
_MOST_GROWTHS = 12  # of a sum's evidence
_PLAIN = Proposal("Monte Carlo", Method(name="mc"))


@dataclass
class _Outcome:
    best: Entry | None
    second: Entry | None
    trials: list[dict[str, Any]]
    warnings: list[str] = field(default_factory=list)
    doubt: str | None = None  # a group whose route both may miss


def _candidates(pilot: Pilot) -> Sequence[Candidate]:
    return FLEET_CANDIDATES if pilot.problem.has_fleets else CANDIDATES


def _sum_of(
    pilot: Pilot, blocks: list[tuple[int, ...]], entries: Sequence[Entry | None], error: float
) -> Entry:
    """One method from one for each block, with Neyman's shares, measured to this error."""
    spreads = np.array(
        [x.estimate * math.sqrt(x.particles / x.families) if x else 0.0 for x in entries]
    )
    shares = (1 - _EVEN) * spreads / spreads.sum() + _EVEN / len(blocks)
    proposals = [x.proposal if x else _PLAIN for x in entries]
    strata = [
        Stratum(parts, float(share), replace(x.method, initial=None), x.guide)  # type: ignore[arg-type]
        for parts, share, x in zip(blocks, shares, proposals)
    ]
    label = " + ".join(dict.fromkeys(x.proposal.label for x in entries if x))
    entry = Entry(
        Proposal(
            label,
            BY_LAW,
            Strata(strata),
            max(x.caution for x in proposals),
            max(round(x.fewest / s) for x, s in zip(proposals, shares)),
        ),
        frozenset(),
    )
    with contextlib.suppress(Exhausted), pilot.meter.share(1 / 2):
        entry.run(pilot, max(pilot.particles * len(blocks), entry.proposal.fewest))
        for _ in range(_MOST_GROWTHS):
            if 1 < entry.shortfall(error) < math.inf:
                entry.grow(pilot, 1.1 * entry.shortfall(error))
    return entry


def _outcome_of(race: Race) -> _Outcome:
    best, second, doubt = race.best, race.second, None
    if found := race.doubt:
        entry, group = found
        doubt = group_name(race.pilot.problem, group)
        if entry is not best:  # it alone can sample that route, whatever it costs
            best, second = entry, best
    trials = [x.summary() | {"chosen": x is best} for x in race.entries]
    return _Outcome(best, second, trials, doubt=doubt)


def _race(
    pilot: Pilot, base: Method, candidates: Sequence[Candidate], precision: float, alone: bool
) -> _Outcome:
    problem = pilot.problem
    whole = problem.is_black_box or problem.has_fleets or problem.system.stepper
    blocks = [] if whole else blocks_of(problem.system)
    if len(blocks) < 2:
        race = Race(Scene(pilot, base), candidates, precision, alone=alone)
        race.run()
        return _outcome_of(race)

    firsts, seconds, outcome = [], [], _Outcome(None, None, [])

    def race_of(number: int, own: Pilot) -> Race:
        with (
            own.on(slice_of(problem, blocks[number])),
            own.meter.share(1 / (len(blocks) - number + 1)),
        ):
            race = Race(Scene(own, base), candidates, precision, one_level=True, alone=alone)
            race.run()
        return race

    races = list(pilot.side_by_side([partial(race_of, k) for k in range(len(blocks))]))
    for number, race in enumerate(races):
        firsts.append(race.best)
        seconds.append(race.second)
        outcome.trials += [
            x.summary() | {"chosen": False, "block": number + 1} for x in race.entries
        ]
        if race.is_outbid:
            outcome.warnings.append(
                f"in block {number + 1} of the target, splitting found more risk than any change "
                "of law, so the estimate is probably too low. Estimate that part on its own."
            )
    if not any(firsts):
        return outcome
    error = second_error(precision)
    outcome.best = _sum_of(pilot, blocks, firsts, error if alone else math.inf)
    outcome.trials.append(outcome.best.summary() | {"chosen": True})
    unchecked = sum(
        a.estimate for a, b in zip(firsts, seconds) if a and not (b and b.shortfall(error) <= 1)
    )
    if not alone and unchecked < _SLIGHT * sum(x.estimate for x in firsts if x):
        chosen = [b if b and b.shortfall(error) <= 1 else a for a, b in zip(firsts, seconds)]
        outcome.second = _sum_of(pilot, blocks, chosen, error)
        outcome.trials.append(outcome.second.summary() | {"chosen": False})
    return outcome


def _opinion(entry: Entry | None, doubt: str | None) -> dict[str, Any]:
    if not (entry and entry.families):
        return NO_OPINION
    found = {"method": entry.proposal.label, "estimate": entry.estimate}
    found |= {"std_error": entry.estimate * entry.error, "families": entry.families}
    return found | ({"doubt": doubt} if doubt else {})


def _particles(pilot: Pilot, best: Entry, precision: float, budget: Budget) -> int:
    """Enough for about 100 replicates, and for each to rest on several families."""
    variance, each = best.error**2 * best.particles, best.cost / best.particles
    needed = (2 / precision) ** 2
    needed *= min(best.proposal.caution, max(_CAUTION_COST / (best.merit * needed), 1))
    ample = min(pilot.cost, _AMPLE) / each
    if pilot.problem.dt and not pilot.problem.is_black_box:
        ample = min(ample, variance * (_OVERSHOOT * 2 / max(precision, DEFAULT_PRECISION)) ** 2)
    size = max(variance * max(needed / _REPLICATES, _FEWEST_FAMILIES), ample / FEWEST_REPLICATES)
    affordable = min(budget.steps * best.particles / best.steps, budget.seconds * 1e9 / each)
    size = min(size, affordable / (2 * FEWEST_REPLICATES), pilot.fitting(math.inf) / 2)
    guide = best.proposal.guide
    least = _FEWEST_PARTICLES * (len(guide.strata) if isinstance(guide, Strata) else 1)
    return int(float(f"{max(size, least, best.proposal.fewest / FEWEST_REPLICATES):.2g}"))


def choose(pilot: Pilot, job: Method, base: Method, budget: Budget) -> Plan:
    """`budget` is what the pilots leave for the estimate, at least."""
    precision, problem = job.goal or DEFAULT_PRECISION, pilot.problem
    base = replace(base, particles=None)
    if problem.dt or problem.is_black_box or problem.has_fleets or not problem.system.needs_steps:
        return _plan(pilot, job, base, budget, look_at_step=True)
    pilot.announce("choosing a time step")

    def find() -> Entry | None:
        best = _race(pilot, base, CANDIDATES, _ROUGH * precision, alone=True).best
        return best if best and best.families else None

    with pilot.meter.share(1 / 2):
        dt, warnings = chosen_step(pilot, precision, find)
    with pilot.on(replace(problem, dt=dt)):
        plan = _plan(pilot, job, base, budget, look_at_step=False)
    return replace(plan, dt=dt, warnings=plan.warnings + warnings)


def _plan(pilot: Pilot, job: Method, base: Method, budget: Budget, look_at_step: bool) -> Plan:
    precision = job.goal or DEFAULT_PRECISION
    found = _race(pilot, base, _candidates(pilot), precision, alone=job.confirm is False)
    opinion = None if job.confirm is False else _opinion(found.second, found.doubt)
    if opinion and found.best and found.second is found.best:
        opinion["method"] += " on a sample of its own"  # it looks for no route, so it can miss none
    best = found.best
    if not (best and best.families):
        method = replace(base, name="mc", particles=job.particles or pilot.particles // 10)
        return Plan(method, trials=found.trials, warnings=found.warnings, opinion=opinion)
    if look_at_step and best.families >= TRUSTED:
        with contextlib.suppress(Exhausted):
            found.warnings += step_warnings(pilot, best, precision)
    size = job.particles or _particles(pilot, best, precision, budget)
    method = replace(best.proposal.method, particles=size, marginalise=base.marginalise)
    return Plan(
        method, best.proposal.guide, trials=found.trials, warnings=found.warnings, opinion=opinion
    )


def second_opinion(pilot: Pilot, job: Method, finder: str | None) -> dict[str, Any]:
    """On a method that was set by hand, and finds its routes by `finder`."""
    others = [x for x in _candidates(pilot) if finder is None or x.finder != finder]
    base = Method(marginalise=job.marginalise)
    found = _race(pilot, base, others, job.goal or DEFAULT_PRECISION, alone=True)
    return _opinion(found.best, found.doubt)
