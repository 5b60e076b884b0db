"""The strata in the level loop: estimated on the members alone, and corrected on the whole fleet.

The members only decide which paths the whole fleet runs, and a path counts by what happens there.
A chain's weight is split at each level between a state that passes and one that misses. The whole
fleet runs the states that pass the last level, and a share of those that miss any. So leaving
agents out costs variance, and adds no bias: a hit that the members alone do not have comes from a
miss, with a large weight.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.simulators.walks import mix
from rare_hpc.methods.estimators.strata.evaluation import Compiled, Evaluator, Outcome
from rare_hpc.methods.estimators.strata.lines import DEFENSIVE_POINTS
from rare_hpc.methods.estimators.strata.scenarios import CHOICES, Scenarios
from rare_hpc.methods.estimators.strata.stored import WHOLE, Decomposition, Stratum
from rare_hpc.methods.estimators.subset import runs
from rare_hpc.methods.estimators.subset.bands import Bands
from rare_hpc.methods.estimators.subset.chains import Block, Chains
from rare_hpc.methods.estimators.subset.walk import Reservoir, Walk
from rare_hpc.particles import Array, Poll, Task, TaskOutput

Survivors = tuple[Array, Array]  # their rows and their noise

_NEAR_LEVELS = 2  # the last so many
# What the uniform numbers of a particle are for.
_CHECKING, _KEEPING, _INSIDE, _ANYWHERE, _KEEPING_REST = range(5)
_TURNS = _KEEPING_REST + DEFENSIVE_POINTS


@dataclass(frozen=True, eq=False, kw_only=True)
class EncounterChains(Chains):
    """A chain's weight has the stratum's chance over that of drawing its encounter. Its GUIDE
    takes that out again, so that the survivors are resampled as they were drawn."""

    design: Decomposition
    compiled: Compiled
    pace: float = 1.0  # times the time step
    level_pace: float = 1.0  # the same again, for the members at the levels
    is_corrected: bool = True  # or else the members alone have the last word
    lanes = 2  # a chain takes milliseconds

    @property
    def width(self) -> int:
        return self.compiled.paths.paths.width

    def tables(self, stratum: Stratum, stage: int) -> dict[str, object]:
        """A line is held to its band only once it has been moved along."""
        low, high = stratum.band if stratum.line < 0 else (0.0, math.inf)
        return self._bands[stage > 0].tables | {"low": low, "high": high}

    def is_in_band(self, stratum: Stratum, noise: Array) -> Array:
        surprise = self._bands[0].surprise(noise)
        return (stratum.band[0] <= surprise) & (surprise < stratum.band[1])

    @cached_property
    def _bands(self) -> list[Bands]:
        """For the first level, and for the others."""
        return [Bands(self.design.layout, frozen) for frozen in ((), (CHOICES.name,))]

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, so that saved shards know their task by its pickle."""
        return {name: x for name, x in vars(self).items() if name != "_bands"}

    def evaluator(self, poll: Poll = lambda _: None, trace: int = 0) -> Evaluator:
        return Evaluator(self.compiled, self.design, poll, self.pace, trace)

    def advance(self, task: Task, blocks: Iterator[Block], output: TaskOutput, poll: Poll) -> None:
        evaluate = self.evaluator(poll)
        at_levels = evaluate.at_longest_step() if self.level_pace > 1 else evaluate
        for block in blocks:
            _Level(self, task, output, (evaluate, at_levels), block).run()
        output.steps, output.events = evaluate.spent


