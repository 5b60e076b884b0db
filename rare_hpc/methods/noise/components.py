"""One law with independent columns, fitted to weighted hits.

There are far more columns than hits, so columns share their parameters unless the hits show that
they differ. A *cell* is one agent's columns of a source in one block of steps, and a *group* is a
block's cells of all agents. A cell gets a mean of its own only if that stands out from its group's.
The rest of a group share a normal law. Draws and clocks may also get a second one, for a share of
their values: that is how any few of many agents come to fail.
"""

import math
from dataclasses import dataclass

import numpy as np

from rare_hpc.kernel.noise import layout as at
from rare_hpc.kernel.noise.sources import Layout
from rare_hpc.particles import Array

_TIME_BLOCKS, _EVENT_BLOCKS, _FIRST_EVENTS = 16, 6, 2  # the first events of a source stand alone
_GRID = np.linspace(-10, 10, 251)  # bins of 0.08, for a group's values
_SIGNIFICANT = 2.5  # standard errors; a parameter is shrunk by the square of this over its own
_NARROW, _WIDENED = 0.15, 2.5  # a column is narrowed only below this deviation, and by less
_LEAST_SCALE, _LEAST_TAIL_SCALE = 0.8, 0.1  # below 0.71, weights have no variance
_TAIL_GAIN = 12.0  # in log-likelihood, that three more parameters must bring
_ROUNDS = 20  # of EM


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


def _shrunk(value: Array, error: Array) -> Array:
    least = _SIGNIFICANT * error
    return value * (1 - (least / np.maximum(np.abs(value), least)) ** 2)


def _own_cells(cells: Cells, mean: Array, variance: Array, count: float) -> Array:
    """Whether each cell stands out from its group."""
    own, is_single = np.zeros(len(mean), dtype=bool), cells.sizes == 1
    for group in range(len(cells.is_increment)):
        ours = np.flatnonzero(cells.groups == group)
        centre, spread = np.median(mean[ours]), max(np.mean(variance[ours]), 1.0)
        centre *= len(ours) > 3
        errors = np.abs(mean[ours] - centre) * np.sqrt(count * cells.sizes[ours] / spread)
        stands_out = errors > _SIGNIFICANT + math.sqrt(math.log(len(ours)))
        own[ours] = stands_out & (is_single[ours] | (len(ours) > 1))
    return own | (is_single & (variance < _NARROW**2) & (count > 5))


def _density(mean: Array, scale: Array) -> Array:
    return np.exp(-0.5 * ((_GRID - mean[..., None]) / scale[..., None]) ** 2) / scale[..., None]


def _moments(mass: Array) -> tuple[Array, Array, Array]:
    total = np.maximum(mass.sum(axis=-1), 1e-300)
    mean = mass @ _GRID / total
    return total, mean, np.sqrt(np.maximum(mass @ _GRID**2 / total - mean**2, 0.0))


def _with_tails(histograms: Array) -> tuple[Array, Array]:
    """For each row: the five parameters of the best pair of normals, and its log-likelihood."""
    normal = _density(np.zeros(()), np.ones(()))
    excess = np.maximum(histograms - normal / normal.sum(), 0) * (np.abs(_GRID) > 0.5) + 1e-12
    far = np.array([excess * (_GRID > 0), excess * (_GRID < 0), excess])
    for _ in range(_ROUNDS):
        share, tail_mean, tail_scale = _moments(far)
        _, mean, scale = _moments(np.maximum(histograms - far, 0) + 1e-12 * normal)
        share, scale = share.clip(1e-9, 0.5), np.maximum(scale, _LEAST_SCALE)
        tail_scale = np.maximum(tail_scale, _LEAST_TAIL_SCALE)
        tail = share[..., None] * _density(tail_mean, tail_scale)
        both = tail + (1 - share[..., None]) * _density(mean, scale) + 1e-300
        far = histograms * tail / both
    fits = (histograms * np.log(both)).sum(axis=-1)
    best, rows = fits.argmax(axis=0), np.arange(len(histograms))
    return np.stack([mean, scale, share, tail_mean, tail_scale], axis=-1)[best, rows], fits[
        best, rows
    ]


def _shared_laws(cells: Cells, noise: Array, weight: Array, group: Array, count: float) -> Array:
    """A row of parameters for each group. `group` is each column's, or -1."""
    groups, mean, square = len(cells.is_increment), weight @ noise, weight @ noise**2
    columns = np.bincount(group + 1, minlength=groups + 1)[1:]
    mean, square = (
        np.bincount(group + 1, x, groups + 1)[1:] / np.maximum(columns, 1) for x in (mean, square)
    )
    values, variance = np.maximum(count * columns, 1e-9), np.maximum(square - mean**2, 1e-9)
    laws = np.tile([0.0, 1.0, 0.0, 0.0, 1.0], (groups, 1))
    laws[:, 0] = _shrunk(mean, np.sqrt(np.maximum(variance, 1) / values))
    widening = _shrunk(np.sqrt(variance) - 1, np.sqrt(1 / values))
    laws[:, 1] = np.where(cells.is_increment, 1.0, np.maximum(1 + widening, _LEAST_SCALE))
    wanted = np.flatnonzero(~cells.is_increment & (columns > 0))
    if len(wanted):
        read = np.flatnonzero(np.isin(group, wanted))
        bins = np.rint((noise[:, read] - _GRID[0]) / (_GRID[1] - _GRID[0])).clip(0, len(_GRID) - 1)
        places = np.searchsorted(wanted, group[read]) * len(_GRID) + bins.astype(np.int64)
        sums = np.bincount(places.ravel(), np.repeat(weight, len(read)), len(wanted) * len(_GRID))
        histograms = sums.reshape(len(wanted), -1) / columns[wanted, None]
        tailed, fit = _with_tails(histograms)
        plain = (histograms * np.log(_density(*laws[wanted, :2].T) + 1e-300)).sum(axis=1)
        better = (fit - plain) * values[wanted] > _TAIL_GAIN
        tailed[:, 0] = _shrunk(tailed[:, 0], np.sqrt(1 / values[wanted]))
        tailed[:, 1] = 1 + _shrunk(tailed[:, 1] - 1, np.sqrt(1 / values[wanted]))
        laws[wanted[better]] = tailed[better] * [1, 1, 1, 1, 1.2]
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
    laws[is_own] = np.column_stack(
        [mean, np.where(cells.sizes == 1, scale, 1.0), 0 * mean, 0 * mean, 1 + 0 * mean]
    )[cell[is_own]]
    changed = np.flatnonzero((cell >= 0) & (laws[:, :3] != [0, 1, 0]).any(axis=1))
    assert laws.shape[1] == at.ENTRY_WIDTH - 1
    return np.column_stack([changed, laws[changed]])
