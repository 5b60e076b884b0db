"""Find the cheapest method that leaves little of the risk, and a second opinion on it, by racing
the candidates (Maron and Moore 1994).

A method that misses a route looks precise, and nothing in its own sample shows the loss. So each is
held against the hits of an independent search (remainder.py), and pays for the paths that it needs
to sample those too. Every method here is unbiased, so by Markov's inequality an estimate is seldom
far too high: of two that differ, the lower one is dropped. Candidates are asked in turn until one
is cheap.
"""

import contextlib
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from rare_hpc.engine.team import Exhausted
from rare_hpc.errors import SimulationError
from rare_hpc.methods import settings
from rare_hpc.methods.auto.candidates import subset
from rare_hpc.methods.auto.entry import (
    COSTLY,
    GROWTH,
    LEAST_GROWTH,
    SETTLED,
    Entry,
    Sampled,
    SampledEntry,
)
from rare_hpc.methods.auto.trials import attempt, entries_in_turn, entries_of, first_look
from rare_hpc.methods.pilots.agreement import BELIEVABLE, second_error
from rare_hpc.methods.pilots.context import EQUATIONS, NOISE, Candidate, Context, Proposal
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.remainder import FAMILIES, SEARCH, Remainder, of_every_route, weighed
from rare_hpc.methods.pilots.search.searched import sample_allowance

_COSTLY_MODEL = 100  # times the first trial's cost, which a candidate may spend if that is more
_CREDIBLE = 10.0  # families; with fewer, a high estimate may be one heavy weight
_HEAVY_TAIL = 10.0  # times the variance that it shows, which a heavy-tailed method is taken to have
_SERVING = 2.0  # times a sample's allowance: the most that a run may cost for its further results
_LARGEST_BEYOND = 0.06  # of the risk; if the search gave up more, no sample can confirm
_UNCHECKED = 800.0  # families, where nothing but its own sample can show a heavy tail
_MORE_FAMILIES, _MOST_FAMILIES = 1.6, 200.0  # of the sample: a step, and where it ends
_LOOK, _MOST_LOOKS = 2.0, 16.0  # times a sample that seems too low: a step, and where it ends
_PATIENCE = 8.0  # a sample is not given up before it has cost its allowance divided by this
_HOPELESS = 2e7  # an entry that has cost this for each family will not become believable