class _Level:
    def __init__(
        self,
        of: EncounterChains,
        task: Task,
        output: TaskOutput,
        evaluators: tuple[Evaluator, Evaluator],
        block: Block,
    ) -> None:
        self.of, self.task, self.output = of, task, output
        self.evaluate, self.at_levels = evaluators
        self.block, self.stratum = block, of.design.strata[block.stratum]
        self.keys = runs.keys_of(task, block.siblings)
        # Without the factor of the encounter, which is known only once a state is chosen.
        self.log_weight = block.rows[:, p.LOG_WEIGHT].copy()
        if task.stage:
            self.log_weight += self._log_drawn(self.evaluate.sampler(self.stratum).of(block.noise))

    def _log_drawn(self, scenarios: Scenarios) -> Array:
        return np.log(self.stratum.proposal[scenarios.encounter] / self.stratum.chances.sum())

    def _uniforms(self, use: int) -> Array:
        return (mix(mix(self.keys) + np.uint64(use)) >> np.uint64(11)) * 2.0**-53

    def run(self) -> None:
        rows, noise = self._survivors()
        self.output.survivors.append(rows)
        runs.add_noise(self.output, rows, noise)
        for k in np.flatnonzero(rows[:, p.PASSED] == math.inf) if self.task.trace else ():
            traced = self.of.evaluator(trace=self.task.trace)
            traced(self.stratum, noise[k : k + 1], WHOLE)
            self.output.trace.append(np.concatenate(traced.runner.trace))
            self.output.trace[-1][:, p.ID] = rows[k, p.ID]

    def _peaks(self, noise: Array, which: Array) -> Array:
        if not self.stratum.has_chains:  # the walk only draws the noise
            return np.zeros(len(which))
        return self.at_levels(self.stratum, noise[which], self.stratum.seats).peak

    def _survivors(self) -> Survivors:
        of, stratum, stage = self.of, self.stratum, self.task.stage
        walk = Walk(
            stratum.levels[: stage + 1],
            of.tables(stratum, stage),
            self._peaks,
            of.tempered,
            self.output.census if of.is_pilot else None,
            keeps_misses=True,
        )
        passing, missing, last = walk.run(self.keys, self.block.rows, self.block.noise)
        runs.enter_in_census(self.output, self.task, self.block.siblings, runs.digest_of(last))
        if stratum.line >= 0:
            return self._along_lines(last)
        is_last = stage + 1 == len(stratum.levels) and not of.is_pilot
        is_last |= stratum.levels[stage].threshold == math.inf
        passed = self._hits(passing.noise, passing.share) if is_last else self._going_on(passing)
        return self._one_each(self._screened(missing.noise, missing.share), passed, is_last)

    def _screened(self, noise: Array, share: Array) -> Survivors:
        """The whole fleet runs those that count with the members alone, and a few of the others.
        After a longer step, it runs all that came near. That is for pilots, which leave the rest:
        a hit from there would outweigh all others, and audits.py allows for those."""
        kept, some = np.ones(len(share)), np.flatnonzero(share)
        if self.of.level_pace > 1:
            share = share * (self.task.stage + _NEAR_LEVELS >= len(self.stratum.levels))
        elif self.of.is_corrected and (self.stratum.seats != WHOLE or self.stratum.line >= 0):
            kept[some] = self.evaluate.worth_checking(self.stratum, noise[some])
        return self._hits(noise, share * (self._uniforms(_CHECKING) < kept) / kept)

    def _along_lines(self, noise: Array) -> Survivors:
        """A line has two parts: the hits of those who located it, within what they leave of it; and
        the rest."""
        stratum, count = self.stratum, len(noise)
        if self.of.is_corrected:
            lines, is_whole = self.evaluate.located(stratum, noise)
        else:
            lines = self.evaluate.lines(stratum, noise, stratum.seats)
            is_whole = np.zeros(count, bool)
        met = self.evaluate.sampler(stratum).of(noise).encounter

        def are_first(points: Array, weights: Array) -> Array:
            found = lines.holds(points) & (weights > 0)
            for seats, some in ((stratum.seats, found & ~is_whole), (WHOLE, found & is_whole)):
                vectors = stratum.at_points(noise[some], points[some])
                found[some] = self.evaluate(stratum, vectors, seats).hits
            return found

        def at(points: Array, weights: Array) -> tuple[Array, Array]:
            vectors = stratum.at_points(noise, points)
            return vectors, weights * self.of.is_in_band(stratum, vectors)

        draws, hits, kept = stratum.draws_on(lines.chance, met), np.zeros(count), np.zeros(count)
        for turn in range(int(draws.max())):
            place = (np.minimum(turn, draws - 1) + self._uniforms(_INSIDE)) / np.maximum(draws, 1)
            points = lines.inside(np.maximum(place, 0.0))[0]
            hits += (found := are_first(points, draws - turn))
            kept = np.where(found & (self._uniforms(_TURNS + turn) * hits < 1), points, kept)
        survivors = self._hits(*at(kept, lines.chance * hits / np.maximum(draws, 1)))
        for turn in range(DEFENSIVE_POINTS):
            place = (turn + self._uniforms(_ANYWHERE)) / DEFENSIVE_POINTS
            points, weights = lines.anywhere(place, stratum.spans(met))
            weights *= ~are_first(points, weights) / DEFENSIVE_POINTS
            rest = self._screened(*at(points, weights))
            survivors = self._one_each(survivors, rest, True, _KEEPING_REST + turn)
        return survivors

    def _outcome(
        self, evaluate: Evaluator, noise: Array, share: Array, seats: int
    ) -> tuple[Outcome, Array]:
        """Of those that have a share, with their rows, whose weights lack the scenario's."""
        some = np.flatnonzero(share)
        outcome = evaluate(self.stratum, noise[some], seats)
        rows = outcome.ran.rows
        rows[:, p.ID], rows[:, p.DIGEST] = self.block.rows[some, p.ID], runs.digest_of(noise[some])
        rows[:, p.LOG_WEIGHT], rows[:, p.GUIDE] = self.log_weight[some] + np.log(share[some]), 0.0
        return outcome, noise[some]

    def _hits(self, noise: Array, share: Array) -> Survivors:
        """Milestones go to the output."""
        seats = WHOLE if self.of.is_corrected else self.stratum.seats
        outcome, noise = self._outcome(self.evaluate, noise, share, seats)
        rows = outcome.ran.rows
        rows[:, p.LOG_WEIGHT] += outcome.log_ratio
        misses = np.column_stack([rows[:, p.ID], rows[:, p.LOG_WEIGHT], outcome.milestones])
        self.output.misses.append(misses[outcome.milestones > 0])
        return rows[outcome.hits], noise[outcome.hits]

    def _going_on(self, states: Reservoir) -> Survivors:
        outcome, noise = self._outcome(
            self.at_levels, states.noise, states.share, self.stratum.seats
        )
        rows = outcome.ran.rows
        rows[:, p.GUIDE] = self._log_drawn(outcome.scenarios)
        rows[:, p.LOG_WEIGHT] -= rows[:, p.GUIDE]
        rows[:, p.SCORE], rows[:, p.GROUP] = states.peak[states.share > 0], self.block.stratum
        rows[:, p.PASSED] = self.task.stage + 1
        return rows, noise

    def _one_each(
        self, first: Survivors, second: Survivors, are_hits: bool, use: int = _KEEPING
    ) -> Survivors:
        """A particle has one survivor. Of two, one is drawn to stand for both."""
        rows, noise = map(np.concatenate, zip(first, second))
        ids, a, b = np.intersect1d(first[0][:, p.ID], second[0][:, p.ID], return_indices=True)
        b += len(first[0])
        odds = np.exp(rows[b, p.LOG_WEIGHT] - rows[a, p.LOG_WEIGHT]) if are_hits else 1.0
        chance = np.ones(len(ids)) / (1 + odds)
        rows[a, p.LOG_WEIGHT] -= np.log(chance)
        rows[b, p.LOG_WEIGHT] -= np.log(chance * odds)
        uniform = self._uniforms(use)[self.block.rows[:, p.ID].searchsorted(ids)]
        lost = np.where(uniform < chance, b, a)
        return np.delete(rows, lost, axis=0), np.delete(noise, lost, axis=0)
