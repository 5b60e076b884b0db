"""Ordinary paths of the whole fleet, as a check on the search of the members alone.

Where many agents hinder each other, a pair can come near by a route that needs more agents than an
encounter has, or so rugged a one that the members' search loses it. Thousands of paths under the
model's own law show that at the milestones. Subset simulation on the whole fleet then goes on from
the deepest of them, and what it finds beyond the known routes counts toward the remainder.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.noise.scenarios import Ran, ScenarioPaths, ScenarioRunner
from rare_hpc.kernel.noise.sources import Layout
from rare_hpc.kernel.noise.vectors import extended
from rare_hpc.methods import settings
from rare_hpc.methods.estimators.strata.building import local_in
from rare_hpc.methods.estimators.strata.stored import WHOLE, Stratum
from rare_hpc.methods.pilots.search.search import ROUGHNESS
from rare_hpc.methods.pilots.strata import reruns
from rare_hpc.methods.pilots.strata.level_searches import Effort, LevelSearch, LevelSearches
from rare_hpc.methods.pilots.strata.survey import Surveyed
from rare_hpc.particles import Array, Poll, Task, TaskOutput

# Within so many nanoseconds. A route with a tenth of the risk of recorded traffic would pass a
# milestone about once in these.
_PATHS, _COST = (50, 10_000), 7e9
_EFFORT = Effort(chains=32, draws=1, pass_share=0.1, by_kind=1.0)
_SEED, _PASSED = 1, 2  # columns of the census


@dataclass(frozen=True, eq=False)
class _Paths:
    """Nobody is a member, so one seed gives every agent's noise."""

    paths: ScenarioPaths
    pace: float
    width, lanes = p.STATE, 2

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return events

    def attach(self, model: object) -> "_Paths":
        return self

    def ran(self, runner: ScenarioRunner, seeds: Array) -> Ran:
        scenarios = np.full((len(seeds), at.SCENARIO_WIDTH), -1.0)
        scenarios[:, : at.FIRST_MEMBER] = 0.0
        return runner.ran(
            np.repeat(seeds[:, None], self.paths.layout.width, 1), scenarios, 0, WHOLE
        )

    def mutate(self, task: Task, poll: Poll) -> TaskOutput:
        runner = ScenarioRunner(self.paths, lambda _: poll(0.0), True, self.pace)
        ids, seeds = reruns.seeds_of(task)
        ends, census = self.ran(runner, seeds).ends, np.zeros((len(ids), p.CENSUS_WIDTH))
        census[:, p.ID], census[:, _SEED] = ids, seeds
        census[:, _PASSED] = ends[:, at.END_MILESTONES] * ~np.isnan(ends[:, at.END_PEAK])
        return TaskOutput(census=[census], steps=runner.steps + len(ids), events=runner.cost)


class Ordinary:
    def __init__(self, searches: LevelSearches, surveyed: Surveyed) -> None:
        self.searches, self.surveyed, self.pilot = searches, surveyed, searches.pilot
        self.local, paths = local_in(self.pilot.problem), searches.chains.compiled.paths
        self._paths = _Paths(replace(paths, layout=Layout(paths.layout.seeds, None)), searches.pace)
        self._census = self._run()

    def _run(self) -> Array:
        if not (self.searches.milestones and self.local.counts_milestones):
            return np.empty((0, p.CENSUS_WIDTH))
        count = np.clip(_COST * self.searches.pace / self.surveyed.whole_cost, *_PATHS)
        count *= self.pilot.particles / settings.PILOT_PARTICLES
        return reruns.census_of(self.pilot, self._paths, math.ceil(count))

    @property
    def count(self) -> int:
        return len(self._census)

    @property
    def passes(self) -> Array:
        """Of each milestone."""
        return (self._census[:, _PASSED, None] > np.arange(self.searches.milestones)).sum(axis=0)

    def _as_encounters(self, plain: Stratum, seeds: Array) -> Array:
        """The same paths, as the noise of whoever came nearest on each."""
        design, sampler = self.surveyed.design, self.searches.sampler(plain)
        runner = ScenarioRunner(self._paths.paths, lambda _: None, True, self._paths.pace)
        members, rows, numbers = design.encounters[plain.part].members, [], []
        for seed in seeds:
            if (met := sampler.encounter_in(self._paths.ran(runner, seed[None]))[0]) >= 0:
                own = np.append(seed, runner.agent_seeds[members[met]])
                rows.append(np.resize(own, design.layout.seeds))
                numbers.append(met)
        self.pilot.count(runner.cost, runner.steps)
        noise = np.reshape(rows, (-1, design.layout.seeds))
        noise = extended(noise, self._paths.paths.layout, design.layout)
        return sampler.with_encounters(noise, np.array(numbers, np.int64))

    def _search(self, part: int) -> LevelSearch | None:
        """From the deepest paths without a rare event, on which the members alone stay away."""
        searches, count = self.searches, len(self.surveyed.proposals[part])
        plain = replace(self.surveyed.plain(self.local, part), proposal=np.full(count, 1 / count))
        fewer = np.count_nonzero(self.passes > _EFFORT.chains)
        seeds = self._census[self._census[:, _PASSED] > fewer, _SEED]
        if not len(seeds) or not len(noise := self._as_encounters(plain, seeds)):
            return None
        whole = replace(plain, seats=WHOLE)
        alone, peaks = (searches.rerun(x, noise, searches.pace) for x in (plain, whole))
        # The nearness rises by 1 with each milestone.
        if not (is_new := np.isfinite(peaks) & (np.floor(alone) < np.floor(peaks))).any():
            return None
        level = float(np.floor(peaks[is_new].min()))
        return searches.resumed(whole, _EFFORT, level, peaks[is_new], noise[is_new], 1 / self.count)

    def _unseen(self, search: LevelSearch) -> float:
        """As much of its mass as the members alone do not even take past its first level."""
        finder, alone = search.finder, replace(search.stratum, seats=at.MOST_MEMBERS)
        peaks = self.searches.rerun(alone, finder.noise, self.searches.pace)
        return float(np.exp(finder.rows[:, p.LOG_WEIGHT]) @ ~(peaks >= finder.levels[0].threshold))

    def beyond(self, negligible: float) -> float:
        """A bound on the routes without a rare event of which the members give no sign."""
        found = [x for x in map(self._search, range(len(self.local.parts))) if x]
        self.searches.finish(found, lambda x: ROUGHNESS * x.mass <= negligible)
        return ROUGHNESS * sum(self._unseen(x) for x in found if not x.finder.is_flat)
