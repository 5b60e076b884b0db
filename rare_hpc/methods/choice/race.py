"""Find two methods that agree, and that found their routes in different ways.

A method that misses a route looks precise, and nothing in its own sample shows the loss. But every
method here is unbiased, so by Markov's inequality an estimate is seldom far too high: of two that
differ, the lower one is dropped. Candidates are asked in turn until a pair agrees at a small cost.
If none does, a law is learned from the paths of those that differ, and then all are asked again
with larger pilots.
"""

import contextlib
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace

from rare_hpc.engine.team import Exhausted
from rare_hpc.errors import SimulationError
from rare_hpc.methods.choice.agreement import second_error
from rare_hpc.methods.choice.entry import DEAR, GROWTH, TRUSTED, Entry
from rare_hpc.methods.choice.scouts import attempt, entries_of, first_look, scouted
from rare_hpc.methods.feedback.lessons import Learner, can_learn, proposal_of
from rare_hpc.methods.pilot import Pilot
from rare_hpc.methods.scene import Candidate, Scene

# Costs are nanoseconds by a fixed rule, so that the choice does not depend on a clock.
_CHEAP = 1.5e9  # a pair that finishes for less, or for what is spent, is not worth improving on
_CANDIDATE, _SECOND_OPINION = 1e10, 2e10  # the least that each may cost
_BLACK_BOX = 0.05  # of those: a simulator's steps are often far dearer than the rule says
_DEAR_MODEL = 100  # times the first trial's cost, which a candidate may spend if that is more
_WITNESS = 10.0  # families; with fewer, a high estimate may be one lucky path
_RELAPSE = 10.0  # times the variance that it shows, which a heavy-tailed method is taken to have
_LOOKS = 2.0  # times a trial's cost; a doubt that outlasts this outlasted far more on real traffic
_EFFORTS = (1, 4)  # times the pilot particles
_LESSON_FAMILIES = 300.0  # that a teacher should give
_DEAR_SHARE = 0.25  # of an allowance: a run this dear is worth a lesson, and a lesson may cost it


