"""What a stratum needs beside its levels: a line to sample along, and a proposal that draws each
encounter about as often as it matters.

An encounter that is drawn too seldom gives the weights a heavy tail, so none may be overlooked.
Every candidate is tried, half of the time under the rare events of a known hit. Later rounds draw
from the proposal so far. A trial is a line, or else as many independent paths.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.noise.sources import Layout
from rare_hpc.methods import settings
from rare_hpc.methods.estimators.strata.chains import EncounterChains
from rare_hpc.methods.estimators.strata.evaluation import Evaluator
from rare_hpc.methods.estimators.strata.parts import ONE_BOUND
from rare_hpc.methods.estimators.strata.stored import AT_ONCE, Stratum
from rare_hpc.methods.estimators.subset import runs
from rare_hpc.methods.estimators.subset.chains import Block
from rare_hpc.methods.estimators.subset.walk import Walk
from rare_hpc.methods.pilots.strata import reruns
from rare_hpc.methods.pilots.strata.level_searches import LevelSearch, LevelSearches
from rare_hpc.particles import Array, Poll, Task, TaskOutput

_CANDIDATES, _FIRST_TRIALS = 3.5, 3  # times the agents; and the trials of each, in the first round
_LATER_ROUNDS, _LATER_TRIALS, _FEWEST_TRIALS = 4, 6, 300  # times the agents, in each; at least
_DRAWS = 12  # of a trial without a line
# This share of the first trials, or so many, come so near that later ones count as hits if they do.
_NEAREST, _FEWEST_NEAREST = 0.015, 10
# The law by rank: flat for so many times the agents, then this power, and worth so many trials.
# They gave the least variance on recorded traffic.
_LEADING, _RANK_POWER, _PRIOR_TRIALS = 0.2, 4.0, 2.0
_HEAVIEST = 3.0  # times a usual hit; a rough line seems to hit more than it does
_NUDGES, _THIN = (-0.3, -0.05, 0.05, 0.3), 0.5  # of a normal; they undo so many hits of a fine draw
_NUDGED_HITS, _NUDGED_DRAWS = 12, 24
_RERUN_HITS, _MOST, _ROOM = 48, 0.8, 4.0  # a quantile of the step's effect, and a factor on it
_STEEPER = 1.2  # than along one draw; the difference of two that matter alike gives 1.41
# Of the fit, the survey and an even law. The trials are drawn from the first.
_MIXTURES = np.array([[0.85, 0.15, 0], [0.4, 0.6, 0], [0, 1, 0], [0.3, 0.3, 0.4], [0, 0.2, 0.8]])
_USUAL_LINE = 0.5  # a quantile; a line of which no more is left gets one point
_NO_SPAN = 1e-30  # where it is not known, every line is followed to the end
_PEAK, _HIT_CHANCE = 1, 2  # columns of the census


def _continuous(layout: Layout) -> Array:
    """The columns of all draws and Brownian motions, and the seeds."""
    own = [x.is_increment or x.name.startswith("draw") for x in layout.sources]
    return np.repeat([True, *own], np.diff([0, *layout.firsts]))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trials(EncounterChains):
    hits: Array
    tried: Array  # the encounter of each particle
    slack: float  # of the lines' target

    def advance(self, task: Task, blocks: Iterator[Block], output: TaskOutput, poll: Poll) -> None:
        evaluate, (stratum,) = self.evaluator(poll), self.design.strata
        is_fresh = _continuous(self.design.layout)

        def peaks(noise: Array, which: Array) -> Array:
            ids = block.rows[which % len(block.rows), p.ID].astype(np.int64)
            known = self.hits[ids // 2 % len(self.hits)]
            noise = np.where(is_fresh | (ids[:, None] % 2 > 0), noise[which], known)
            noise = evaluate.sampler(stratum).with_encounters(noise, self.tried[ids])
            rows = np.ones((len(ids), p.CENSUS_WIDTH))
            if stratum.line < 0:
                rows[:, _PEAK] = np.fmax(evaluate(stratum, noise, stratum.seats).peak, -math.inf)
            else:
                lines = evaluate.lines(stratum, noise, stratum.seats, self.slack)
                rows[:, _PEAK], rows[:, _HIT_CHANCE] = (
                    -lines.distances.min(axis=1),
                    lines.hit_chance,
                )
            rows[:, p.ID] = ids
            output.census.append(rows)
            return rows[:, _PEAK]

        for block in blocks:
            walk = Walk(stratum.levels, self.tables(stratum, 0), peaks)
            walk.run(runs.keys_of(task, block.siblings), block.rows, block.noise)
        output.steps, output.events = evaluate.spent


def _with_line(searches: LevelSearches, found: LevelSearch) -> Stratum:
    """Along the own agents' draw that the hits depend on most finely, if there is one. Where the
    same draw of the other agent can make up for it, only their difference or their sum matters. A
    line along that has nearly the same weight, whatever the other agent draws."""
    stratum, design, hits = found.stratum, searches.chains.design, found.finder.noise
    seats, layout = design.encounters[stratum.part].own_seats, design.layout
    draws = ((x, k) for x, k in zip(layout.sources, layout.firsts) if x.name.startswith("draw"))
    owns = [range(k, k + min(seats, x.size, x.agents)) for x, k in draws]
    hits = np.repeat(hits[:: math.ceil(len(hits) / _NUDGED_HITS)], len(_NUDGES), axis=0)

    def distances(along: Stratum) -> Array:
        noise = along.at_points(hits, along.points_of(hits) + np.resize(_NUDGES, len(hits)))
        return searches.rerun(along, noise, searches.pace, reruns.distances)

    columns = [k for own in owns for k in own][: _NUDGED_DRAWS * (not stratum.band[0])]
    undone = {k: np.mean(distances(replace(stratum, line=k)) > 0) for k in columns}
    if max(undone.values(), default=0.0) <= _THIN:
        return stratum
    alone = replace(stratum, line=max(undone, key=undone.__getitem__))
    others = (k for own in owns if alone.line in own for k in own if k != alone.line)
    slanted = (replace(alone, second_column=k, slant=x) for k in others for x in (-1.0, 1.0))
    usual = np.maximum(distances(alone), 1e-300)
    steepness = {alone: _STEEPER} | {x: float(np.median(distances(x) / usual)) for x in slanted}
    return max(steepness, key=steepness.__getitem__)


def _near(searches: LevelSearches, along: Stratum, hits: Array) -> float:
    """The distance within which the longest step cannot tell whether a path hits. It is measured
    just beside the hits, as the distance is 0 all over the target. Those hits come from few
    encounters, so it is never taken to be below the target's own size."""
    if searches.pace == 1 or along.line < 0:
        return math.inf
    hits = hits[:: math.ceil(len(hits) / _RERUN_HITS)]
    noise = along.at_points(hits, along.points_of(hits) + np.resize(_NUDGES[1:3], len(hits)))
    fine, coarse = (searches.rerun(along, noise, x, reruns.distances) for x in (1.0, searches.pace))
    return _ROOM * max(float(np.quantile(np.abs(fine - coarse), _MOST)), ONE_BOUND)


