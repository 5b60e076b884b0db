"""Pilots that find the levels of several strata at once, with the members alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine.team import Exhausted
from rare_hpc.methods import settings
from rare_hpc.methods.estimators.strata.building import encounter_chains, local_in
from rare_hpc.methods.estimators.strata.chains import EncounterChains
from rare_hpc.methods.estimators.strata.scenarios import Sampler
from rare_hpc.methods.estimators.strata.stored import AT_ONCE, Decomposition, Stratum
from rare_hpc.methods.estimators.subset import runs, walk
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.search.level_finder import LevelFinder
from rare_hpc.methods.pilots.strata import reruns
from rare_hpc.methods.pilots.strata.reruns import Measure
from rare_hpc.particles import Array, Task

# Many short chains keep more encounters alive than a few long ones.
_MOVES, _PASSES = 12, 4  # of a chain at a level, at least; and its states that should pass
# A level is flat if no score has risen in paths of this cost, within these moves of each chain.
_FLAT_COST, _FLAT_MOVES = 1e9, (4 * _MOVES, 64 * _MOVES)
# Times the share of the states that pass a level: so many of the chains must have one. Chains that
# hardly move have no more than that share, and their estimate soon falls far too low.
_MIXING = 2.0
_ALLOWANCE = 6e11  # nanoseconds for all pilots together, for 1000 pilot particles


class Effort(NamedTuple):
    chains: int  # for 1000 pilot particles
    draws: int  # of each, at the first level
    pass_share: float
    by_kind: float  # see subset/move_laws.py


@dataclass(eq=False)
class LevelSearch:
    """One stratum's way up."""

    stratum: Stratum
    finder: LevelFinder
    chains: int
    prior: float  # the sum over its encounters of their chance
    # For each level that was passed: the weight of its survivors by their encounter, and of its
    # misses by the number of their milestones.
    visits: list[Array] = field(default_factory=list)
    milestones: list[Array] = field(default_factory=list)
    path_cost: float = 0.0

    @property
    def mass(self) -> float:
        """The chance of coming this far."""
        return self.finder.mass if self.finder.levels else self.prior

    @property
    def risk(self) -> float:
        return self.mass * self.finder.has_arrived

    @property
    def levelled(self) -> Stratum:
        return replace(self.stratum, levels=tuple(self.finder.levels))


