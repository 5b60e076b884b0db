"""An unbiased sample of the hits from a frozen design, which grows where that pays most."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc.engine import loop
from rare_hpc.engine.strata import edges_of
from rare_hpc.methods.noise import runs, views
from rare_hpc.methods.noise.chains import ByStratum, Chains
from rare_hpc.methods.noise.stored import Design
from rare_hpc.methods.pilot import Pilot
from rare_hpc.methods.problem import Problem
from rare_hpc.particles import Array, stream_key

_FEWEST_CHAINS = 16  # of a stratum in one run; with fewer, its estimate is badly skewed
_EVEN = 0.1  # of the effort is spread evenly over the strata, whose risks are known roughly
_BY_LEVEL = 2.0  # the relative variance of one chain for each level, until that is measured
_MOST_VALUES = 2**23  # normals in the chains of one run
_KEPT_VALUES = 2**23  # and in the hits that are kept


def subset_recipe(
    problem: Problem, design: Design, key: Array, edges: Array, tempered: bool = False
) -> loop.Recipe:
    model = views.fitting(views.paths_of(problem), design.layout)
    viewed = [views.viewed_paths(problem, view) for view in design.views]
    mutator, levels = Chains(model, viewed, design, edges, tempered), range(1, design.levels)
    rule = ByStratum(tuple(np.diff(edges).tolist()))
    return loop.Recipe(mutator, key, int(edges[-1]), tuple(map(float, levels)), rule)


@dataclass(frozen=True)
class Hits:
    noise: Array
    weights: Array  # they add up to the estimate


class Sample:
    def __init__(self, problem: Problem, design: Design, masses: list[float], tempered: bool):
        self.design, self.cost, self.steps = design, 0.0, 0
        self.masses, count = np.array(masses), len(masses)
        self.moves = np.array([sum(x.moves for x in s.levels) for s in design.strata], dtype=float)
        self.chains, self._sums, self._squares = np.zeros((3, count))
        self._hits: list[tuple[Array, Array, Array]] = []  # noise, weight times chains, stratum
        self._recipe = subset_recipe(
            problem, design, stream_key(0, ""), np.arange(count + 1), tempered
        )

    @property
    def estimates(self) -> Array:
        return self._sums / np.maximum(self.chains, 1)

    @property
    def estimate(self) -> float:
        return float(self.estimates.sum())

    @property
    def _variances(self) -> Array:
        """Of one chain of each stratum, from its families. The pilot counts as one more of them."""
        guessed = self.masses**2 * _BY_LEVEL * [len(x.levels) for x in self.design.strata]
        seen = self._sums**2 / np.maximum(self._squares, 1e-300)
        return (seen * self._squares / np.maximum(self.chains, 1) + guessed) / (seen + 1)

    @property
    def families(self) -> float:
        """The effective number of first chains whose descendants carry the estimate."""
        variance = (self._variances / np.maximum(self.chains, 1)).sum()
        return float(self.estimate**2 / variance)

    @property
    def error(self) -> float:
        return 1 / math.sqrt(self.families) if self.estimate else math.inf

    @property
    def shares(self) -> Array:
        """Of the chains, by Neyman's allocation."""
        effort = np.sqrt(self._variances * self.moves)
        shares = ((1 - _EVEN) * effort / effort.sum() + _EVEN / len(effort)) / self.moves
        return shares / shares.sum()

    def chains_for(self, families: float) -> float:
        total = self.estimate if self.families > 1 else self.masses.sum()
        return float(families * (self._variances / self.shares).sum() / total**2)

    def cost_of(self, chains: float, path_cost: float) -> float:
        measured = self.cost / (self.chains @ self.moves) if self.cost else path_cost
        return float(chains * self.shares @ self.moves * measured)

    def grow(self, pilot: Pilot, chains: float) -> None:
        """To about so many in all."""
        wanted = np.maximum(chains * self.shares - self.chains, 0)
        wanted *= min(_MOST_VALUES / self.design.layout.width / max(wanted.sum(), 1), 1)
        counts = np.maximum(np.ceil(wanted), _FEWEST_CHAINS).astype(np.int64)
        edges, before = np.append(0, np.cumsum(counts)), pilot.spent
        mutator = replace(self._recipe.mutator, edges=edges)  # type: ignore[type-var]
        recipe = replace(self._recipe, mutator=mutator, key=pilot.key(), particles=int(edges[-1]))
        recipe = replace(recipe, rule=ByStratum(tuple(counts.tolist())))
        for last in loop.levels(pilot.mutate, recipe, loop.origin(recipe, 0, 1)):  # noqa: B007
            pass
        stratum = np.searchsorted(edges, last.founder, "right") - 1
        weight = np.exp(last.log_weight) * counts[stratum]
        family = np.bincount(last.founder, weight, edges[-1])
        self._sums += np.add.reduceat(family, edges[:-1])
        self._squares += np.add.reduceat(family**2, edges[:-1])
        self.chains += counts
        self._hits.append((runs.noise_in(last.objects, self.design.layout), weight, stratum))
        spent = pilot.spent.since(before)
        self.cost, self.steps = self.cost + spent.cost, self.steps + spent.charged

    def hits(self, most: int) -> Hits:
        """All of them, or a systematic sample by weight."""
        noise, weight, stratum = map(np.concatenate, zip(*self._hits))
        return thinned(Hits(noise, weight / self.chains[stratum]), most)

    def as_design(self) -> Design:
        strata = (replace(x, share=float(s)) for x, s in zip(self.design.strata, self.shares))
        return replace(self.design, strata=tuple(strata))


def thinned(hits: Hits, most: int) -> Hits:
    most = min(most, _KEPT_VALUES // hits.noise.shape[1])
    if len(hits.weights) <= most:
        return hits
    total = hits.weights.sum()
    copies = np.diff(np.floor(np.cumsum(hits.weights) * (most / total) + 0.5), prepend=0)
    return Hits(hits.noise[copies > 0], copies[copies > 0] * (total / most))


def main_edges(design: Design, particles: int) -> Array:
    return edges_of([stratum.share for stratum in design.strata], particles)
