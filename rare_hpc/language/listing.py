"""The likeliest states of a chain, and the rates between them.

States are expanded in waves, by the mass that has reached them from the start, so the target's
shape does not matter: a fault tree or a deadlock gives no score to climb.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_hpc.language.calculus import walk
from rare_hpc.language.chains import Array, Stepper, digests, initial_law, moves_of
from rare_hpc.language.system import System

HIT, LOST, UNKNOWN = range(3)  # columns after those of the listed states
_WAVE_VALUES = 2**24  # that the successors of one wave may hold
_WAVE, _WAVE_SHARE = 400, 0.1  # states in a wave: the first, or this share of those expanded
_MOST_VALUES = 1e8  # in all the successors: some seconds, and under a gigabyte
_MOST_WAVES, _MOST_OPERATIONS = 4000, 2e6  # each wave evaluates the model, in 3 us an operation


@dataclass(frozen=True)
class Chain:
    states: Array  # the numbers of those that are expanded
    lasts: Array  # False where a jump is forced, and the rates are its chances
    rates: Any  # a sparse row for each state
    starts: Array  # the columns of the initial states
    source: Array  # of each move, with its outcome and the column that it leads to
    outcome: Array
    after: Array


class Listing:
    def __init__(self, system: System, horizon: float, law: tuple[Array, Array, Array]) -> None:
        self.system, self.horizon, self.stepper = system, horizon, Stepper(system.variables)
        self._number: dict[int, int] = {}
        self._rows = np.empty((0, len(system.variables)))
        self._fate, self._mass = np.empty(0, dtype=int), np.empty(0)
        self._waiting = np.empty(0, dtype=bool)
        self._waves: list[tuple[Array, ...]] = []
        self._most_waves = min(_MOST_WAVES, _MOST_OPERATIONS / len(walk(system.expressions)))
        self.expanded = self.values = 0
        rows, self.chances, self.branches = law
        self._starts = self._enter(rows)
        np.add.at(self._mass, self._starts, self.chances)

    @classmethod
    def of(cls, system: System, horizon: float, most_starts: int) -> "Listing | None":
        law = initial_law(system, most_starts)
        return law and cls(system, horizon, law)

    @property
    def rows(self) -> Array:
        return self._rows[: len(self._number)]

    @property
    def is_whole(self) -> bool:
        return not self._waiting.any()

    @property
    def hits(self) -> float:
        return float(self._mass[self._fate == HIT].sum())

    def _enter(self, rows: Array) -> Array:
        number, before = self._number, len(self._number)
        keys = digests(rows).tolist()
        numbers = np.array([number.setdefault(key, len(number)) for key in keys], dtype=int)
        found, firsts = np.unique(numbers, return_index=True)
        new = rows[firsts[found >= before]]
        if len(number) > len(self._rows):
            self._rows = np.vstack([self._rows, np.empty((len(number), rows.shape[1]))])
        self._rows[before : len(number)] = new
        hit, lost = self.stepper.values([self.system.target, self.system.abandon], new).T > 0
        sound = np.isfinite(new).all(axis=1)
        fate = np.where(sound & hit, HIT, np.where(sound & lost, LOST, UNKNOWN))
        self._fate, self._mass = np.append(self._fate, fate), np.append(self._mass, 0 * fate)
        self._waiting = np.append(self._waiting, sound & (fate == UNKNOWN))
        return numbers

    def grow(
        self, most: int, negligible: float, charge: Callable[[int], None] = lambda _: None
    ) -> None:
        """Until `most` are expanded, or the rest have less than this share of the hits' mass."""
        while (
            len(self._waves) < self._most_waves
            and self.expanded < most
            and self.values < _MOST_VALUES
        ):
            waiting = np.flatnonzero(self._waiting & (self._mass >= negligible * self.hits))
            if not len(waiting):
                return
            size = min(max(_WAVE, int(_WAVE_SHARE * self.expanded)), most - self.expanded)
            size = min(size, _WAVE_VALUES // (len(self.system.outcomes) * self._rows.shape[1]) + 1)
            wave = waiting[np.argsort(-self._mass[waiting], kind="stable")[:size]]
            moves, lasts = moves_of(self.system, self._rows[wave])
            # A rate that makes no sense is a fault, of which the simulation will tell.
            valid = (moves.odds > 0) & (moves.odds < np.inf)
            moves.after[~valid], odds = np.nan, np.where(valid, moves.odds, 1.0)
            after = self._enter(moves.after)
            leaving = np.bincount(moves.source, odds, len(wave)) + lasts / self.horizon
            share = odds / leaving[moves.source]
            np.add.at(self._mass, after, self._mass[wave[moves.source]] * share)
            self._waiting[wave] = False
            self._waves.append((wave, lasts, wave[moves.source], moves.outcome, odds, after))
            self.expanded += len(wave)
            self.values += moves.after.size
            charge(len(wave))

    def chain(self) -> Chain:
        from scipy import sparse

        none = np.empty(0, dtype=int)
        parts = zip((none, none > 0, none, none, none * 1.0, none), *self._waves)
        states, lasts, source, outcome, odds, after = map(np.concatenate, parts)
        size = len(states)
        place = size + self._fate
        place[states] = np.arange(size)
        source, after = place[source], place[after]
        moves = source != after
        rates = sparse.csr_array((odds[moves], (source[moves], after[moves])), (size, size + 3))
        return Chain(states, lasts, rates, place[self._starts], source, outcome, after)
