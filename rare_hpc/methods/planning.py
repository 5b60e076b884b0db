"""Fill in what a method leaves open: levels, copies, fitted tilts and guides."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rare_hpc.engine.team import Exhausted
from rare_hpc.errors import InputError
from rare_hpc.job.method import Method
from rare_hpc.methods import breakdown
from rare_hpc.methods.auto.entry import Sampled, SampledEntry
from rare_hpc.methods.auto.plan import choose, second_opinion
from rare_hpc.methods.estimators.stored import LEVELLED, ON_NOISE, AnyGuide, check_guide, read_guide
from rare_hpc.methods.estimators.strata.building import local_in
from rare_hpc.methods.estimators.strata.parts import obstacle
from rare_hpc.methods.pilots.budget import Budget
from rare_hpc.methods.pilots.fitting import cross_entropy
from rare_hpc.methods.pilots.fitting.fits import fit_each
from rare_hpc.methods.pilots.guides import exploration, reduced
from rare_hpc.methods.pilots.guides.moves import Moves
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.search.searched import Searched
from rare_hpc.methods.pilots.strata.plan import decomposed
from rare_hpc.methods.plan import Plan, without_effort
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.proposals import tilts
from rare_hpc.methods.proposals.guide import Guide
from rare_hpc.store.folder import GUIDE

_MOST_COPIES = 1000
_PILOTS = 0.7  # the share of a budget that they may take
_STARVED = (
    "the budget ended before the pilots had completed the method, so this is plain Monte Carlo. "
    "Raise method.{key}, in a new folder."
)
_NO_MILESTONES = (
    "the methods on the noise count no milestones. For those, run with a milestone as the target."
)
_NO_ROUTE = (
    "the search of the noise found no route to the target, so this is plain Monte Carlo. Raise "
    "method.pilot_particles, or declare an m.score that rises toward the target."
)
_CUT_SHORT = (
    "the search of the noise was cut short, so a route to the target may be missing. Raise "
    "method.pilot_particles and any budget, in a new folder."
)
_NAMED_EFFORT = 30.0  # times what `auto` allows the search, which has other methods to try
_SHARES_FAMILIES, _REPLICATE_FAMILIES = (
    15.0,
    4.0,
)  # that set the strata's shares, and of a replicate
_STALLED = (
    "the pilot did not reach the target, so its levels may not lead there. Give a score that "
    'rises steadily toward the target, raise method.pilot_particles, or try name = "auto".'
)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Threads would change the rounding, and so what is run next."""
    import scipy.linalg  # noqa: F401 - its threads can be limited only once it is loaded
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def check(problem: Problem, method: Method) -> None:
    """Refuse, before anything is written, a method whose assumptions the model does not meet."""
    if method.is_on_noise:
        _check_on_noise(problem, method)
    else:
        problem.check(method)


def _check_on_noise(problem: Problem, method: Method) -> None:
    if method.name == "strata" and (reason := obstacle(problem)):
        raise InputError(f'this job cannot be split into strata, as {reason}. Use name = "auto".')
    if method.name in LEVELLED and method.guide in (None, "learn"):
        return
    guide = read_guide(Path(str(method.guide))) if method.guide != "learn" else None
    if not (guide and isinstance(guide, LEVELLED.get(method.name, ON_NOISE))):
        raise InputError(
            "method.guide is not one for this method. Copy guide.h5 and the [method] table from "
            'one and the same run, or use name = "auto".'
        )
    check_guide(method, guide)


def make_plan(pilot: Pilot, asked: Method, budget: Budget) -> Plan:
    """`budget` is what the whole run may still take."""
    base = without_effort(asked)
    if asked.name == "auto":  # a share of time has been restated; see job/long_run.py
        base = replace(base, steady_state=False, warmup=None)
    # Threads would change the rounding, and so the run.
    with one_thread(), pilot.meter.within(budget.share(_PILOTS)):
        if asked.name == "auto":
            plan = choose(pilot, asked, base, budget.share(1 - _PILOTS))
        else:
            plan = _by_hand(pilot, asked, base, budget.share(1 - _PILOTS))
    subject, names = pilot.problem.subject, breakdown.names_of(pilot.problem)
    warnings = [*subject.notes, *plan.warnings]
    counts = plan.method.name == "strata" and local_in(pilot.problem).counts_milestones
    if plan.method.is_on_noise and not counts and names.pop("milestones", None):
        warnings.append(_NO_MILESTONES)
    return replace(plan, steps=pilot.steps, routes=names, warnings=warnings)


