"""Run the ancestors of chosen survivors again, from their keys, and record their paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine.loop import Recipe
from rare_hpc.errors import RareHpcError
from rare_hpc.particles import Array, Mutate, Task
from rare_hpc.population import Population


@dataclass(frozen=True)
class Ancestors:
    """The distinct ancestors at one level."""

    row: Array  # in that level's population
    parent: Array  # the same, one level before
    replicate: Array
    particle: Array
    digest: Array
    of_chosen: Array  # for each chosen survivor, which of these is its ancestor


def ancestors(population: Population, rows: Array) -> Ancestors:
    """For the level before, pass `result.parent[result.of_chosen]`."""
    row, of_chosen = np.unique(rows, return_inverse=True)
    columns = (population.parent, population.replicate, population.particle)
    return Ancestors(row, *(c[row] for c in columns), population.rows[row, p.DIGEST], of_chosen)


def replay(
    mutate: Mutate, recipe: Recipe, origin: Population, line: Sequence[Ancestors], stride: int
) -> list[Array]:
    """One trace for each level; a row's ID is the position of its particle in `line[level]`.

    Weights do not steer a path, so each leg starts from a log-weight of zero.
    """
    traces, parents, rows = [], origin.rows, np.arange(len(origin.rows))
    for stage, level in enumerate(line):
        count = len(level.row)
        columns = [np.searchsorted(rows, level.parent), np.arange(count), np.ones(count)]
        broods = np.column_stack([*columns, level.replicate, level.particle, np.zeros(count)])
        task = Task(parents, broods, recipe.key, stage, recipe.threshold(stage), trace=stride)
        harvest = mutate(recipe.mutator, task)
        parents, rows = p.in_id_order(harvest.survivors, recipe.mutator.width), level.row
        if not np.array_equal(parents[:, p.DIGEST], level.digest):
            raise RareHpcError(
                f"paths replayed to level {stage + 1} do not end where the run's did. Replay "
                "needs the model and the version of rare-hpc that made the run."
            )
        traces.append(p.in_id_order(harvest.trace, recipe.mutator.width + p.TRACE_EXTRA))
    return traces
