"""One law with independent columns, fitted to weighted hits.

There are far more columns than hits, so columns share their parameters unless the hits show that
they differ. A *cell* is one agent's columns of a source in one block of steps, and a *group* is a
block's cells of all agents. A cell gets a mean of its own only if that stands out from its group's.
The rest of a group share a normal law. Draws and clocks may also get a second law, for a share of
their values: that is how any few of many agents come to fail.
"""

import math
from dataclasses import dataclass

import numpy as np

from rare_hpc.kernel.noise.sources import Layout
from rare_hpc.methods.noise import shapes
from rare_hpc.particles import Array

_TIME_BLOCKS, _EVENT_BLOCKS, _FIRST_EVENTS = 16, 6, 2  # the first events of a source stand alone
_STANDS_OUT = 2.5  # standard errors, and more among many cells
_NARROW, _WIDENED = 0.15, 2.5  # a column is narrowed only below this deviation, and by less


@dataclass(frozen=True, eq=False)
class Cells:
    of_column: Array  # -1 for a seed
    sizes: Array
    groups: Array  # of each cell
    is_increment: Array  # of each group
    is_fleet: Array

    @classmethod
    def of(cls, layout: Layout) -> "Cells":
        columns, groups, numbers = [np.full(layout.seeds, -1)], [], dict[tuple[str, int], int]()
        increments, fleets = [], []
        for source in layout.sources:
            steps = np.arange(source.steps)
            if source.is_increment:
                block = steps * _TIME_BLOCKS // source.steps
            else:
                later = (
                    (steps - _FIRST_EVENTS) * _EVENT_BLOCKS // max(source.steps - _FIRST_EVENTS, 1)
                )
                block = np.where(steps < _FIRST_EVENTS, steps, _FIRST_EVENTS + later)
            _, block, counts = np.unique(block, return_inverse=True, return_counts=True)
            columns.append(
                (len(groups) + block[:, None] * source.agents + np.arange(source.agents)).ravel()
            )
            for number, count in enumerate(counts):
                # Lone draws or clocks may be like agents, written out.
                is_lone = count * source.agents == 1 and not source.is_increment
                key = source.name.split()[0] if is_lone else f"{source.name}.", number
                if key not in numbers:
                    numbers[key] = len(numbers)
                    increments, fleets = (
                        [*increments, source.is_increment],
                        [*fleets, source.agents > 1],
                    )
                groups += [numbers[key]] * source.agents
        of_column = np.concatenate(columns)
        sizes = np.bincount(of_column[of_column >= 0])
        return cls(of_column, sizes, np.array(groups), np.array(increments), np.array(fleets))

    def sums(self, values: Array) -> Array:
        """Of a value for each column."""
        return np.bincount(self.of_column + 1, values)[1:]


def _own_cells(cells: Cells, mean: Array, variance: Array, count: float) -> Array:
    """Whether each cell stands out from its group."""
    own, is_single = np.zeros(len(mean), dtype=bool), cells.sizes == 1
    for group in range(len(cells.is_increment)):
        ours = np.flatnonzero(cells.groups == group)
        centre, spread = np.median(mean[ours]), max(np.mean(variance[ours]), 1.0)
        centre *= len(ours) > 3
        errors = np.abs(mean[ours] - centre) * np.sqrt(count * cells.sizes[ours] / spread)
        stands_out = errors > _STANDS_OUT + math.sqrt(math.log(len(ours)))
        own[ours] = stands_out & (is_single[ours] | (len(ours) > 1))
    return own | (is_single & (variance < _NARROW**2) & (count > 5))


def _shared_laws(cells: Cells, noise: Array, weight: Array, group: Array, count: float) -> Array:
    """A row of parameters for each group. `group` is each column's, or -1."""
    groups, mean, square = len(cells.is_increment), weight @ noise, weight @ noise**2
    columns = np.bincount(group + 1, minlength=groups + 1)[1:]
    mean, square = (
        np.bincount(group + 1, x, groups + 1)[1:] / np.maximum(columns, 1) for x in (mean, square)
    )
    values, variance = np.maximum(count * columns, 1e-9), np.maximum(square - mean**2, 1e-9)
    laws = np.tile(shapes.STANDARD, (groups, 1))
    laws[:, 0] = shapes.shrunk(mean, np.sqrt(np.maximum(variance, 1) / values))
    widening = shapes.shrunk(np.sqrt(variance) - 1, np.sqrt(1 / values))
    laws[:, 1] = np.where(cells.is_increment, 1.0, np.maximum(1 + widening, shapes.LEAST_SCALE))
    wanted = np.flatnonzero(~cells.is_increment & (columns > 0))
    if len(wanted):
        read = np.flatnonzero(np.isin(group, wanted))
        places = np.searchsorted(wanted, group[read]) * shapes.BINS + shapes.bins_of(noise[:, read])
        sums = np.bincount(places.ravel(), np.repeat(weight, len(read)), len(wanted) * shapes.BINS)
        histograms = sums.reshape(len(wanted), -1) / columns[wanted, None]
        laws[wanted] = shapes.best_laws(histograms, laws[wanted], values[wanted])
    return laws


def component(cells: Cells, noise: Array, weight: Array, count: float) -> Array:
    """Its entries. The hits are worth `count` independent ones."""
    weight = weight / weight.sum()
    mean = cells.sums(weight @ noise) / cells.sizes
    variance = np.maximum(cells.sums(weight @ noise**2) / cells.sizes - mean**2, 0.0)
    own = _own_cells(cells, mean, variance, count)
    cell = cells.of_column
    is_own = own[cell] & (cell >= 0)
    group = np.where(is_own | (cell < 0), -1, cells.groups[cell])
    laws = _shared_laws(cells, noise, weight, group, count)[group]
    deviation = np.sqrt(variance)
    narrowed = np.maximum(_WIDENED * deviation, 1e-12)
    scale = np.where(deviation < _NARROW, narrowed, np.maximum(deviation, 1.0))
    laws[is_own] = shapes.STANDARD
    laws[is_own, :2] = np.column_stack([mean, np.where(cells.sizes == 1, scale, 1.0)])[cell[is_own]]
    changed = np.flatnonzero((cell >= 0) & (laws[:, :3] != [0, 1, 0]).any(axis=1))
    return np.column_stack([changed, laws[changed]])