def _hit_chances(evaluate: Evaluator, stratum: Stratum, noise: Array) -> Array:
    return evaluate.lines(stratum, noise, stratum.seats).hit_chance


def _span_at(searches: LevelSearches, along: Stratum, hits: Array, proposal: Array) -> float:
    """From the lines through some hits, which need no slack."""
    hits = hits[:: math.ceil(len(hits) / _NUDGED_HITS)]
    chances = searches.rerun(along, hits, searches.pace, _hit_chances)
    spans = chances / proposal[searches.sampler(along).of(hits).encounter]
    return float(np.median(spans[spans > 0])) if spans.any() else _NO_SPAN


def _tried(
    searches: LevelSearches, stratum: Stratum, hits: Array, tried: Array, slack: float
) -> tuple[Array, Array]:
    """The encounter of each row of the census, and that."""
    of, levels = searches.chains, (replace(AT_ONCE[0], moves=_DRAWS if stratum.line < 0 else 1),)
    design = replace(of.design, strata=(replace(stratum, levels=levels),))
    hits = hits[searches.pilot.generator().permutation(len(hits))]
    trials = _Trials(
        design=design,
        edges=np.array([0, len(tried)]),
        compiled=of.compiled,
        pace=searches.pace,
        hits=hits,
        tried=tried,
        slack=slack,
    )
    output = searches.pilot.mutate(trials, trials.pilot_task(searches.pilot.key(), []))
    census = p.in_id_order(output.census, p.CENSUS_WIDTH)
    return tried[census[:, p.ID].astype(np.int64)], census


