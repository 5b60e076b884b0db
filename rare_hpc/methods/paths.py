"""The weighted paths that reached a pilot's last level, as arrays to fit a change of law to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine.replay import lineage, replay
from rare_hpc.language.calculus import evaluate
from rare_hpc.language.graph import TIME, Expr
from rare_hpc.language.system import System
from rare_hpc.methods.pilot import Pilot, Trial
from rare_hpc.particles import Array

_MOST_PATHS = 2000
_MOST_VALUES = 2**24
_FEWEST_EFFECTIVE = 30


@dataclass(frozen=True)
class Paths:
    system: System
    rows: Array  # traces, leg after leg
    weight: Array  # for each row, the share of all paths that go through its leg
    effective: float  # how many independent paths they are worth

    @property
    def span(self) -> Array:
        """The time from each row to the next of its leg."""
        gaps = np.diff(self.rows[:, p.TIME], append=0.0)
        return np.where(self.rows[:, p.EVENT] == p.ENDED, 0.0, gaps)

    def at(self, expressions: list[Expr], rows: Any = slice(None)) -> list[Array]:
        chosen = self.rows[rows]
        values = {TIME: chosen[:, p.TIME], **dict(zip(self.system.variables, chosen.T[p.STATE :]))}
        return [np.nan_to_num(x + np.zeros(len(chosen))) for x in evaluate(expressions, values)]

    def integrals(self, expressions: list[Expr]) -> Array:
        """The mean integral of each expression along a path."""
        mass = self.weight * self.span
        rows = np.flatnonzero(mass > 0)
        parts = np.array_split(rows, len(rows) // 20_000 + 1)  # a large graph has many temporaries
        return sum(
            np.array([np.sum(mass[part] * (a + b)) / 2 for a, b in zip(*ends)])
            for part in parts
            for ends in [(self.at(expressions, part), self.at(expressions, part + 1))]
        )

    def events(self, kind: int) -> tuple[Array, Array]:
        """The rows of one kind of event, and their subjects."""
        rows = np.flatnonzero(self.rows[:, p.EVENT] == kind)
        return rows, self.rows[rows, p.SUBJECT].astype(np.int64)

    def counts(self) -> Array:
        """The mean number of times that a path takes each outcome."""
        rows, outcomes = self.events(p.JUMPING)
        return np.bincount(outcomes, self.weight[rows], len(self.system.outcomes))


def effective_size(weight: Array) -> float:
    return float(weight.sum() ** 2 / (weight**2).sum())


def paths_of(pilot: Pilot, trial: Trial) -> Paths:
    """Replay the survivors of the last level. Weights that rest on a few paths are tempered,
    which keeps the next fit near the law that drew them."""
    log_weight = trial.last.log_weight - trial.last.log_weight.max()
    while effective_size(np.exp(log_weight)) < min(_FEWEST_EFFECTIVE, len(log_weight) / 2):
        log_weight *= 0.8
    weight = np.exp(log_weight)
    count = min(_MOST_PATHS, len(weight), _MOST_VALUES // (200 * pilot.problem.width))
    points = (np.arange(count) + 0.5) / count * weight.sum()
    chosen = np.searchsorted(np.cumsum(weight), points)
    by_family = np.bincount(trial.last.founder[chosen]).astype(float)
    # Relatives share their early past but not their late one.
    effective = min(effective_size(weight), count, 4 * effective_size(by_family))

    line = lineage(trial.populations[:0:-1], chosen)
    traces = replay(pilot.mutate, trial.recipe, trial.populations[0], line, pilot.stride())
    shares = [
        (np.bincount(level.of_chosen) / count)[trace[:, p.ID].astype(np.int64)]
        for level, trace in zip(line, traces)
    ]
    return Paths(pilot.problem.system, np.concatenate(traces), np.concatenate(shares), effective)
