"""The pilot of subset simulation: for each band of one subproblem, find levels that lead to the
target, or show that the band is too unlikely to matter."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.methods.estimators.subset import move_laws, walk
from rare_hpc.methods.estimators.subset.stored import Level
from rare_hpc.particles import Array

MOVES = 20  # of a chain at an ordinary level
_PASS_SHARE = 0.2  # near the optimum of variance times cost
_FIRST_SHARE = 0.04  # the same for independent vectors, which are worth more than a chain's states
_TELLING_SHARE = 0.7  # a level that more states pass tells nothing
_PASSES, _FIRST_PASSES = 10, 2  # states of a chain that should pass a level, and the first
_FEWEST_SURVIVORS = 6  # chains; a level with fewer is run again, with
_GROWTH = 4  # times the moves
_LONGEST, _DIRECT = 4000, 64  # moves, and vectors of a particle that needs no chain
_DIRECT_HITS = 4  # independent vectors that hit; with so many, the band needs no levels
_MOST_LEVELS = 60
_NONE_SEEN = 3.0  # events that are expected, at most, where none is seen
_RESOLUTION = 2.0**30  # scores that differ by less than one part in this lie on one plateau


def _rounded(scores: Array, by: float = 0.0) -> Array:
    """To the digits that are no rounding error, and then moved by so many of the last."""
    mantissa, exponent = np.frexp(scores)
    return np.ldexp((np.rint(mantissa * _RESOLUTION) + by) / _RESOLUTION, exponent)


def next_threshold(scores: Array, weights: Array, share: float = _PASS_SHARE) -> float:
    """From the states at the present level. On a plateau, any rise will do."""
    values, inverse = np.unique(_rounded(scores), return_inverse=True)
    reaching = np.cumsum(np.bincount(inverse, weights)[::-1])[::-1] / weights.sum()
    if values[-1] == math.inf and reaching[-1] >= share / 2:
        return math.inf
    telling = np.flatnonzero(reaching <= _TELLING_SHARE)
    if len(telling):
        best = telling[np.argmin(np.abs(np.log(reaching[telling] / share)))]
        if reaching[best] >= share / 4:
            return float(_rounded(values[best], -0.5) if values[best] else 0.0)
        values = values[:best]
    return float(_rounded(values[-1], 0.5) if values[-1] else math.ulp(0.0))


@dataclass(eq=False)
class LevelFinder:
    """The adaptive choice of one band's levels."""

    band: int
    mass: float  # its chance to have come this far
    moves: int  # for the next level
    most_moves: int  # at which it counts as flat, if nothing has passed
    threshold: float = math.nan  # of the next level; NaN until some vectors have been seen
    move_law: Array = field(default_factory=move_laws.first_move_law)
    levels: list[Level] = field(default_factory=list)
    rows: Array = field(default_factory=lambda: np.empty((0, 0)))
    noise: Array = field(default_factory=lambda: np.empty((0, 0)))
    is_flat: bool = False
    faults: float = 0.0  # their chance
    seen_risk: float = 0.0  # the same for hits, at any level
    least_moves: int = MOVES
    passes: float = _PASSES
    pass_share: float = _PASS_SHARE
    by_kind: float = move_laws.BY_KIND
    mixed_survivors: float = 0.0  # with fewer, short chains are run again, longer

    @property
    def has_arrived(self) -> bool:
        return bool(self.levels) and self.levels[-1].threshold == math.inf

    @property
    def is_under_way(self) -> bool:
        return not (self.has_arrived or self.is_flat or len(self.levels) == _MOST_LEVELS)

    @property
    def next_level(self) -> Level:
        """The first look at a band only takes a census."""
        if math.isnan(self.threshold):
            return Level(math.nan, max(self.moves // _GROWTH, 1), 1.0, self.move_law)
        return Level(self.threshold, self.moves, 1.0, self.move_law)

    @property
    def _fewest_survivors(self) -> float:
        is_short = bool(self.levels) and self.moves < _GROWTH * self.least_moves
        return max(_FEWEST_SURVIVORS, self.mixed_survivors * is_short)

    def beyond_plateau(self, count: int) -> float:
        """A bound on the chance to pass a level that none of so many chains has passed."""
        return self.mass * min(_NONE_SEEN / (count * self.moves), 1.0)

    def begin_at(self, level: Level, rows: Array, noise: Array) -> None:
        """With the survivors of a first level that was sampled otherwise."""
        self.levels, self.rows, self.noise, self.moves = [level], rows, noise, self.least_moves
        self.mass = float(np.exp(rows[:, p.LOG_WEIGHT]).sum())
        self.threshold = next_threshold(rows[:, p.SCORE], np.ones(len(rows)), self.pass_share)

    def learn(self, census: Array, rows: Array, noise: Array, count: int) -> None:
        """From `count` chains that tried the next level."""
        scores, is_first = census[:, walk.AFTER], not self.levels
        weights = census[:, walk.SIZE] if is_first else np.ones(len(census))
        faulty = np.isnan(census[:, walk.BEFORE])
        chances = weights / len(census) * (1 if is_first else self.mass)
        self.faults = max(self.faults, chances[faulty].sum())
        self.seen_risk = max(self.seen_risk, chances[scores == math.inf].sum())
        valid = (weights > 0) & ~np.isnan(scores)
        if is_first:
            self.mass, move_law = weights.mean() or self.mass, self.move_law
        else:
            option, before = census[:, walk.OPTION].astype(np.int64), census[:, walk.BEFORE]
            before = np.where(faulty, scores, before)
            move_law = move_laws.best_move_law(
                option, _rounded(before), _rounded(scores), census[:, walk.SIZE], self.by_kind
            )
            self.move_law = move_laws.exploring(move_law)
        if not valid.any():
            self.is_flat = True
            return
        scores, weights = scores[valid], weights[valid]
        passing, hits = scores >= self.threshold, np.count_nonzero(scores == math.inf)
        only_hits = hits and hits == np.count_nonzero(passing)
        if self.threshold != math.inf and (only_hits or (is_first and hits >= _DIRECT_HITS)):
            self.threshold = math.inf
        elif math.isnan(self.threshold):
            self.threshold = next_threshold(scores, weights, _FIRST_SHARE)
        elif len(rows) < self._fewest_survivors and self.moves < self.most_moves:
            self.moves = min(_GROWTH * self.moves, self.most_moves)
        elif not len(rows):
            self.is_flat = True
        else:
            self._pass(weights[passing].sum() / weights.sum(), move_law, rows, noise, count)
            self.threshold = next_threshold(scores[passing], weights[passing], self.pass_share)

    def _pass(self, chance: float, move_law: Array, rows: Array, noise: Array, count: int) -> None:
        """A chain should as a rule give a survivor, however slowly it mixes."""
        for_most = self.moves / -math.log1p(-min(len(rows) / count, 0.99))
        moves = max(self.passes / chance, min(for_most, _GROWTH * self.moves))
        if not self.levels:
            moves = min(_FIRST_PASSES / chance, _DIRECT if self.threshold == math.inf else _LONGEST)
        least = self.least_moves
        moves = min(max(math.ceil(moves), least if self.levels else 1), _LONGEST)
        self.levels.append(replace(self.next_level, moves=moves, chance=chance, move_law=move_law))
        self.moves = max(least, min(moves, self.moves) // 2) if len(self.levels) > 1 else least
        self.rows, self.noise, self.mass = rows, noise, float(np.exp(rows[:, p.LOG_WEIGHT]).sum())