@dataclass
class Race:
    scene: Scene
    candidates: Sequence[Candidate]
    precision: float
    one_level: bool = False  # methods with levels may testify and teach, but not be chosen
    alone: bool = False  # one method is wanted, as the second opinion on another
    entries: list[Entry] = field(default_factory=list)
    _taught: list[Entry] = field(default_factory=list)
    _began: float = 0.0  # the pilot's cost when the race began

    @property
    def pilot(self) -> Pilot:
        return self.scene.pilot

    def run(self) -> None:
        self._began = self.pilot.cost
        with contextlib.suppress(Exhausted):
            if not self._find_pair():
                self._measure_best()
            self._question_rivals()

    def _find_pair(self) -> bool:
        pilot, particles = self.pilot, self.pilot.particles
        try:
            for effort in _EFFORTS:
                pilot.particles, self.scene = effort * particles, replace(self.scene)
                if self._ask_all() or self._go_on():
                    return True
                if not self.is_disputed:
                    break
        finally:
            pilot.particles = particles
        return False

    # ---- who stands where

    def _is_sound(self, entry: Entry) -> bool:
        witnesses = (x for x in self.entries if x.families >= _WITNESS or x.repeated)
        return entry.families > 0 and not any(map(entry.is_below, witnesses))

    def _eligible(self) -> list[Entry]:
        return [x for x in self.entries if not (self.one_level and x.proposal.method.levels)]

    @property
    def best(self) -> Entry | None:
        found = [x for x in self._eligible() if x.families]
        return min(found, key=lambda x: (not self._is_sound(x), self._price(x)), default=None)

    @property
    def is_disputed(self) -> bool:
        """Whether a believable estimate is clearly below another."""
        return any(x.families >= TRUSTED and not self._is_sound(x) for x in self.entries)

    @property
    def is_outbid(self) -> bool:
        """Whether only a method that cannot be chosen found the highest estimate."""
        hit = any(x.families for x in self.entries)
        return hit and not (self.best and self._is_sound(self.best))

    @property
    def second(self) -> Entry | None:
        """The cheapest that agrees with the best; failing that, the one that differs."""
        best = self.best
        others = [x for x in self._eligible() if best and x.families and self._are_apart(best, x)]
        return min(others, key=lambda x: (not self._is_sound(x), x.merit), default=None)

    @property
    def doubt(self) -> tuple[Entry, int] | None:
        """An entry and the group of its rival route, of which the best shows no sign."""
        best = self.best
        if not (best and best.finders):
            return None  # one that looks for no route can miss none
        for entry in self.entries:
            if (rival := entry.rival) and (
                entry is best or best.estimate < 2 * rival.rest * entry.estimate
            ):
                return entry, rival.group
        return None

    def _are_apart(self, a: Entry, b: Entry) -> bool:
        if a in self._taught or b in self._taught:
            # It holds the routes of both sides of a dispute, so it may be checked by either.
            return a.finders != b.finders
        return not a.finders & b.finders

    def _price(self, entry: Entry) -> float:
        """A second opinion may be a few percent low; the estimate may not."""
        hidden = _RELAPSE if entry.relapsed else 1.0
        return entry.merit * hidden * (1.0 if self.alone else entry.proposal.caution)

    def _main_cost(self, entry: Entry) -> float:
        return 0.0 if self.alone else entry.merit * (2 / self.precision) ** 2

    def _allowance(self, least: float) -> float:
        first = next((x.cost * self.pilot.particles / x.particles for x in self.entries), 0.0)
        scale = _BLACK_BOX if self.pilot.problem.is_black_box else 1.0
        return least * max(scale, _DEAR_MODEL * first / _CANDIDATE)

    # ---- gathering evidence

    def _found(self) -> Generator[Entry, None, None]:
        waiting = list(self.candidates)
        while waiting and not self.entries:  # the first entry tells what the others may cost
            yield from entries_of(self.scene, waiting.pop(0), self._allowance(_CANDIDATE))
        yield from scouted(self.scene, waiting, self._allowance(_CANDIDATE))

    def _ask_all(self) -> bool:
        """A pair may cost what the asking has, less what earlier pairs took of that."""
        settling = 0.0
        with contextlib.closing(self._found()) as found:
            for entry in found:
                self.entries.append(entry)
                before = self.pilot.cost
                asking = before - self._began - settling
                if self._settle(max(_CHEAP, asking - settling), thrifty=True):
                    return True
                settling += self.pilot.cost - before
        return False

    def _enter(self, entry: Entry, particles: float = 0.0) -> None:
        if first_look(self.pilot, entry, self._allowance(_CANDIDATE), particles):
            self.entries.append(entry)

    def _grow(self, entry: Entry, factor: float = math.inf) -> None:
        try:
            entry.grow(self.pilot, factor)
        except SimulationError:
            if not entry.extreme:
                raise
            self.entries.remove(entry)
            entry.cost = math.inf  # which ends the caller's loop

    def _question_luck(self) -> None:
        """One lucky path must not overrule a sound method, but a lone sign of a missed route must
        not be ignored either. Luck does not repeat."""
        for entry in list(self.entries):
            best = self.best
            if best and best.is_below(entry) and entry.families < _WITNESS and not entry.repeated:
                self.entries.remove(entry)
                self._enter(entry.afresh(), 3 * entry.particles)

    def _question_rivals(self) -> None:
        began = self.pilot.cost
        while doubt := self.doubt:
            entry, group = doubt
            left = max(_CANDIDATE, _LOOKS * entry.cost) - (self.pilot.cost - began)
            if not entry.look_closer(self.pilot, group, left):
                return

    def _waits_for_the_run(self, entry: Entry) -> bool:
        """Nothing could be learned from a dispute, so dear evidence is left to the run itself."""
        dear = entry.cost > DEAR and entry.families >= TRUSTED
        return dear and not self.alone and self.pilot.problem.has_fleets

    def _settle(self, allowance: float, thrifty: bool = False) -> bool:
        """Make the leading pair precise enough to tell, if that costs less than `allowance`."""
        error, limit = second_error(self.precision), self.pilot.cost + allowance
        while True:
            self._question_luck()
            best = self.best
            second = best if self.alone else self.second
            if not (best and second and self._is_sound(second) and self._is_sound(best)):
                return False
            if thrifty and best.relapsed:
                return False
            pair = list(
                dict.fromkeys([second] if self._waits_for_the_run(best) else [best, second])
            )
            ahead = sum(x.cost_to(error) for x in pair) + thrifty * self._main_cost(best)
            steps = sum(x.cost_to(error) * x.steps / x.cost for x in pair)
            if self.pilot.cost + ahead > limit or steps > self.pilot.meter.left.steps:
                return False
            rough = max(pair, key=lambda x: x.shortfall(error))
            if rough.shortfall(error) <= 1:
                return True
            self._grow(rough, 1.1 * rough.shortfall(error))

    def _go_on(self) -> bool:
        """Every candidate has been asked, and no pair was cheap."""
        allowance = self._allowance(_SECOND_OPINION)
        # One that has no hit after this cannot become precise within the allowance.
        hopeless = allowance * second_error(self.precision) ** 2
        for entry in list(self.entries):
            while entry.families < _WITNESS and entry.cost < hopeless * max(entry.families, 1):
                self._grow(entry)
        if not any(x.families for x in self.entries):
            return False
        self._measure_best()
        best = self.best
        if best and best.families >= _WITNESS:
            allowance = max(allowance, self._main_cost(best))
        if not self.is_outbid and self._settle(allowance):
            return True
        dear = not best or self._main_cost(best) > _DEAR_SHARE * allowance
        if self.is_disputed or self.is_outbid or dear:
            self._learn()
        return self._settle(allowance)

    def _measure_best(self) -> None:
        """The run is sized by its variance."""
        limit = self.pilot.cost + self._allowance(_CANDIDATE)
        while (best := self.best) and best.families < 2 * TRUSTED:
            beyond = self.pilot.cost + (GROWTH - 1) * best.cost >= limit
            if beyond or self._waits_for_the_run(best):
                return
            self._grow(best)

    def _learn(self) -> None:
        """Fit one law to the hits of the most telling method of each finder."""
        if not can_learn(self.scene):
            return
        teachers: dict[frozenset[str], Entry] = {}
        for entry in sorted(self.entries, key=lambda x: (not self._is_sound(x), x.merit)):
            if entry.families >= TRUSTED or self._is_sound(entry):
                teachers.setdefault(entry.finders, entry)
        labels = " and ".join(x.proposal.label for x in teachers.values())
        self.pilot.announce(f"learning from the paths of {labels}")
        learner, lessons, found = Learner(self.scene), [], None
        each = _DEAR_SHARE * self._allowance(_CANDIDATE)
        with attempt(self.pilot, self._allowance(_CANDIDATE), extreme=True):
            for x in teachers.values():
                size = x.particles * min(_LESSON_FAMILIES / x.families, max(each / x.cost, 1))
                if lesson := learner.of_method(x.proposal.method, x.proposal.guide, size):
                    lessons.append(lesson)
            found = learner.settled(lessons, final=True) if lessons else None
        if found:
            proposal = proposal_of("feedback learned from the others' hits", found[0])
            entry = Entry(proposal, frozenset().union(*teachers), extreme=True)
            if self.is_disputed and len(entry.finders) > 1:
                self._taught.append(entry)
            self._enter(entry)
