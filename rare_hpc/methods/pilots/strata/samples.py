"""Independent particles of one stratum through all its levels, as the estimate runs them."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine import loop
from rare_hpc.methods.estimators.strata.chains import EncounterChains
from rare_hpc.methods.estimators.strata.stored import Stratum
from rare_hpc.methods.estimators.subset import runs
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.particles import Array

_AT_ONCE = 2000  # particles; rank 0 holds their noise


class Hits(NamedTuple):
    family: Array  # the number of its first particle
    weight: Array  # a family's sum is an estimate of the stratum's risk
    noise: Array

    def thinned(self, most: int, generator: np.random.Generator) -> "Hits":
        """By systematic resampling, which keeps the weight of each family nearly as it was."""
        if len(self.weight) <= most:
            return self
        order = np.argsort(self.family, kind="stable")
        sums = np.cumsum(self.weight[order])
        places = (np.arange(most) + generator.random()) * sums[-1] / most
        kept, copies = np.unique(order[sums.searchsorted(places)], return_counts=True)
        return Hits(self.family[kept], copies * sums[-1] / most, self.noise[kept])

    def share(self, factor: Array) -> tuple[float, float]:
        """The mean of a factor over the risk, with its error."""
        return ratio(*(np.bincount(self.family, self.weight * x) for x in (factor, 1.0)))


@dataclass(eq=False)
class Sample:
    of: EncounterChains
    stratum: Stratum
    particles: int = 0
    cost: float = 0.0

    def __post_init__(self) -> None:
        self.hits = Hits(
            np.empty(0, np.int64), np.empty(0), np.empty((0, self.of.design.layout.width))
        )
        self.runs = list[tuple[Array, int]]()  # the key and the size of each

    def grow(self, pilot: Pilot, count: float) -> None:
        for left in range(math.ceil(count), 0, -_AT_ONCE):
            self.run(pilot, pilot.key(), min(left, _AT_ONCE))

    def run(self, pilot: Pilot, key: Array, count: int) -> None:
        design, before = replace(self.of.design, strata=(self.stratum,)), pilot.spent
        recipe = replace(self.of, design=design, edges=np.array([0, count])).recipe(key)
        last = deque(loop.levels(pilot.mutate, recipe, loop.origin(recipe, 0, 1)), maxlen=1)[0]
        weight, noise = (
            np.exp(last.rows[:, p.LOG_WEIGHT]),
            runs.noise_in(last.objects, design.layout),
        )
        found = Hits(self.particles + last.founder, weight * count, noise)
        self.hits, spent = (
            Hits(*map(np.concatenate, zip(self.hits, found))),
            pilot.spent.since(before),
        )
        self.particles += count
        self.cost += spent.cost
        self.runs.append((key, count))

    @property
    def parts(self) -> Array:
        """What each family adds to the estimate."""
        return np.bincount(self.hits.family, self.hits.weight, self.particles) / max(
            self.particles, 1
        )

    @property
    def estimate(self) -> float:
        return float(self.parts.sum())

    @property
    def families(self) -> float:
        return families(self.parts)

    @property
    def method(self) -> str:
        if self.stratum.is_direct:
            return "paths of the whole fleet"
        if self.stratum.line >= 0:
            return "line sampling"
        return "tempering" if self.of.tempered else "subset simulation"

    def afresh(self, **changes: Any) -> "Sample":
        return Sample(replace(self.of, **changes), self.stratum)


def grow_by(pilot: Pilot, samples: list[Sample], counts: Array) -> None:
    list(
        pilot.side_by_side(
            [partial(x.grow, count=float(n)) for x, n in zip(samples, counts) if n > 0]
        )
    )


def families(parts: Array) -> float:
    """Their effective number."""
    return float(1 / np.square(parts / parts.sum()).sum()) if parts.any() else 0.0


def ratio(above: Array, below: Array) -> tuple[float, float]:
    """Of two sums over the same families, with its standard error. One more might have differed."""
    if not below.any():
        return 0.0, math.inf
    value = float(above.sum() / below.sum())
    spread = float(np.linalg.norm((above - value * below) / below.sum()))
    return value, math.hypot(spread, 1 / families(below))
