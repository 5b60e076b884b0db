"""`auto`: build candidate methods from pilots, race them, and freeze the best.

Merit is relative variance times cost. A candidate that misses a route to the target looks good by
that measure, so one whose estimate is clearly below another's is not chosen.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from rare_hpc.job.method import DEFAULT_PRECISION, FEWEST_REPLICATES, Method
from rare_hpc.language.calculus import is_zero
from rare_hpc.methods import cross_entropy, reduced
from rare_hpc.methods.fits import fit_each
from rare_hpc.methods.guide import Guide
from rare_hpc.methods.moves import Moves
from rare_hpc.methods.pilot import Pilot, Trial
from rare_hpc.methods.plan import Plan, without_effort
from rare_hpc.store.folder import GUIDE

_GUIDE_SPACING = 1.0  # between levels, in log u
_TRUSTED = 30.0  # effective families that make a trial's variance believable
_SETTLED = 200.0
_WITNESS = 3.0  # with fewer, a high estimate may be one lucky path
_ROUNDS = 6
_MOST_VALUES = 2**25
_CHEAP = 2e8  # nanoseconds: a race of this cost is always affordable
_MOST_STEERED_OUTCOMES = 48  # beyond it, rates by the guide cost more than the step they steer
_REPLICATES = 100
_MOST_STRATA = 32
_OVERSHOOT = 2.0


@dataclass
class _Candidate:
    label: str
    method: Method
    guide: Guide | None = None
    trial: Trial | None = None
    repeated: bool = False  # its trial is a second opinion

    @property
    def estimate(self) -> float:
        return self.trial.estimate if self.trial else 0.0

    @property
    def families(self) -> float:
        return self.trial.families if self.trial and self.trial.reached else 0.0

    @property
    def error(self) -> float:
        """The standard error of the logarithm of the estimate."""
        return math.sqrt(self.trial.relative_variance) if self.trial else math.inf

    @property
    def merit(self) -> float:
        """Lower is better. Few families may hide a heavier tail, and are charged for it."""
        if not (self.trial and self.families):
            return math.inf
        return self.error**2 * self.trial.cost * (1 + _TRUSTED / self.families)

    def is_below(self, other: "_Candidate") -> bool:
        if not other.estimate > self.estimate > 0:
            return other.estimate > self.estimate
        return math.log(other.estimate / self.estimate) > 3.5 * math.hypot(self.error, other.error)

    def summary(self) -> dict[str, Any]:
        return {
            "method": self.label,
            "estimate": self.estimate,
            "relative_error": self.error if self.families else None,
            "families": self.families,
            "variance_times_cost": self.merit * 1e-9 if self.families else None,
        }


def guide_levels(guide: Guide) -> tuple[float, ...]:
    count = max(round(-guide.start / _GUIDE_SPACING), 1)
    return tuple(round(guide.start * (1 - k / count), 3) for k in range(1, count))


def explore(pilot: Pilot, method: Method, moves: Moves | None = None) -> Trial:
    """Climb with rare jumps made common, and with particles for every group."""
    if pilot.problem.subject.group_count != 1:
        method = replace(method, splitting="systematic-mode")
    if pilot.problem.is_black_box:
        trial = pilot.climb(method)
        return trial if trial.reached else pilot.climb(method, growth=8)
    return pilot.climb(cross_entropy.exploring(pilot, method), moves.add if moves else None)


def _guided(pilot: Pilot, base: Method, guide: Guide) -> list[_Candidate]:
    system = pilot.problem.system
    control: tuple[str, ...] = ()
    if not all(is_zero(loading) for (loading,) in system.loadings([system.score]).values()):
        control += ("drift",)
    choices = system.spontaneous or any(len(jump.branches) > 1 for jump in system.jumps)
    if choices and len(system.outcomes) - len(system.initial) <= _MOST_STEERED_OUTCOMES:
        control += ("rates",)
    split = replace(base, splitting="systematic", guide=GUIDE, levels=guide_levels(guide))
    candidates = [_Candidate("guided splitting", split, guide)]
    if control:
        alone = replace(base, name="is", splitting=None, guide=GUIDE, control=control)
        candidates.insert(0, _Candidate("guided control", alone, guide))
        both = replace(split, control=control)
        candidates.append(_Candidate("guided control and splitting", both, guide))
    return candidates


def _fitted(pilot: Pilot, start: Trial) -> list[_Candidate]:
    pilot.announce("fitting a change of law by cross-entropy")
    whole, pilot.budget = pilot.budget, pilot.cost + pilot.budget / 4
    method = cross_entropy.fitted(pilot, start, fit_each).method
    pilot.budget = whole
    if 1 < (pilot.problem.subject.group_count or math.inf) <= _MOST_STRATA:
        # One tilt aims at the main route. A share for every group keeps the others in the sample.
        method = replace(method, splitting="fas-mode", initial="per-mode")
    alone = replace(method, name="is", splitting=None, levels=None)
    both = [_Candidate("fitted tilts and splitting", method)] if method.levels else []
    return [_Candidate("fitted tilts", alone), *both] if method.is_tilted else []


def _best(candidates: list[_Candidate]) -> _Candidate:
    witnesses = [c for c in candidates if c.families >= _WITNESS or c.repeated]
    sound = [c for c in candidates if not any(map(c.is_below, witnesses))]
    return min(sound, key=lambda candidate: candidate.merit)


def _try(pilot: Pilot, candidate: _Candidate, particles: float) -> None:
    pilot.announce(f"trying {candidate.label}")
    size = int(min(max(particles, 100), _MOST_VALUES // pilot.problem.width))
    candidate.trial = pilot.run(replace(candidate.method, particles=size), candidate.guide)


def _race(pilot: Pilot, candidates: list[_Candidate], goal: float) -> None:
    """Give the hopeful candidates equal and growing shares, while that is small beside the run."""
    for _ in range(_ROUNDS):
        best = _best(candidates)
        assert best.trial
        final = best.merit * (2 / goal) ** 2
        if best.families >= _SETTLED and pilot.cost > min(final / 4, 10 * _CHEAP):
            return
        if best.families >= _TRUSTED and pilot.cost > max(final / 2, _CHEAP):
            return
        share = min(4 * best.trial.cost, (pilot.budget - pilot.cost) / len(candidates))
        for candidate in candidates:
            assert candidate.trial
            hopeless = best.families >= _TRUSTED / 3 and candidate.merit > 10 * best.merit
            hopeless |= best.families >= _TRUSTED / 10 and not candidate.families
            if (not hopeless or best.is_below(candidate)) and share > 1.5 * candidate.trial.cost:
                _try(pilot, candidate, candidate.trial.method.size * share / candidate.trial.cost)


def _challenge(pilot: Pilot, candidates: list[_Candidate], goal: float) -> None:
    """A tilt may aim at one route of several and look excellent. So the best method that leaves
    the law alone gets as much time as the run would take, to find more."""
    best = _best(candidates)
    rival = min((c for c in candidates if not c.method.is_tilted), key=lambda c: c.merit)
    assert rival.trial
    if best.method.is_tilted and 0 < rival.families < _SETTLED / 2:
        cost = min(max(best.merit * (2 / goal) ** 2, 3 * _CHEAP), pilot.budget / 2)
        growth = min(cost / rival.trial.cost, _SETTLED / rival.families)
        if growth > 1.5:
            _try(pilot, rival, rival.trial.method.size * growth)


def _second_opinions(pilot: Pilot, candidates: list[_Candidate]) -> None:
    """One lucky path must not overrule a sound method, but a lone sign of a missed route must not
    be ignored either. Luck does not repeat."""
    best = _best(candidates)
    for candidate in candidates:
        if candidate.trial and best.is_below(candidate):
            _try(pilot, candidate, 3 * candidate.trial.method.size)
            candidate.repeated = True


def _budget(pilot: Pilot, job: Method) -> float:
    """What all pilots may cost, once the exploration has shown how dear the model is."""
    by_steps = (job.max_steps or math.inf) * pilot.cost / max(pilot.steps, 1)
    by_time = (job.max_seconds or math.inf) * 1e9
    return min(max(100 * _CHEAP, 40 * pilot.cost), by_steps / 2, by_time / 2)


def choose(pilot: Pilot, job: Method) -> Plan:
    problem, goal, asked = pilot.problem, job.goal or DEFAULT_PRECISION, without_effort(job)
    base = replace(asked, name="ips", splitting="fas", particles=None)
    pilot.announce("exploring the model")
    moves = Moves()
    start = explore(pilot, base, moves)
    pilot.budget = _budget(pilot, job)
    with pilot.team.stop.interruptible():
        guide = reduced.learn(problem, moves)
    candidates = _guided(pilot, base, guide) if guide else []
    for candidate in candidates[:2]:
        _try(pilot, candidate, pilot.particles * (2 if candidate.method.name == "is" else 1))

    # Where one noise drives one state, the guide sees everything; if it works, nothing beats it.
    sees_all = not problem.is_black_box and len(problem.system.variables) == 1
    sees_all = sees_all and len(problem.system.jumps) == 1 and not problem.system.draws
    if sees_all and candidates and _best(candidates[:2]).families >= _SETTLED:
        candidates = candidates[:2]
    else:
        rule = "rms-mode" if start.method.is_per_mode else "fas"
        plain = replace(base, splitting=rule, levels=start.method.levels)
        candidates.append(_Candidate("splitting", plain))
        if start.method.is_tilted:
            candidates.append(_Candidate("splitting with rare jumps raised", start.method))
        if not problem.is_black_box:
            candidates += _fitted(pilot, start)
        if start.estimate > 1e-4:
            candidates.append(_Candidate("Monte Carlo", replace(asked, name="mc", particles=None)))
        for candidate in candidates:
            if candidate.trial is None:
                _try(pilot, candidate, pilot.particles * (1 if candidate.method.levels else 4))
        _race(pilot, candidates, goal)
        _challenge(pilot, candidates, goal)
        _second_opinions(pilot, candidates)

    best = _best(candidates)
    method = replace(best.method, particles=asked.particles or _particles(pilot, best, goal))
    trials = [c.summary() | {"chosen": c is best} for c in candidates]
    return Plan(method, best.guide, trials=trials, warnings=_step_warnings(pilot, best, goal))


def _step_warnings(pilot: Pilot, best: _Candidate, goal: float) -> list[str]:
    """A cheap look for a time step that is much too long. `step_check` is the thorough one."""
    problem = pilot.problem
    if problem.is_black_box or not (problem.dt and best.trial and best.families >= _TRUSTED):
        return []
    if best.trial.cost > 5 * _CHEAP:
        return []
    size, cost = best.trial.method.size, best.trial.cost
    best, fine = replace(best), replace(best)
    if cost < _CHEAP / 40:
        size = round(size * _CHEAP / 20 / cost)
        _try(pilot, best, size)
    with pilot.on(replace(problem, dt=problem.dt / 2)):
        _try(pilot, fine, size)
    change = fine.estimate / best.estimate - 1
    if not ((fine.is_below(best) or best.is_below(fine)) and abs(change) > goal / 2):
        return []
    return [
        f"a pilot at dt / 2 gave a change of {change:+.0%}, so the time step probably biases the "
        "estimate. Lower dt, or measure the bias with method.step_check = true."
    ]


def _particles(pilot: Pilot, best: _Candidate, goal: float) -> int:
    """Enough for about 100 replicates, and for each to rest on several families."""
    assert best.trial
    if not best.families:
        return pilot.particles
    per_particle = best.trial.relative_variance * best.trial.method.size
    size = per_particle * max((2 / goal) ** 2 / _REPLICATES, 4)
    # A heavy tail shows only in a large sample, so where it is cheap, spend as much as the pilots.
    each = best.trial.cost / best.trial.method.size
    ample = min(pilot.cost, 10 * _CHEAP) / each
    if pilot.problem.dt and not pilot.problem.is_black_box:
        # But an interval far tighter than asked would claim more than the user's dt was chosen for.
        ample = min(ample, per_particle * (_OVERSHOOT * 2 / goal) ** 2)
    size = min(max(size, ample / FEWEST_REPLICATES, 20), _MOST_VALUES // (2 * pilot.problem.width))
    return int(float(f"{size:.2g}"))