def _by_hand(pilot: Pilot, asked: Method, base: Method, budget: Budget) -> Plan:
    try:
        if base.name == "strata" and base.guide in (None, "learn"):
            if found := decomposed(pilot, asked, base, budget):
                return found.plan
            plain = Method(name="mc", particles=base.particles)
            return Plan(plain, warnings=[_NO_ROUTE])
        plan = _on_noise(pilot, base) if base.is_on_noise else _fill(pilot, base)
    except Exhausted as error:
        plain = Method(name="mc", particles=base.particles, marginalise=base.marginalise)
        plan = Plan(plain, warnings=[_STARVED.format(key=error)])
    if not asked.confirm:
        return plan
    opinion, warnings = second_opinion(pilot, asked, plan.method)
    return replace(plan, opinion=opinion, warnings=plan.warnings + warnings)


def _on_noise(pilot: Pilot, method: Method) -> Plan:
    if method.guide not in (None, "learn"):
        return Plan(replace(method, guide=GUIDE), read_guide(Path(str(method.guide))))
    searched = Searched.of(pilot, _NAMED_EFFORT)
    if not (searched.found and (sample := searched.sample)):
        plain = Method(name="mc", particles=method.particles, marginalise=method.marginalise)
        return Plan(plain, warnings=[_NO_ROUTE])
    entry = SampledEntry(Sampled("subset simulation", method, sample=sample))
    entry.run(pilot, 0)
    entry.grow(pilot, _SHARES_FAMILIES / max(entry.families, 1))
    usual = max(
        round(_REPLICATE_FAMILIES * entry.particles / max(entry.families, 1)), entry.smallest
    )
    size = max(method.particles or usual, len(sample.design.strata))
    warnings = [_CUT_SHORT] * (searched.found.bound == math.inf)
    return Plan(
        replace(method, guide=GUIDE, particles=size), entry.proposal.guide, warnings=warnings
    )


def _as_ips(method: Method) -> Method:
    """The same law, under the splitting that pilots use."""
    cleared = dict.fromkeys(("copies", "groups", "quotas", "guide", "levels"))
    splitting = "systematic-mode" if method.is_per_mode else "fas"
    return replace(method, name="ips", splitting=splitting, control=(), **cleared)  # type: ignore[arg-type]


def _fill(pilot: Pilot, method: Method) -> Plan:
    guide, warnings, problem = None, [], pilot.problem
    if method.redundancy is not None and "a1" not in method.redundancy:
        pilot.announce("fitting a1 and a2 by cross-entropy")
        method = replace(method, redundancy=cross_entropy.fitted_family(pilot, _as_ips(method)))
    elif method.name == "is" and not method.is_tilted:
        pilot.announce("fitting a change of law by cross-entropy")
        start = exploration.explore(pilot, _as_ips(method))
        fitted = cross_entropy.fitted(pilot, start, fit_each).method
        method = replace(fitted, name="is", splitting=None, levels=None, particles=method.particles)
    if method.guide:
        guide = _guide(pilot, method)
        own = guide.levels if isinstance(guide, Guide) and method.name == "ips" else None
        levels = method.levels or own
        method = replace(method, guide=GUIDE, levels=levels)
    elif method.name in ("ips", "fixed-splitting", "restart") and method.levels is None:
        pilot.announce("finding levels")
        trial = pilot.adaptive_splitting(_as_ips(method))
        for growth in (4, 16):
            trial = (
                trial if trial.reached else pilot.adaptive_splitting(_as_ips(method), growth=growth)
            )
        warnings += [] if trial.reached else [_STALLED]
        method = replace(method, levels=trial.method.levels)
    if method.name in ("fixed-splitting", "restart") and method.copies is None and method.levels:
        pilot.announce("finding the copies per level")
        method = replace(method, copies=_copies(pilot, method))
    if not problem.equations:
        return Plan(method, guide, warnings=warnings)
    unraised = tilts.unraised_switches(problem.system, method, problem.horizon)
    return Plan(method, guide, warnings=warnings, unraised=unraised)


def _guide(pilot: Pilot, method: Method) -> AnyGuide:
    if method.guide != "learn":
        return read_guide(Path(str(method.guide)))
    pilot.announce("learning a guide")
    moves = Moves()
    exploration.explore(pilot, _as_ips(method), moves)
    guide = reduced.learn(pilot.problem, moves)
    if guide is None:
        raise InputError(
            'method.guide = "learn" found no way from the start to the target. Give a score that '
            'rises steadily toward the target, or use name = "auto".'
        )
    return guide


def _copies(pilot: Pilot, method: Method) -> tuple[int, ...]:
    """Whole numbers that keep the expected population near its size after the first split."""
    assert method.levels
    levels = pilot.problem.thresholds(method)
    trial = pilot.run(replace(_as_ips(method), levels=levels, particles=4 * pilot.particles))
    tallies = [population.tally for population in trial.populations[1:]]
    shares = [tally.survivors[0] / max(tally.started[0], 1) for tally in tallies]
    typical = np.median([share for share in shares if share] or [0.2])
    copies, size = [], 1.0
    for share in shares[:-1]:
        size *= share or typical
        copies.append(min(max(math.floor(1 / size + 0.5), 1), _MOST_COPIES))
        size *= copies[-1]
    return (*copies, *[1] * (len(method.levels) - len(copies)))