@dataclass
class Race:
    context: Context
    candidates: Sequence[Candidate]
    precision: float
    one_level: bool = False  # a method without levels is wanted
    alone: bool = False  # one method is wanted, with no second opinion and no remainder
    but: str | None = None  # the label of a method that may give evidence, but not be chosen
    entries: list[Entry] = field(default_factory=list)
    _remainders: dict[Entry, Remainder] = field(default_factory=dict)

    @property
    def pilot(self) -> Pilot:
        return self.context.pilot

    def run(self) -> None:
        began = self.pilot.cost
        early = [
            x for x in self.candidates if x.finder in (None, EQUATIONS) or x.is_needed(self.context)
        ]
        later = [x for x in self.candidates if x not in early]

        def is_settled() -> bool:
            return self._settle(max(settings.CHEAP_RUN, self.pilot.cost - began))

        with contextlib.suppress(Exhausted):
            for candidates in (early, later):
                with contextlib.closing(self._found(candidates)) as found:
                    for entry in found:
                        self.entries.append(entry)
                        may_end = candidates is later or entry.proposal.sees_all
                        if may_end and is_settled():
                            return
                if is_settled():
                    return
            if sampled := self._subset:
                self._grow_until(
                    sampled, partial(sampled.lack, FAMILIES), sample_allowance(self.pilot)
                )
            self._grow_those_with_few_hits()
            self._settle(math.inf)

    def is_solved(self) -> bool:
        """Whether a candidate has a solution over all states, which leaves nothing to race for."""
        with contextlib.suppress(Exhausted):
            self.entries += self._found(self.candidates)
            return bool(self.entries and self.entries[0].families) and self._settle(
                settings.CONFIRMATION
            )
        return False

    def is_common(self) -> bool:
        """Whether plain Monte Carlo has hits at a first look."""
        entry = Entry(Proposal("Monte Carlo", replace(self.context.base, name="mc")))
        with attempt(self.pilot, settings.CANDIDATE, extreme=False):
            entry.run(self.pilot, self.pilot.particles)
        return entry.families >= _CREDIBLE

    # ---- who stands where

    def is_sound(self, entry: Entry) -> bool:
        credible = (x for x in self.entries if x.families >= _CREDIBLE or x.repeated)
        return entry.families > 0 and not any(map(entry.is_below, credible))

    @property
    def best(self) -> Entry | None:
        found = [x for x in self.entries if x.families and x not in self._sampled_entries[1:]]
        found = [x for x in found if x.proposal.label != self.but]

        def rank(x: Entry) -> tuple[bool, bool, float]:
            serves = self._serves(x) and self.price(x) < _SERVING * sample_allowance(self.pilot)
            return not self.is_sound(x), not serves, self.price(x)

        return min(found, key=rank, default=None)

    @property
    def second(self) -> Entry | None:
        """The most telling other method that agrees with the best; failing that, any other."""
        best = self.best
        label = best and best.proposal.label
        others = [x for x in self.entries if x.families and x.proposal.label != label]

        def rank(x: Entry) -> tuple[bool, bool, bool, float]:
            believable = x.families >= BELIEVABLE
            return (
                not self.is_sound(x),
                not believable,
                x is not self._subset,
                x.variance_times_cost,
            )

        return min(others, key=rank, default=None)

    @property
    def remainder(self) -> Remainder | None:
        """Of the best; None if the rest of the risk could not be searched."""
        remainder, sampled = (
            self._remainders.get(best) if (best := self.best) else None,
            self._subset,
        )
        is_searched = remainder and remainder.method == SEARCH
        return None if is_searched and not (sampled and self.is_sound(sampled)) else remainder

    @property
    def is_seconded(self) -> bool:
        """Whether the totals of the best and the search's sample agree closely."""
        best, sampled = self.best, self._subset
        close = sampled and sampled.shortfall(second_error(self.precision)) <= 1
        return bool(best and sampled and close and self.is_sound(best) and self.is_sound(sampled))

    @property
    def unreached(self) -> float:
        """A bound on the risk where no method has a hit."""
        found = "searched" in vars(self.context) and self.context.searched.found
        return found.bound if found else math.inf

    @property
    def _subset(self) -> SampledEntry | None:
        return next(iter(self._sampled_entries), None)

    def _serves(self, entry: Entry) -> bool:
        """The methods on the noise count no milestones, and give a perturbed model other paths."""
        problem = self.pilot.problem
        wants_more = problem.is_paired or bool(problem.fleets and problem.fleets.milestones)
        if self.one_level and entry.proposal.has_levels:
            return False
        return not (wants_more and entry.proposal.method.is_on_noise)

    def price(self, entry: Entry) -> float:
        """Of a run to the precision, with what it takes to confirm it."""
        hidden = (_HEAVY_TAIL if entry.is_heavy_tailed else 1.0) * entry.proposal.caution
        price, remainder = (
            entry.variance_times_cost * hidden * (2 / self.precision) ** 2,
            self._remainders.get(entry),
        )
        if not remainder:
            return price
        if remainder.paths < math.inf:
            paths = max(remainder.paths, remainder.variance * (2 / self.precision) ** 2)
            return max(price, paths * entry.cost / entry.particles)
        totals = self._subset.cost_to(second_error(self.precision)) if self._subset else 0.0
        return price + min(totals, sample_allowance(self.pilot))

    @property
    def _allowance(self) -> float:
        first = next((x.cost / x.particles for x in self.entries if x.particles), 0.0)
        return max(settings.CANDIDATE, _COSTLY_MODEL * first * self.pilot.particles)

    # ---- gathering evidence

    def _found(self, candidates: Sequence[Candidate]) -> Generator[Entry, None, None]:
        waiting = list(candidates)
        while waiting and not self.entries:  # the first entry tells what the others may cost
            yield from entries_of(self.context, waiting.pop(0), self._allowance)
        yield from entries_in_turn(self.context, waiting, self._allowance)

    def _grow(self, entry: Entry, factor: float = math.inf) -> None:
        try:
            entry.grow(self.pilot, factor)
        except SimulationError:
            if not entry.extreme:
                raise
            self.entries.remove(entry)
            entry.cost = math.inf  # which ends the caller's loop

    def _grow_until(self, entry: Entry, shortfall: Callable[[], float], allowance: float) -> None:
        """As far as the allowance goes; no further once it could not make the entry believable."""
        while (factor := shortfall()) > 1 and entry.cost * LEAST_GROWTH < allowance:
            if entry.cost * min(BELIEVABLE * entry.error**2, _PATIENCE) > allowance:
                return
            self._grow(entry, min(1.05 * factor, allowance / entry.cost))

    def _grow_those_with_few_hits(self) -> None:
        """A method with few hits or none may yet be the best, or show a route."""
        if any(x.families >= BELIEVABLE for x in self.entries):
            return
        for entry in [x for x in self.entries if x.particles]:
            most = _HOPELESS * self._allowance / settings.CANDIDATE
            while entry.families < _CREDIBLE and entry.cost < most * max(entry.families, 1):
                self._grow(entry)

    def _repeat_high_outliers(self) -> None:
        """One heavy weight must not overrule a sound method, but a lone sign of a missed route
        must not be ignored either. So the trial is repeated, which an outlier does not survive."""
        for entry in [x for x in self.entries if x is not self._subset]:
            best = self.best
            if best and best.is_below(entry) and entry.families < _CREDIBLE and not entry.repeated:
                self.entries.remove(entry)
                again = entry.afresh()
                if first_look(self.pilot, again, self._allowance, 3 * entry.particles):
                    self.entries.append(again)

    def _settle(self, cost_limit: float) -> bool:
        """Whether the best costs no more than this, and is checked as far as it can be."""
        checked: set[Entry] = set()
        while True:
            self._repeat_high_outliers()
            if not (best := self.best) or self.price(best) > cost_limit:
                return False
            if cost_limit < math.inf and not self._serves(best):
                return False
            if best in checked:
                second = self.second
                seconded = best.proposal.solution or (second and second.families >= BELIEVABLE)
                return self.is_sound(best) and bool(self.alone or (self.remainder and seconded))
            if self.one_level and best.proposal.has_levels:
                return False  # the blocks will be given up
            checked.add(best)
            self._measure(best)
            if not self.alone and best in self.entries:
                self._check(best, cost_limit)

    def _measure(self, entry: Entry) -> None:
        """The run is sized by its variance. Costly evidence is left to the run itself."""
        limit = self.pilot.cost + self._allowance
        wanted = _UNCHECKED if self.alone else SETTLED
        while entry.families < (wanted if entry.cost < settings.CHEAP_RUN / GROWTH else SETTLED):
            if entry is self._subset:
                return
            costly = entry.cost > COSTLY and entry.families >= BELIEVABLE
            if costly or self.pilot.cost + (GROWTH - 1) * entry.cost >= limit:
                return
            self._grow(entry, 1.1 * wanted / entry.families)

    def _check(self, entry: Entry, cost_limit: float) -> None:
        proposal, allowance = entry.proposal, sample_allowance(self.pilot)
        if solution := proposal.solution:
            self._remainders[entry] = of_every_route(
                solution.method, solution.heaviest, solution.rounding
            )
            return
        if not self._subset:
            self.entries += entries_of(self.context, subset.CANDIDATE, self._allowance)
        if proposal.method.name == "mc":
            remainder = of_every_route("plain Monte Carlo", 1 / entry.estimate)
            self._remainders[entry] = remainder
        if sampled := self._subset:
            self._grow_until(sampled, partial(sampled.lack, FAMILIES), allowance)
            self._look_again(sampled, entry, allowance)
            if entry not in self._remainders or cost_limit == math.inf:
                self._remainder(entry, sampled, allowance, cost_limit)
        if entry is self.best and (cost_limit == math.inf or entry is sampled):
            self._find_second(entry, allowance)

    def _look_again(self, sampled: SampledEntry, best: Entry, allowance: float) -> None:
        """A small sample through many levels is often too low, and understates its error. More
        chains cure that, but not a route that the search has missed."""
        allowance = min(allowance, _MOST_LOOKS * sampled.cost)
        self._grow_until(sampled, lambda: _LOOK * sampled.is_below(best, _LOOK), allowance)

    def _remainder(
        self, entry: Entry, sampled: SampledEntry, allowance: float, cost_limit: float
    ) -> None:
        found, sample = self.context.searched.found, sampled.sample
        assert found
        if sample.hit_families < BELIEVABLE or found.bound == math.inf or entry.proposal.sees_all:
            return
        paths = 0.0 if entry is sampled else math.inf
        self._remainders[entry] = Remainder(SEARCH, paths, beyond=found.bound)
        # More families allow some hits to be left, and so a smaller run.
        while paths and (hits := weighed(self.pilot, entry.proposal, sample)):
            families, prices = sample.hit_families, []
            for factor in (_MORE_FAMILIES, 1.0):
                self._remainders[entry] = hits.remainder(
                    factor * families, found.bound, sample.estimate
                )
                prices.append(self.price(entry))
            gain, more = prices[1] - prices[0], (_MORE_FAMILIES - 1) * sampled.cost
            is_loose = not self._remainders[entry].is_small(sample.estimate)
            is_loose &= found.bound < _LARGEST_BEYOND * sample.estimate
            if not (gain > more or is_loose) or prices[0] > min(self.price(sampled), cost_limit):
                return
            self._grow_until(sampled, partial(sampled.lack, _MORE_FAMILIES * families), allowance)
            if sample.hit_families <= families or families > _MOST_FAMILIES:
                return
        error = second_error(self.precision)
        is_wanted = paths and entry is self.best and self.price(entry) <= cost_limit
        if is_wanted and sampled.cost_to(error) < allowance:
            self._grow_until(sampled, partial(sampled.shortfall, error), 2 * allowance)

    def _find_second(self, best: Entry, allowance: float) -> None:
        if (second := self.second) and second.families >= BELIEVABLE and self.is_sound(second):
            return
        if isinstance(best, SampledEntry) and len(self._sampled_entries) == 1:
            proposal = Sampled("tempering", best.proposal.method, sample=best.sample.tempered())
            if first_look(self.pilot, second := SampledEntry(proposal, NOISE), allowance):
                self.entries.append(second)
        if second:
            allowance = max(allowance, self.price(best)) / 2
            self._grow_until(second, partial(second.lack, 1.1 * BELIEVABLE), allowance)

    @property
    def _sampled_entries(self) -> list[SampledEntry]:
        return [x for x in self.entries if isinstance(x, SampledEntry)]
