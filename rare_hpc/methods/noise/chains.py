"""Subset simulation on the noise (Au and Beck 2001), as a mutator and a rule for the level loop.

A particle is a Markov chain that keeps the law of the noise, given that the peak score has passed
the last level. Its weight is multiplied by the share of its states that pass the next level, and
one of those, chosen at random, is its survivor. So every state counts, as in waste-free SMC (Dau
and Chopin 2022), and only one is stored. With levels and moves fixed beforehand, this is unbiased.

Under tempering no level is a hard limit: a state that lags behind pays a factor for each level, so
a route on which the score rises late is kept longer.

Each stratum is one band of one view, and has levels of its own. A hit belongs to the last view in
which it is a hit, among those that have a stratum for its band. So none is counted twice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine.loop import Recipe
from rare_hpc.engine.splitting import FixedEffort, Offspring, Survivors
from rare_hpc.kernel.noise import layout as at
from rare_hpc.kernel.noise.paths import PEAK, Paths, addresses_of
from rare_hpc.kernel.noise.vectors import Request
from rare_hpc.methods.noise import runs, views
from rare_hpc.methods.noise.bands import Bands
from rare_hpc.methods.noise.runs import Runners
from rare_hpc.methods.noise.stored import Design, Level, Stratum
from rare_hpc.methods.problem import Problem
from rare_hpc.particles import Array, Harvest, Poll, Task

# A pilot's census has a row for each state: ID, then these. A state that faulted has a NaN BEFORE.
AFTER, BEFORE, OPTION, SIZE = range(1, p.CENSUS_WIDTH)  # SIZE: a move's distance, a draw's weight
OWNED = p.CLOCK
_LAGGING = 0.3  # under tempering, the weight of the states one level behind, over those at it


@dataclass(frozen=True)
class ByStratum:
    """Each stratum is resampled to its own number of chains. A hit waits for the last level."""

    quotas: tuple[int, ...]

    def __call__(self, survivors: Survivors, key: Array, level: int) -> Offspring:
        hits = np.flatnonzero(survivors.passed == math.inf)
        parts = [Offspring(hits, np.ones_like(hits), survivors.log_weight[hits])]
        if len(going := np.flatnonzero(survivors.passed < math.inf)):
            rule = FixedEffort("systematic-mode", sum(self.quotas), quotas=self.quotas)
            found = rule(Survivors(*(column[going] for column in survivors)), key, level)
            parts.append(found._replace(parent=going[found.parent]))
        parent, size, log_weight = map(np.concatenate, zip(*parts))
        order = np.argsort(survivors.replicate[parent], kind="stable")
        return Offspring(parent[order], size[order], log_weight[order])


@dataclass(frozen=True, eq=False)
class Chains:
    """Until a particle hits, its GROUP is its stratum, its SCORE is its path's peak, and its object
    is its noise."""

    model: Paths
    views: Sequence[Paths]
    design: Design
    edges: Array  # of each stratum's particles at the first level
    tempered: bool = False
    is_pilot: bool = False
    keeps_all: bool = False  # a hit that a later view owns stays, with 0 in the column OWNED
    # A replay hands back rows alone, so the noise of traced levels is kept, by its digest.
    _traced: dict[int, dict[float, bytes]] = field(default_factory=dict, repr=False)
    lanes = runs.LANES

    @property
    def width(self) -> int:
        return self.model.width

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return events

    def attach(self, model: Any) -> Chains:
        views = [view.attach(model) for view in self.views]
        return replace(self, model=self.model.attach(model), views=views)

    def recipe(self, key: Array) -> Recipe:
        levels = tuple(map(float, range(1, self.design.levels)))
        rule = ByStratum(tuple(np.diff(self.edges).tolist()))
        return Recipe(self, key, int(self.edges[-1]), levels, rule)

    def mutate(self, task: Task, poll: Poll) -> Harvest:
        layout = self.design.layout
        work = _Work(self, task, Runners(layout, lambda _: poll(0.0), self.design.tolerant))
        every = p.singly(task.broods, 0, int(task.broods[:, p.COUNT].sum()))
        parents, size = every[:, p.PARENT].astype(np.int64), runs.block_size(layout)
        if task.stage:
            is_hit = task.parents[parents, p.PASSED] == math.inf
            strata = np.where(is_hit, -1, task.parents[parents, p.GROUP]).astype(np.int64)
        else:
            strata = np.searchsorted(self.edges, every[:, p.FIRST_INDEX], "right") - 1
        for number in np.unique(strata):
            own = np.flatnonzero(strata == number)
            for block in np.array_split(own, math.ceil(len(own) / size)):
                broods, rows = every[block], task.parents[parents[block]]
                rows[:, [p.ID, p.LOG_WEIGHT]] = broods[:, [p.FIRST_ID, p.BROOD_LOG_WEIGHT]]
                if not task.stage:
                    rows[:, p.GROUP] = number
                    rows[:, p.LOG_WEIGHT] += math.log(self.edges[-1] / np.diff(self.edges)[number])
                noise = self._noise(task, parents[block])
                if number < 0:
                    work.wait(broods, rows, noise)
                else:
                    work.climb(self.design.strata[number], broods, rows, noise)
        harvest = work.runners.charge(work.harvest)
        if task.trace:
            self._traced.pop(task.stage - 2, None)
            found = np.concatenate(harvest.survivors)
            kept = {row[p.DIGEST]: harvest.objects[int(row[p.ID])] for row in found}
            self._traced.setdefault(task.stage, {}).update(kept)
        return harvest

    def _noise(self, task: Task, parent: Array) -> Array:
        layout = self.design.layout
        if not task.stage:
            return np.zeros((len(parent), layout.width))
        if task.objects:
            return runs.noise_in((task.objects[row] for row in parent), layout)
        known = self._traced[task.stage - 1]
        return runs.noise_in((known[x] for x in task.parents[parent, p.DIGEST]), layout)


def chains_of(problem: Problem, design: Design, edges: Array, tempered: bool = False) -> Chains:
    model = views.fitting(views.paths_of(problem), design.layout)
    viewed = [views.viewed_paths(problem, view) for view in design.views]
    return Chains(model, viewed, design, edges, tempered)


class _Work:
    def __init__(self, chains: Chains, task: Task, runners: Runners) -> None:
        self.chains, self.design, self.task, self.runners = chains, chains.design, task, runners
        self.bands = [Bands(self.design.layout, view.frozen) for view in self.design.views]
        self.harvest = Harvest()

    def wait(self, broods: Array, rows: Array, noise: Array) -> None:
        self.harvest.survivors.append(rows)
        runs.add_noise(self.harvest, rows, noise)
        runs.enter_in_census(self.harvest, self.task, broods, rows[:, p.DIGEST])

    def climb(self, stratum: Stratum, broods: Array, rows: Array, noise: Array) -> None:
        keys, stage = runs.keys_of(self.task, broods), self.task.stage
        if not stage:
            noise = self._as_seen(stratum.view, noise)
        gain, chosen, peak, last = self._walk(stratum, keys, rows, noise)
        runs.enter_in_census(self.harvest, self.task, broods, runs.digest_of(last))
        passed, is_last = gain > 0, stratum.levels[stage].threshold == math.inf
        rows, chosen, peak = rows[passed], chosen[passed], peak[passed]
        rows[:, p.LOG_WEIGHT] += np.log(gain[passed])
        if is_last:
            chosen = self._thawed(stratum.view, keys[passed], chosen)
        ends = self.runners.ends(self.chains.model, chosen)
        ends[:, [p.ID, p.LOG_WEIGHT]] = rows[:, [p.ID, p.LOG_WEIGHT]]
        if is_last:
            kept = ours = (ends[:, PEAK] == math.inf) & ~self._hit_later(stratum.view, chosen)
            if self.chains.keeps_all:
                kept, ends[:, OWNED] = np.ones_like(ours), ours
            ends, chosen = ends[kept], chosen[kept]
            runs.add_hits(
                self.harvest, self.task, self.chains.model, self.design.layout, ends, chosen
            )
        else:
            ends[:, p.SCORE], ends[:, p.GROUP], ends[:, p.GUIDE] = peak, rows[:, p.GROUP], 0.0
            ends[:, p.PASSED], ends[:, p.DIGEST] = stage + 1, runs.digest_of(chosen)
            self.harvest.survivors.append(ends)
        runs.add_noise(self.harvest, ends, chosen)

    def _lag(self, level: Level) -> float:
        """The factor for a state that has not passed this level."""
        soft = self.chains.tempered and level.threshold < math.inf
        return _LAGGING * level.chance if soft else 0.0

    def _walk(
        self, stratum: Stratum, keys: Array, rows: Array, noise: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Each chain's mean gain, its chosen state with that one's peak, and its last state."""
        (*passed, level), count = stratum.levels[: self.task.stage + 1], len(rows)
        thresholds = np.array([x.threshold for x in passed])
        potentials = np.append(np.cumprod([self._lag(x) for x in passed[::-1]])[::-1], 1.0)
        both = np.concatenate([noise, noise])  # each chain's state, and its proposal
        held, spare = np.arange(count), count + np.arange(count)
        vectors, results = addresses_of(both), np.zeros((count, at.RESULT_WIDTH))
        old, new, bands = vectors[held], vectors[spare], self.bands[stratum.view]
        propose = Request(
            "move_noise" if passed else "draw_noise",
            self.design.layout.width,
            **{"count": count, "old": old, "new": new, "keys": keys, "results": results},
            menu=np.cumsum(level.menu),
            **bands.tables | bands.limits(stratum.band),
        )
        score, paths, lag = (
            rows[:, p.SCORE].copy(),
            self.chains.views[stratum.view],
            self._lag(level),
        )
        potential = potentials[np.searchsorted(thresholds, score, "right")]
        total, chosen, peak = np.zeros(count), np.empty_like(noise), np.empty(count)
        weight, tried = results[:, at.WEIGHT], np.empty(count)
        for turn in range(level.moves):
            propose(turn)
            inside, tried[:] = weight.nonzero()[0], -math.inf
            tried[inside] = self.runners.of(paths, len(inside)).run(new[inside])[:, PEAK]
            wanted = potentials[thresholds.searchsorted(tried, "right")] * (tried == tried) * weight
            taken = results[:, at.ACCEPTING] * potential < wanted if passed else wanted > 0
            before, score = score, np.where(taken, tried, score)
            potential = np.where(taken, wanted, potential)
            held, spare = np.where(taken, spare, held), np.where(taken, held, spare)
            old[:], new[:] = vectors[held], vectors[spare]
            gain = np.where(score >= level.threshold, 1.0, lag) * (1.0 if passed else wanted)
            total += gain
            choose = (results[:, at.CHOOSING] * total < gain).nonzero()[0]
            chosen[choose], peak[choose] = both[held[choose]], score[choose]
            if self.chains.is_pilot:
                size = results[:, at.DISTANCE] * taken if passed else weight
                after, before = score if passed else tried, np.where(tried == tried, before, tried)
                columns = rows[:, p.ID], after, before, results[:, at.OPTION], size
                self.harvest.census.append(np.column_stack(columns))
        return total / level.moves, chosen, peak, both[held]

    def _as_seen(self, view: int, noise: Array) -> Array:
        reference = self.design.views[view].reference
        return noise if reference is None else np.where(self.bands[view].free, noise, reference)

    def _thawed(self, view: int, keys: Array, noise: Array) -> Array:
        """The sources that the view has frozen get values from their own law."""
        whole, results = np.empty_like(noise), np.zeros((len(noise), at.RESULT_WIDTH))
        given = {"old": addresses_of(noise), "new": addresses_of(whole), "results": results}
        frozen, width = 1 - self.bands[view].free, noise.shape[1]
        Request("draw_noise", width, count=len(noise), keys=keys, free=frozen, **given)(-1)
        return whole

    def _hit_later(self, view: int, noise: Array) -> Array:
        found = np.zeros(len(noise), dtype=bool)
        for later in range(view + 1, len(self.design.views)):
            searched = [x.band for x in self.design.strata if x.view == later]
            open_ = ~found & np.isin(self.bands[later].of(noise), searched)
            seen = self._as_seen(later, noise[open_])
            found[open_] = self.runners.hits(self.chains.views[later], seen)
        return found