@dataclass
class _Evidence:
    """On each encounter."""

    best: Array  # of its trials' peaks; NaN if it had none
    leading: float  # so many count as the nearest
    met: Array = field(default_factory=lambda: np.empty(0, np.int64))  # by the later trials
    weights: Array = field(default_factory=lambda: np.empty(0))  # of those

    def add(self, met: Array, peaks: Array, weights: Array) -> None:
        np.fmax.at(self.best, met, peaks)
        self.met, self.weights = np.append(self.met, met), np.append(self.weights, weights)

    @property
    def capped(self) -> Array:
        """The weights, over that of a usual hit."""
        usual = self.weights @ self.weights / self.weights.sum() if self.weights.any() else 1.0
        return np.minimum(self.weights / usual, _HEAVIEST)

    @property
    def shares(self) -> Array:
        """The root of the mean squared weight, drawn toward a law that falls with the rank of the
        encounter's nearest trial."""
        count, ranks = len(self.best), np.sort(-self.best).searchsorted(-self.best, "right")
        prior = np.minimum(max(self.leading, ranks.min()) / ranks, 1.0) ** _RANK_POWER
        squares, trials = (np.bincount(self.met, x, count) for x in (self.capped**2, None))
        # A mean of the squares would follow one encounter that dominates, and flatten the rest.
        if (some := squares > 0).any():
            prior *= np.sqrt(squares[some] / trials[some]).mean() ** 2
        shares = np.sqrt((squares + _PRIOR_TRIALS * prior) / (trials + _PRIOR_TRIALS))
        shares *= ~np.isnan(self.best)
        return shares / shares.sum()


def _best_mixture(parts: Array, weights: Array) -> Array:
    """The row of _MIXTURES under which the trials' `weights` would have varied least. `parts` has
    the chance that each of its three laws gave a trial's encounter, before that trial was made. So
    a fit that has only learned chance differences between alike encounters gets little weight."""
    squares = weights**2 / (_MIXTURES[0] @ parts)
    return np.array(min(_MIXTURES, key=lambda x: squares @ (1 / (x @ parts))))


def fitted(searches: LevelSearches, found: LevelSearch) -> Stratum:
    """With its proposal, and its line if it has one."""
    stratum = _with_line(searches, found)
    surveyed, hits, pilot = stratum.proposal, found.finder.noise, searches.pilot
    agents = len(np.unique(searches.chains.design.encounters[stratum.part].members))
    count = math.ceil(
        max(_LATER_TRIALS * agents, _FEWEST_TRIALS) * pilot.particles / settings.PILOT_PARTICLES
    )
    candidates = min(max(round(_CANDIDATES * agents), 1), np.count_nonzero(surveyed))
    first, even = np.argsort(-surveyed, kind="stable")[:candidates], np.sign(surveyed)
    each = max(
        math.ceil(_FIRST_TRIALS * pilot.particles / settings.PILOT_PARTICLES), count // len(first)
    )
    met, census = _tried(searches, stratum, hits, np.repeat(first, each + each % 2), 0.0)
    share = min(max(_NEAREST, _FEWEST_NEAREST / len(census)), 1.0)
    least = float(np.quantile(census[:, _PEAK], 1 - share, method="higher"))
    slack = -least if stratum.line >= 0 and math.isfinite(least) else 0.0
    evidence = _Evidence(np.full(len(surveyed), math.nan), _LEADING * agents)
    np.fmax.at(evidence.best, met, census[:, _PEAK])

    def laws() -> Array:
        return np.array([evidence.shares, surveyed, even / even.sum()])

    parts = []
    for _ in range(_LATER_ROUNDS):
        proposal = _MIXTURES[0] @ (before := laws())
        tried = np.sort(pilot.generator().choice(len(proposal), count, p=proposal))
        met, census = _tried(searches, stratum, hits, tried, slack)
        weights = census[:, _HIT_CHANCE] if stratum.line >= 0 else census[:, _PEAK] >= least
        evidence.add(met, census[:, _PEAK] - slack, weights)
        parts.append(before[:, met])
    if not evidence.weights.any():
        return replace(stratum, line=-1)
    mixture = _best_mixture(np.hstack(parts), evidence.capped)
    proposal, some = mixture @ laws(), evidence.weights > 0
    span = float(np.quantile(evidence.weights[some] / proposal[evidence.met[some]], _USUAL_LINE))
    span = min(span, _span_at(searches, stratum, hits, proposal)) if slack else span
    return replace(stratum, proposal=proposal, span=span, near=_near(searches, stratum, hits))
