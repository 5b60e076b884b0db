"""From a race for each block of the target to a plan, with its second opinion and its remainder."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rare_hpc.engine.team import Exhausted
from rare_hpc.job.method import DEFAULT_PRECISION, FEWEST_REPLICATES, Method
from rare_hpc.language.fleets.counts import counts_of
from rare_hpc.methods import settings
from rare_hpc.methods.auto.candidates import CANDIDATES, fitted, solved
from rare_hpc.methods.auto.entry import SETTLED, Entry
from rare_hpc.methods.auto.race import Race
from rare_hpc.methods.auto.time_step import at_half_step, chosen_step
from rare_hpc.methods.estimators.stored import Strata, Stratum
from rare_hpc.methods.estimators.strata.parts import obstacle
from rare_hpc.methods.pilots.agreement import BELIEVABLE, UNSHOWN, second_error
from rare_hpc.methods.pilots.budget import Budget
from rare_hpc.methods.pilots.context import Candidate, Context, Proposal, slice_of
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.remainder import Remainder
from rare_hpc.methods.pilots.strata.plan import Decomposed, decomposed
from rare_hpc.methods.plan import NO_OPINION, Plan
from rare_hpc.methods.proposals.law import BY_LAW
from rare_hpc.methods.routes.slices import blocks_of

_REPLICATES = 100  # that the run should take, about
_FEWEST_FAMILIES, _FEWEST_PARTICLES = 4, 20  # of a replicate
_ROUTES_FACTOR = 10.0  # times what the precision costs, for a method that seldom samples a route
_OVERSHOOT = 2.0  # an interval far tighter than asked would claim more than the checks can see
_EVEN = 0.15  # of the particles are spread evenly over the blocks, whose risks are known roughly
_SLIGHT, _ROUGHNESS = 0.005, 4.0  # a block with this share of the risk counts as a bound, so wide
_ROUGH = 2.0  # times the precision, for a method that only has to judge a time step
_STRATA_SHARE = 0.6  # of a budget; the race has the rest, if they find nothing
_PLAIN = Proposal("Monte Carlo", Method(name="mc"))


@dataclass
class _Outcome:
    best: Entry | None
    opinion: dict[str, Any]
    remainder: Remainder | None
    trials: list[dict[str, Any]]


def _opinion_of(entry: Entry | None) -> dict[str, Any]:
    if not (entry and entry.families):
        return NO_OPINION
    found = {"method": entry.proposal.label, "estimate": entry.estimate}
    return found | {"std_error": entry.estimate * entry.error, "families": entry.families}


def _outcome_of(race: Race) -> _Outcome:
    best, opinion = race.best, _opinion_of(race.second)
    if best and (solution := best.proposal.solution):
        opinion = {"method": solution.method, "estimate": solution.value}
        opinion |= {"std_error": solution.value * solution.error, "families": solution.error**-2}
    trials = [x.summary() | {"chosen": x is best} for x in race.entries]
    return _Outcome(best, opinion, race.remainder, trials)


def _sum_of(
    pilot: Pilot, blocks: list[tuple[int, ...]], found: Sequence[_Outcome]
) -> tuple[Entry, list[float]]:
    """One method from one for each block, with their shares of the particles: Neyman's, and more
    for one that needs them to sample its routes."""
    entries, total = [x.best for x in found], sum(x.best.estimate for x in found if x.best)
    sizes = np.array(
        [x.estimate * math.sqrt(x.particles / x.families) if x else 0 for x in entries]
    )
    sizes *= SETTLED * 10 * sizes.sum() / total**2
    sizes = np.maximum(sizes, [_paths_within(x, total) for x in found])
    shares = ((1 - _EVEN) * sizes / sizes.sum() + _EVEN / len(blocks)).tolist()
    proposals = [x.proposal if x else _PLAIN for x in entries]
    strata = [
        Stratum(parts, share, replace(x.method, initial=None), x.guide)  # type: ignore[arg-type]
        for parts, share, x in zip(blocks, shares, proposals)
    ]
    label = " + ".join(dict.fromkeys(x.proposal.label for x in entries if x))
    fewest = max(round(x.fewest / s) for x, s in zip(proposals, shares))
    caution = max(x.caution for x in proposals)
    entry = Entry(Proposal(label, BY_LAW, Strata(strata), caution, fewest))
    with contextlib.suppress(Exhausted), pilot.meter.share(settings.BUDGET_SHARE):
        entry.run(pilot, max(pilot.particles * len(blocks), fewest))
        while 0 < entry.families < SETTLED and entry.cost < settings.CANDIDATE:
            entry.grow(pilot, 1.1 * SETTLED / entry.families)
    return entry, shares


def _paths_within(block: _Outcome, total: float) -> float:
    """That a block needs as a part of this total; none if it cannot be said."""
    if not (block.best and block.remainder and block.remainder.paths < math.inf):
        return 0.0
    return block.remainder.paths * block.best.estimate / total


def _joined(found: Sequence[_Outcome], shares: list[float], unreached: float) -> _Outcome:
    """The second opinions and remainders of the blocks that were reached, as one."""
    total = sum(x.best.estimate for x in found if x.best)
    opinions, remainders, paths, heaviest = [], [], 0.0, 0.0
    for block, share in zip(found, shares):
        if not block.best:
            continue
        part, opinion, remainder = block.best.estimate / total, block.opinion, block.remainder
        if part < _SLIGHT and not (
            remainder and remainder.paths < math.inf and opinion["estimate"]
        ):
            unreached += _ROUGHNESS * max(block.best.estimate, opinion["estimate"] or 0.0)
        elif opinion["estimate"]:
            opinions.append(opinion)
            remainders.append((part, remainder))
            paths = max(paths, remainder.paths * part / share if remainder else math.inf)
            heaviest = max(heaviest, remainder.heaviest * part / share if remainder else 0.0)
        else:
            return _Outcome(None, NO_OPINION, None, [])
    estimate = sum(x["estimate"] for x in opinions)
    error = math.hypot(*(x["std_error"] for x in opinions))
    opinion = {"method": " + ".join(dict.fromkeys(x["method"] for x in opinions))}
    opinion |= {"estimate": estimate, "std_error": error, "families": (estimate / error) ** 2}
    known = [(part, remainder) for part, remainder in remainders if remainder]
    whole = Remainder(
        " + ".join(dict.fromkeys(x.method for _, x in known)),
        paths,
        sum(part * x.share for part, x in known),
        sum(part * x.share_bound for part, x in known),
        sum(x.beyond for _, x in known) + unreached,
        heaviest=heaviest,
    )
    is_known = len(known) == len(remainders) and unreached < math.inf
    return _Outcome(None, opinion, whole if is_known else None, [])


def _by_blocks(pilot: Pilot, blocks: list[tuple[int, ...]], like: Race) -> _Outcome | None:
    """None if a block needs levels, which the blocks of one run cannot have."""
    problem = pilot.problem

    def race_of(number: int, own: Pilot) -> Race:
        with (
            own.on(slice_of(problem, blocks[number])),
            own.meter.share(1 / (len(blocks) - number + 1)),
        ):
            context = Context(own, like.context.base)
            race = Race(context, like.candidates, like.precision, one_level=True, alone=like.alone)
            race.run()
        return race

    races = list(pilot.side_by_side([partial(race_of, k) for k in range(len(blocks))]))
    found = list(map(_outcome_of, races))
    unreached = sum(race.unreached for race in races if not race.best)
    total = sum(x.best.estimate for x in found if x.best)
    for block in found:
        if block.best and block.best.proposal.has_levels:
            if block.best.estimate > _SLIGHT * total:
                return None
            unreached, block.best = unreached + _ROUGHNESS * block.best.estimate, None
    trials = [
        trial | {"chosen": False, "block": number}
        for number, block in enumerate(found, start=1)
        for trial in block.trials
    ]
    if not any(x.best for x in found):
        return _Outcome(None, NO_OPINION, None, trials)
    best, shares = _sum_of(pilot, blocks, found)
    trials.append(best.summary() | {"chosen": True})
    return replace(_joined(found, shares, unreached), best=best, trials=trials)


def _race(
    pilot: Pilot, base: Method, candidates: Sequence[Candidate], precision: float, alone: bool
) -> _Outcome:
    problem, race = pilot.problem, Race(Context(pilot, base), candidates, precision, alone=alone)
    if not problem.is_paired and solved.by_diagram(pilot):
        exact = Race(race.context, [solved.DIAGRAM], precision, alone=alone)
        if exact.is_solved():
            return _outcome_of(exact)
    system = problem.equations
    blocks = blocks_of(system) if system and not system.stepper else []
    # Paths that enter two blocks would count twice in a sum of second opinions.
    if len(blocks) > 1 and not race.is_common():
        if found := _by_blocks(pilot, blocks, race):
            return found
        race.candidates = [x for x in candidates if x is not fitted.CANDIDATE]  # it has failed
    race.run()
    return _outcome_of(race)


def _particles(pilot: Pilot, found: _Outcome, precision: float, budget: Budget) -> int:
    """Enough for about 100 replicates, for each to rest on several families, and for the fewest
    replicates to sample every route."""
    best, remainder = found.best, found.remainder
    assert best
    variance, each = best.error**2 * best.particles, best.cost / best.particles
    needed = (2 / precision) ** 2
    needed *= min(
        best.proposal.caution, max(settings.CANDIDATE / (best.variance_times_cost * needed), 1)
    )
    ample = min(pilot.cost, settings.FIRST_LOOK) / each
    if pilot.problem.dt or not best.proposal.sees_all:
        ample = min(ample, variance * (_OVERSHOOT * 2 / max(precision, DEFAULT_PRECISION)) ** 2)
    ample = max(ample, best.proposal.fewest)
    if remainder and remainder.paths < max(
        settings.CONFIRMATION / each, _ROUTES_FACTOR * variance * needed
    ):
        ample = max(ample, 1.05 * remainder.paths)  # the size is rounded
    size = max(variance * max(needed / _REPLICATES, _FEWEST_FAMILIES), ample / FEWEST_REPLICATES)
    affordable = min(budget.steps * best.particles / best.steps, budget.seconds * 1e9 / each)
    most = pilot.fitting(math.inf, best.proposal.guide) / 2
    size = min(size, affordable / (2 * FEWEST_REPLICATES), most)
    return int(float(f"{max(size, _FEWEST_PARTICLES, best.smallest):.2g}"))


def _stored(
    opinion: dict[str, Any], remainder: Remainder | None, step: dict[str, Any] | None
) -> Any:
    """As plan.json holds it; see results/confirmation.py."""
    paths = remainder.paths if remainder and remainder.paths < math.inf else None
    return opinion | {"remainder": remainder and asdict(remainder) | {"paths": paths}, "step": step}


def choose(pilot: Pilot, job: Method, base: Method, budget: Budget) -> Plan:
    """`budget` is what the pilots leave for the estimate, at least."""
    precision, problem = job.goal or DEFAULT_PRECISION, pilot.problem
    base = replace(base, particles=None)
    if problem.dt or not (problem.equations and problem.equations.needs_steps):
        return _plan(pilot, job, base, budget, look_at_step=True)
    pilot.announce("choosing a time step")

    def find() -> Entry | None:
        best = _race(pilot, base, CANDIDATES, _ROUGH * precision, alone=True).best
        return best if best and best.families else None

    with pilot.meter.share(settings.BUDGET_SHARE):
        dt, warnings = chosen_step(pilot, precision, find)
    with pilot.on(replace(problem, dt=dt)):
        plan = _plan(pilot, job, base, budget, look_at_step=False)
    opinion = plan.opinion and plan.opinion | {"step": UNSHOWN if warnings else None}
    return replace(plan, dt=dt, warnings=plan.warnings + warnings, opinion=opinion)


def _by_strata(pilot: Pilot, job: Method, base: Method, budget: Budget) -> Decomposed | None:
    """Not for a fleet whose counts can be solved exactly, nor where a perturbed model must have
    the same paths."""
    problem, model = pilot.problem, pilot.problem.fleets
    if not model or obstacle(problem):
        return None
    if not (problem.is_paired or counts_of(model)):
        with contextlib.suppress(Exhausted), pilot.meter.share(_STRATA_SHARE):
            return decomposed(pilot, job, base, budget)
    return None


def _plan(pilot: Pilot, job: Method, base: Method, budget: Budget, look_at_step: bool) -> Plan:
    precision, alone = job.goal or DEFAULT_PRECISION, job.confirm is False
    if (strata := _by_strata(pilot, job, base, budget)) and not strata.has_alternatives:
        return strata.plan
    found = _race(pilot, base, CANDIDATES, precision, alone)
    best, step, warnings = found.best, None, list[str]()
    if strata and not (best and found.remainder and found.remainder.is_small(best.estimate)):
        return strata.plan
    if not (best and best.families):
        method = replace(base, name="mc", particles=job.particles or pilot.particles // 10)
        opinion = None if alone else _stored(found.opinion, None, None)
        return Plan(method, trials=found.trials, opinion=opinion)
    if look_at_step:
        step, warnings = at_half_step(pilot, best, precision, thorough=bool(found.remainder))
    size = job.particles or _particles(pilot, found, precision, budget)
    size = max(size, len(getattr(best.proposal.guide, "strata", ())))
    method = replace(best.proposal.method, particles=size, marginalise=base.marginalise)
    opinion = None if alone else _stored(found.opinion, found.remainder, step)
    return Plan(
        method, best.proposal.guide, trials=found.trials, warnings=warnings, opinion=opinion
    )


def second_opinion(pilot: Pilot, job: Method, used: Method) -> tuple[dict[str, Any], list[str]]:
    """On a method that was set by hand, with any warnings. Their totals are compared."""
    precision = job.goal or DEFAULT_PRECISION
    same = {"mc": "Monte Carlo", "subset": "subset simulation"}.get(used.name)
    race = Race(
        Context(pilot, Method(marginalise=job.marginalise)), CANDIDATES, precision, but=same
    )
    race.run()
    found = _outcome_of(race)
    if not (best := found.best) or best.families < BELIEVABLE:
        return _stored(_opinion_of(best), None, None), []
    remainder, error = found.remainder, second_error(precision)
    paths = remainder.paths if remainder and remainder.paths < math.inf else 0.0
    with contextlib.suppress(Exhausted):
        while (factor := max(best.shortfall(error), paths / best.particles)) > 1:
            if factor * best.cost > settings.CONFIRMATION:
                break
            best.grow(pilot, 1.1 * factor)
    if remainder and (
        best.particles < paths or (remainder.paths == math.inf and not race.is_seconded)
    ):
        remainder = None
    step, warnings = at_half_step(pilot, best, precision, thorough=bool(remainder))
    return _stored(
        _opinion_of(best), remainder and replace(remainder, paths=math.inf, heaviest=0.0), step
    ), warnings
