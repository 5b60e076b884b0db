"""Heavy families that came near the target under splitting, in another group than its hits.

A route through common events has few families, each with the weight of a plain path. A trial in
which they all die looks precise, and agrees with a method that only raises rare jumps. So at each
level, such families are credited with the chance c that the hits' own group has from there. With
weights w, they would add the variance c^2 sum(w^2). Where that rivals the estimate, the trial
cannot tell whether it misses most of the risk.
"""

from dataclasses import dataclass

import numpy as np

from rare_hpc import particles as p
from rare_hpc.methods.pilot import Trial
from rare_hpc.particles import Array
from rare_hpc.population import families

# A level that more of the hits' group passes is no obstacle to it, and says nothing of the others.
_FREE = 0.8
_MEASURED = 10.0  # effective families: up to here, a group's own decline is known
_TOLERATED = 0.5  # of the estimate, as a standard error


def family_sums(trial: Trial) -> dict[int, Array]:
    """For each group, by level: the sum of its families' weights, and of their squares."""
    sums: dict[int, Array] = {}
    born = float(trial.populations[1].tally.started[0])
    for level, population in enumerate(trial.populations[1:]):
        group = population.rows[:, p.GROUP].astype(np.int64)
        labels, logs = families(population.log_weight, group, population.founder)
        for label in np.unique(labels).tolist():
            weights = born * np.exp(logs[labels == label])
            table = sums.setdefault(label, np.zeros((2, len(trial.recipe.thresholds) + 1)))
            table[:, level] = weights.sum(), (weights**2).sum()
    return sums


@dataclass(frozen=True)
class Rival:
    group: int
    shortfall: float  # the factor by which the sample must grow to rule it out
    rest: float  # the other groups' share of the estimate


def strongest_rival(sums: dict[int, Array]) -> Rival | None:
    counts = {g: total**2 / np.maximum(squares, 1e-300) for g, (total, squares) in sums.items()}
    main = max(counts, key=lambda g: counts[g][-1], default=None)
    if main is None or not counts[main][-1]:
        return None
    own, estimate = sums[main][0], sum(table[0, -1] for table in sums.values())
    telling = (own > 0) & (own <= _FREE * np.maximum.accumulate(own))
    found = []
    for group in sorted(sums.keys() - {main}):
        later = ~np.maximum.accumulate(counts[group][::-1] >= _MEASURED)[::-1]
        levels = telling & later
        spread = np.sqrt(sums[group][1, levels]) * own[-1] / own[levels]
        shortfall = (spread.max(initial=0.0) / (_TOLERATED * estimate)) ** 2
        found.append(Rival(group, float(shortfall), float(1 - sums[group][0, -1] / estimate)))
    return max((x for x in found if x.shortfall > 1), key=lambda x: x.shortfall, default=None)
