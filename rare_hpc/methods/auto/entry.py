"""A proposal with the evidence that its trials have gathered."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rare_hpc.engine.loop import Recipe
from rare_hpc.job.method import Method
from rare_hpc.methods import settings
from rare_hpc.methods.estimators.stored import Strata
from rare_hpc.methods.estimators.subset.stored import Design
from rare_hpc.methods.pilots.agreement import BELIEVABLE, contradict
from rare_hpc.methods.pilots.context import Proposal
from rare_hpc.methods.pilots.pilot import Pilot, Spent
from rare_hpc.methods.pilots.search.sample import Sample
from rare_hpc.particles import Array
from rare_hpc.population import families

SETTLED = 150.0  # effective families that make an error fit to decide by
GROWTH = 4.0  # of the evidence at once: its variance is known only roughly
LEAST_GROWTH = 1.3
# Evidence that has cost more nanoseconds than this grows in smaller steps, and settles sooner.
COSTLY, _COSTLY_GROWTH, _COSTLY_LEAST, _COSTLY_SETTLED = 2e10, 2.0, 1.1, 100.0
_CHAINS = 8  # of a stratum in one replicate, on average


def _evidence(method: Method, recipe: Recipe, size: int, pilot: Pilot) -> tuple[Array, int, Spent]:
    """The log of each family's estimate, the particles, and their cost."""
    before = pilot.spent
    trial = pilot.again(method, recipe, size)
    last, born = trial.last, int(trial.populations[1].tally.started[0])
    logs = families(last.log_weight, last.replicate, last.founder)[1] + math.log(born)
    return logs, born, pilot.spent.since(before)


@dataclass(eq=False)
class Entry:
    proposal: Proposal
    finder: str | None = None
    extreme: bool = False
    repeated: bool = False  # its first evidence was thrown away, as it might have been an outlier
    is_heavy_tailed: bool = False  # twice the particles once gave fewer families
    failure: str | None = None  # why the candidate could not be tried
    particles: int = 0
    cost: float = 0.0
    steps: int = 0
    _log_sums: list[float] = field(default_factory=lambda: [-math.inf] * 2)  # families, squares
    _recipe: Recipe | None = None

    @property
    def smallest(self) -> int:
        """The fewest particles of a replicate that give each stratum enough."""
        guide = self.proposal.guide
        return _CHAINS * len(guide.strata) if isinstance(guide, Strata | Design) else 1

    def run(self, pilot: Pilot, particles: float) -> None:
        pilot.announce(f"trying {self.proposal.label}")
        method, guide = self.proposal.method, self.proposal.guide
        trials = []
        while particles > 0:
            size = max(pilot.fitting(particles, guide), self.smallest)
            if self._recipe is None or isinstance(guide, Strata | Design):
                self._recipe = pilot.recipe(replace(method, particles=size), guide)
            trials.append(partial(_evidence, method, self._recipe, size))
            particles -= size
        found = pilot.side_by_side(trials) if len(trials) > 1 else (x(pilot) for x in trials)
        for logs, born, spent in found:
            for k in range(2):
                self._log_sums[k] = float(
                    np.logaddexp.reduce((k + 1) * logs, initial=self._log_sums[k])
                )
            self.particles += born
            self.cost += spent.cost
            self.steps += spent.charged

    def grow(self, pilot: Pilot, factor: float = GROWTH) -> None:
        least, most = (
            (_COSTLY_LEAST, _COSTLY_GROWTH) if self.cost > COSTLY else (LEAST_GROWTH, GROWTH)
        )
        before, factor = self.families, min(max(factor, least), most)
        self.run(pilot, self.particles * (factor - 1))
        self.is_heavy_tailed |= factor >= 2 and before >= BELIEVABLE and self.families < before

    def grow_toward(self, pilot: Pilot, families: float) -> None:
        costly = self.cost > COSTLY / 2 and self.families
        self.grow(pilot, LEAST_GROWTH * families / self.families if costly else GROWTH)

    def afresh(self) -> "Entry":
        return Entry(self.proposal, self.finder, self.extreme, repeated=True, _recipe=self._recipe)

    @property
    def estimate(self) -> float:
        return math.exp(self._log_sums[0]) / max(self.particles, 1)

    @property
    def families(self) -> float:
        """The effective number of initial particles whose descendants carry the estimate."""
        return math.exp(2 * self._log_sums[0] - self._log_sums[1]) if self.estimate else 0.0

    @property
    def error(self) -> float:
        """Relative, from the spread among families (Chan and Lai 2013); never claimed to be 0."""
        if not self.families:
            return math.inf
        return math.sqrt(max(1 / self.families - 1 / self.particles, 1 / self.particles**2))

    @property
    def variance_times_cost(self) -> float:
        """Relative variance times cost. Few families may hide a heavier tail, and pay for it."""
        return (
            self.error**2 * self.cost * (1 + BELIEVABLE / self.families)
            if self.families
            else math.inf
        )

    def shortfall(self, error: float) -> float:
        """The factor by which the evidence must grow to have this error."""
        if not self.families:
            return math.inf
        settled = _COSTLY_SETTLED if self.cost > COSTLY else SETTLED
        return max((self.error / error) ** 2, settled / self.families)

    def lack(self, families: float) -> float:
        """The same for so many families."""
        return families / self.families if self.families else math.inf

    def cost_to(self, error: float) -> float:
        return max(self.shortfall(error) - 1, 0) * self.cost

    def is_below(self, other: "Entry", evidence: float = 1.0) -> bool:
        """Whether it is significantly lower than the other, taking both to have `evidence` times
        the particles that they have."""
        own, theirs = (x.error / math.sqrt(evidence) for x in (self, other))
        apart = contradict(other.estimate, theirs, self.estimate, own)
        return apart and other.estimate > self.estimate

    def summary(self) -> dict[str, Any]:
        return {
            "method": self.proposal.label,
            "estimate": self.estimate,
            "relative_error": self.error if self.families else None,
            "families": self.families,
            "variance_times_cost": self.variance_times_cost * 1e-9 if self.families else None,
        } | ({"failure": self.failure} if self.failure else {})


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled(Proposal):
    sample: Sample


class SampledEntry(Entry):
    """Its evidence is a sample, which keeps its hits and moves its chains to where they pay."""

    proposal: Sampled

    @property
    def sample(self) -> Sample:
        return self.proposal.sample

    def run(self, pilot: Pilot, particles: float) -> None:
        pilot.announce(f"trying {self.proposal.label}")
        sample = self.sample
        sample.grow(pilot, self.particles + particles if self.particles else 0)
        self.particles, self.cost, self.steps = int(sample.chains.sum()), sample.cost, sample.steps
        self.proposal = replace(self.proposal, guide=sample.as_design())

    def grow(self, pilot: Pilot, factor: float = GROWTH) -> None:
        """It is most of a run's cost, so it must not grow far beyond what is needed."""
        super().grow(
            pilot, min(factor, _COSTLY_GROWTH if self.cost > settings.CLOSE_LOOK else GROWTH)
        )

    def lack(self, families: float) -> float:
        """Of the hits that are kept. Families grow faster than the chains while they are few."""
        if not self.families:
            return math.inf
        return 1 + (families - self.sample.hit_families) / (self.families + self.error**-2) * 2

    @property
    def estimate(self) -> float:
        return self.sample.estimate

    @property
    def families(self) -> float:
        return self.sample.families

    @property
    def error(self) -> float:
        return self.sample.error
