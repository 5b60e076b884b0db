"""A model's jumps, taken in NumPy from many states at once. A state is a row of its variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rare_hpc.language.calculus import constant_value, evaluate, walk
from rare_hpc.language.graph import TIME, Expr
from rare_hpc.language.system import Jump, System

Array = NDArray[Any]
_HUGE = 1e290  # rounding anything larger overflows
_DIGITS = 9  # states that agree to so many decimals are one, so that 0.1 + 0.2 is the state 0.3


class Moves(NamedTuple):
    source: Array  # the row that each move leaves
    outcome: Array  # its number among the branches of the jumps
    odds: Array  # its rate, or its chance
    after: Array


def is_chain(system: System) -> bool:
    """Whether its jumps are those of a Markov chain that does not change with the time."""
    if system.drift or system.draws or not system.variables:
        return False
    return TIME not in set(walk(system.expressions))


def digests(rows: Array) -> Array:
    """64 bits for each state."""
    words = (np.round(rows.clip(-_HUGE, _HUGE), _DIGITS) + 0.0).view(np.uint64)
    mixers: Any = np.random.PCG64(0).random_raw(rows.shape[1]) | np.uint64(1)
    words = (words ^ (words >> np.uint64(32))) * mixers
    return ((words ^ (words >> np.uint64(29))) * mixers[::-1]).sum(axis=1, dtype=np.uint64)


@dataclass(frozen=True)
class Stepper:
    columns: Sequence[Expr]

    def values(self, roots: Sequence[Expr], rows: Array, given: Mapping[Expr, Any] = {}) -> Array:
        """A column for each root."""
        table = np.empty((len(roots), len(rows)))
        found = evaluate(roots, {**given, **dict(zip(self.columns, rows.T))})
        for line, value in zip(table, found):
            line[:] = value
        return table.T

    def through(
        self, jumps: Sequence[Jump], odds: Array, rows: Array, given: Mapping[Expr, Any] = {}
    ) -> Moves:
        """Every branch of each jump, from each row where its column of `odds` is not 0."""
        place = {x: k for k, x in enumerate(self.columns)}
        first = np.cumsum([0, *(len(jump.branches) for jump in jumps)])
        found = [Moves(first[:0], first[:0], np.empty(0), rows[:0])]
        for k in np.flatnonzero(odds.any(axis=0)).tolist():
            sources, branches = np.flatnonzero(odds[:, k]), jumps[k].branches
            before = rows[sources]
            chances = self.values([x.probability for x in branches], before, given)
            for number, (branch, chance) in enumerate(zip(branches, chances.T), start=first[k]):
                if len(source := sources[kept := chance != 0]):
                    after = before[kept]
                    new = self.values(list(branch.assignments.values()), after, given)
                    after[:, [place[x] for x in branch.assignments]] = new
                    weight = odds[source, k] * chance[kept]
                    found.append(Moves(source, np.full(len(source), number), weight, after))
        return Moves(*map(np.concatenate, zip(*found)))


def odds_of(system: System, rows: Array) -> tuple[Array, Array]:
    """The rate of each spontaneous jump, and 1 for a forced one that is due; and where none is."""
    roots = [*system.rates, *(jump.when for jump in system.forced)]
    table = Stepper(system.variables).values(roots, rows, {TIME: 0.0})
    rates, due = np.hsplit(table, [len(system.rates)])
    lasts: Any = ~due.any(axis=1)
    return np.hstack([np.where(lasts[:, None], rates, 0.0), due * (due.cumsum(axis=1) == 1)]), lasts


def moves_of(system: System, rows: Array) -> tuple[Moves, Array]:
    """All that can happen next, and whether time passes before it does."""
    odds, lasts = odds_of(system, rows)
    jumps = (*system.spontaneous, *system.forced)
    return Stepper(system.variables).through(jumps, odds, rows), lasts


def initial_law(system: System, most: int) -> tuple[Array, Array, Array] | None:
    """The likeliest initial states, their chances, and the branch of each mode that they took."""
    taken, chance = np.zeros((1, 0), dtype=int), np.ones(1)
    indices = []
    for jump in system.initial[:-1]:
        law = [
            [constant_value(x) for x in (b.probability, *b.assignments.values())]
            for b in jump.branches
        ]
        odds, index = np.array(law, dtype=float).T
        if np.isnan(odds + index).any():
            return None
        joint = np.outer(chance, odds).ravel()
        best = np.argsort(-joint, kind="stable")[: min(most, (joint > 0).sum())]
        taken, chance = np.column_stack([taken[best // len(odds)], best % len(odds)]), joint[best]
        indices.append(index)
    values: dict[Expr, Any] = {TIME: 0.0}
    values |= {x.index: index[column] for x, index, column in zip(system.modes, indices, taken.T)}
    start = system.initial[-1].branches[0].assignments
    values |= zip(start, evaluate(list(start.values()), values))
    return np.array([values[x] + 0 * chance for x in system.variables]).T, chance, taken
