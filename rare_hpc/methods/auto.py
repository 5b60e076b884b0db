"""`auto`: build candidate methods from pilots, race them, and freeze the best.

Merit is relative variance times cost. A candidate that misses a route to the target looks good by
that measure, so one whose estimate is clearly below another's is not chosen.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from rare_hpc.job.method import DEFAULT_PRECISION, Method
from rare_hpc.language.calculus import is_zero
from rare_hpc.methods import cross_entropy, reduced
from rare_hpc.methods.guide import Guide
from rare_hpc.methods.moves import Moves
from rare_hpc.methods.pilot import Pilot, Trial
from rare_hpc.methods.plan import Plan
from rare_hpc.store.folder import GUIDE

_GUIDE_SPACING = 1.0  # between levels, in log u
_TRUSTED = 30.0  # effective families that make a trial's variance believable
_SETTLED = 200.0
_ROUNDS = 6
_MOST_VALUES = 2**25
_CHEAP = 2e8  # nanoseconds: a race of this cost is always affordable
_MOST_STEERED_OUTCOMES = 48  # beyond it, rates by the guide cost more than the step they steer
_REPLICATES = 100


@dataclass
class _Candidate:
    label: str
    method: Method
    guide: Guide | None = None
    trial: Trial | None = None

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


def explore(pilot: Pilot, method: Method) -> tuple[Trial, Guide | None]:
    """Climb with rare jumps made common, and learn a guide from everything that moved."""
    if pilot.problem.is_black_box:
        return pilot.climb(method), None
    moves = Moves()
    trial = pilot.climb(cross_entropy.exploring(pilot, method), moves.add)
    with pilot.team.stop.interruptible():
        return trial, reduced.learn(pilot.problem, moves)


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
    method = cross_entropy.fitted(pilot, start, cross_entropy.fit_constants).method
    alone = replace(method, name="is", splitting=None, levels=None)
    both = [_Candidate("fitted tilts and splitting", method)] if method.levels else []
    return [_Candidate("fitted tilts", alone), *both] if method.is_tilted else []


def _best(candidates: list[_Candidate]) -> _Candidate:
    sound = [c for c in candidates if not any(map(c.is_below, candidates))]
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
        share = 4 * best.trial.cost
        for candidate in candidates:
            assert candidate.trial
            hopeless = best.families >= _TRUSTED and candidate.merit > 30 * best.merit
            if (not hopeless or best.is_below(candidate)) and share > 1.5 * candidate.trial.cost:
                _try(pilot, candidate, candidate.trial.method.size * share / candidate.trial.cost)


def choose(pilot: Pilot, asked: Method, goal: float | None) -> Plan:
    problem, goal = pilot.problem, goal or DEFAULT_PRECISION
    base = replace(asked, name="ips", splitting="fas", particles=None)
    pilot.announce("exploring the model")
    start, guide = explore(pilot, base)
    candidates = _guided(pilot, base, guide) if guide else []
    for candidate in candidates[:2]:
        _try(pilot, candidate, pilot.particles * (2 if candidate.method.name == "is" else 1))

    # Where one noise drives one state, the guide sees everything; if it works, nothing beats it.
    sees_all = not problem.is_black_box and len(problem.system.variables) == 1
    sees_all = sees_all and len(problem.system.jumps) == 1 and not problem.system.draws
    if sees_all and candidates and _best(candidates[:2]).families >= _SETTLED:
        candidates = candidates[:2]
    else:
        if not start.reached and problem.is_black_box:
            start = pilot.climb(base, growth=8)
        candidates.append(_Candidate("splitting", start.method))
        if problem.subject.group_count != 1:
            by_mode = replace(start.method, splitting="rms-mode", initial="plain")
            candidates.append(_Candidate("splitting per mode", by_mode))
        if not problem.is_black_box:
            candidates += _fitted(pilot, start)
        if start.estimate > 1e-4:
            candidates.append(_Candidate("Monte Carlo", replace(asked, name="mc", particles=None)))
        for candidate in candidates:
            if candidate.trial is None:
                _try(pilot, candidate, pilot.particles * (1 if candidate.method.levels else 4))
        _race(pilot, candidates, goal)

    best = _best(candidates)
    method = replace(best.method, particles=asked.particles or _particles(pilot, best, goal))
    trials = [c.summary() | {"chosen": c is best} for c in candidates]
    return Plan(method, best.guide, trials=trials)


def _particles(pilot: Pilot, best: _Candidate, goal: float) -> int:
    """Enough for about 100 replicates, and for each to rest on several families."""
    assert best.trial
    if not best.families:
        return pilot.particles
    per_particle = best.trial.relative_variance * best.trial.method.size
    size = per_particle * max((2 / goal) ** 2 / _REPLICATES, 20 if best.method.levels else 10)
    size = min(max(size, 100), _MOST_VALUES // (2 * pilot.problem.width))
    return int(float(f"{size:.2g}"))