class LevelSearches:
    def __init__(self, pilot: Pilot, design: Decomposition) -> None:
        self.pilot, self.limit = (
            pilot,
            pilot.cost + _ALLOWANCE * pilot.particles / settings.PILOT_PARTICLES,
        )
        self.chains = encounter_chains(pilot.problem, replace(design, tolerant=True), np.zeros(1))
        self.milestones = len(local_in(pilot.problem).model.milestones)
        self.pace = 1.0  # times the step
        self.faults, self._faulty = 0.0, list[tuple[EncounterChains, Task]]()

    def begun(self, stratum: Stratum, effort: Effort, band_chance: float = 1.0) -> LevelSearch:
        prior = float(stratum.chances.sum()) * np.count_nonzero(stratum.proposal) * band_chance
        finder = LevelFinder(0, prior, effort.draws, _FLAT_MOVES[0], pass_share=effort.pass_share)
        finder.least_moves, finder.passes, finder.by_kind = _MOVES, _PASSES, effort.by_kind
        chains = max(round(effort.chains * self.pilot.particles / settings.PILOT_PARTICLES), 8)
        finder.mixed_survivors = _MIXING * effort.pass_share * chains
        return LevelSearch(stratum, finder, chains, prior)

    def resumed(
        self,
        stratum: Stratum,
        effort: Effort,
        level: float,
        peaks: Array,
        noise: Array,
        each: float,
    ) -> LevelSearch:
        """From paths that were sampled otherwise. They have passed the level, and weigh `each`."""
        search, rows = self.begun(stratum, effort), np.zeros((len(peaks), self.chains.width))
        rows[:, p.SCORE], rows[:, p.LOG_WEIGHT], rows[:, p.PASSED] = peaks, math.log(each), 1
        search.finder.begin_at(replace(AT_ONCE[0], threshold=level), rows, noise)
        search.visits.append(np.zeros(len(stratum.proposal)))
        return search

    def sampler(self, stratum: Stratum) -> Sampler:
        return self.chains.evaluator().sampler(stratum)

    def rerun(
        self, stratum: Stratum, noise: Array, pace: float, measure: Measure = reruns.peaks
    ) -> Array:
        return reruns.measured(self.pilot, replace(self.chains, pace=pace), stratum, noise, measure)

    def finish(self, searches: list[LevelSearch], is_done: Callable[[LevelSearch], bool]) -> None:
        while going := [x for x in searches if x.finder.is_under_way and not is_done(x)]:
            self.advance(going, evenly=False)

    def advance(self, searches: list[LevelSearch], evenly: bool) -> None:
        """Try the next level of each; or of those that are at their first, if there are any.
        `evenly` keeps more encounters alive than their weights would."""
        if self.pilot.cost > self.limit:
            raise Exhausted("pilot_particles")
        searches = [x for x in searches if not x.finder.levels] or searches
        strata = (
            replace(x.stratum, levels=(*x.finder.levels[-1:], x.finder.next_level))
            for x in searches
        )
        design = replace(self.chains.design, strata=tuple(strata))
        edges = np.cumsum([0, *(x.chains for x in searches)])
        mutator = replace(
            self.chains,
            design=design,
            edges=edges,
            is_pilot=True,
            is_corrected=False,
            pace=self.pace,
        )
        survivors = [
            (self._spread(x) if evenly else x.finder.rows, x.finder.noise)
            for x in searches
            if x.visits
        ]
        task, before = mutator.pilot_task(self.pilot.key(), survivors), self.pilot.cost
        output = self.pilot.mutate(mutator, task)
        census = p.in_id_order(output.census, p.CENSUS_WIDTH)
        rows = p.in_id_order(output.survivors, mutator.width)
        noise = runs.noise_in((output.objects[int(k)] for k in rows[:, p.ID]), design.layout)
        misses = p.in_id_order(output.misses, p.MISS_WIDTH)
        for search, first, last in zip(searches, edges, edges[1:]):
            own = [(first <= x[:, p.ID]) & (x[:, p.ID] < last) for x in (census, rows, misses)]
            faults = np.isnan(census[own[0], walk.BEFORE]).mean() * search.mass
            if faults > self.faults:
                self.faults, self._faulty = faults, [(mutator, task)]
            search.path_cost = (self.pilot.cost - before) / len(census)
            self._learn(search, census[own[0]], rows[own[1]], misses[own[2]], noise[own[1]])

    def _learn(
        self, search: LevelSearch, census: Array, rows: Array, misses: Array, noise: Array
    ) -> None:
        finder, stratum = search.finder, search.stratum
        finder.most_moves = int(
            np.clip(_FLAT_COST / search.path_cost / search.chains, *_FLAT_MOVES)
        )
        finder.learn(census, rows, noise, search.chains)
        if len(finder.levels) > len(search.visits):
            passed, weights = misses[:, p.MISS_MILESTONES] - 1, np.exp(misses[:, p.MISS_LOG_WEIGHT])
            search.milestones.append(np.bincount(passed.astype(np.int64), weights, self.milestones))
            met, weights = self.sampler(stratum).of(noise).encounter, np.exp(rows[:, p.LOG_WEIGHT])
            search.visits.append(np.bincount(met, weights, len(stratum.proposal)))

    def _spread(self, search: LevelSearch) -> Array:
        """The survivors, with a guide that gives each encounter the root of its share, and then
        each combination."""
        rows = search.finder.rows.copy()
        scenarios = self.sampler(search.stratum).of(search.finder.noise)
        for label in (scenarios.encounter, scenarios.combination):
            logs = rows[:, p.LOG_WEIGHT] + rows[:, p.GUIDE]
            rows[:, p.GUIDE] -= np.log(np.bincount(label, np.exp(logs - logs.max()))[label]) / 2
        return rows

    def raise_faults(self) -> None:
        """Run the level with the likeliest faults again, so that they stop the run."""
        for mutator, task in self._faulty:
            strict = replace(mutator.design, tolerant=False)
            self.pilot.mutate(replace(mutator, design=strict, pace=1.0), task)


def relative_variance(stratum: Stratum) -> float:
    """Of one chain through all its levels, as a rule of thumb."""
    return sum(1.5 + 2 / (x.moves * x.chance) for x in stratum.levels) or math.inf
