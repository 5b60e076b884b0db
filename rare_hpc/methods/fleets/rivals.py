"""Heavy families that came near the target under splitting, in another group than its hits.

A route through common events has few families, each with the weight of a plain path. A trial in
which they all die looks precise, and agrees with a method that only raises rare jumps. So at each
level, such families are credited with the chance c that the hits' own group has from there. With
weights w, they would add the variance c^2 sum(w^2). Where that rivals the estimate, the trial
cannot tell whether it misses most of the risk. A closer look, which spends its particles on that
group, then either follows enough families to their end or finds the risk that was missed.
"""

from dataclasses import dataclass, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.job.method import Method
from rare_hpc.methods.pilot import Trial
from rare_hpc.particles import Array
from rare_hpc.population import families

# A level that more of the hits' group passes is no obstacle to it, and says nothing of the others.
_FREE = 0.8
_MEASURED = 10.0  # effective families: up to here, a group's own decline is known
_TOLERATED = 0.5  # of the estimate, as a standard error
_BYSTANDER = 0.02  # another group's particles in a closer look, over those of the rival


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
    size: float  # what it may add, over the estimate
    rest: float  # the other groups' share of the estimate


def closer_look(method: Method, sums: dict[int, Array], group: int) -> Method:
    """Heavy families have had no shared rare jump, and those of the heaviest group none at all."""
    is_heaviest = group == max(sums, key=lambda g: sums[g][0, 0])
    shares = tuple(1.0 if k == group else _BYSTANDER for k in range(len(method.shares or ())))
    if is_heaviest or method.focus:  # without a focus, the tables hold the agents' jumps too
        method = replace(method, rates={}, branches={}, focus={} if is_heaviest else method.focus)
    return replace(method, shares=shares or None)


def _counts(table: Array) -> Array:
    counts: Array = table[0] ** 2 / np.maximum(table[1], 1e-300)
    return counts


def pooled(own: Array, look: Array, scale: float) -> Array:
    """One group's sums from two samples, each counting by its families at the first level.
    `scale` is the particles of the first sample over those of the look."""
    ours, theirs = _counts(own)[0], _counts(look)[0]
    share, powers = theirs / (ours + theirs or 1.0), np.array([[1], [2]])
    table: Array = (1 - share) ** powers * own + (share * scale) ** powers * look
    return table


def strongest_rival(sums: dict[int, Array], closer: dict[int, Array]) -> Rival | None:
    """`closer` has the pooled sums of the groups that were looked at."""
    main = max(sums, key=lambda g: _counts(sums[g])[-1], default=None)
    if main is None or not sums[main][0, -1]:
        return None
    own, estimate = sums[main][0], sum(table[0, -1] for table in sums.values())
    telling = (own > 0) & (own <= _FREE * np.maximum.accumulate(own))
    found = []
    for group in sorted(sums.keys() - {main}):
        table, seen = closer.get(group, sums[group]), sums[group][0, -1]
        levels = telling & ~np.maximum.accumulate(_counts(table)[::-1] >= _MEASURED)[::-1]
        spread = np.sqrt(table[1, levels]) * own[-1] / own[levels]
        size = max(spread.max(initial=0.0), table[0, -1] - seen) / estimate
        found.append(Rival(group, float(size), float(1 - seen / estimate)))
    return max((x for x in found if x.size > _TOLERATED), key=lambda x: x.size, default=None)
