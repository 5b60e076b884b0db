"""What the mutators on the noise share: blocks of particles, with their keys, cost and rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.noise.paths import PEAK, Paths, Runner, ends_and_read, ends_of
from rare_hpc.kernel.noise.sources import Layout
from rare_hpc.kernel.simulators.blackbox import seeds_of
from rare_hpc.kernel.simulators.walks import digests
from rare_hpc.particles import Array, Poll, Task, TaskOutput

LANES = 64  # chains; with fewer, the calls from Python cost more than their work
_NORMAL_COST, _VECTOR_COST = 1.5, 100.0  # nanoseconds to draw or move a vector
_BLOCK, _BLOCK_VALUES = 1024, 2**17  # vectors at once, and normals, which should stay in the cache


class Runners:
    """Those of one task, with an account of their work."""

    def __init__(self, layout: Layout, poll: Poll, tolerant: bool) -> None:
        self.layout, self.poll, self.tolerant = layout, poll, tolerant
        self._open: dict[Paths, Runner] = {}
        self._counts: dict[Paths, int] = {}

    def of(self, paths: Paths, count: int) -> Runner:
        """For so many more paths."""
        if paths not in self._open:
            self._open[paths] = paths.runner(self.layout, self.poll, self.tolerant)
        self._counts[paths] = self._counts.get(paths, 0) + count
        return self._open[paths]

    def ends(self, paths: Paths, noise: Array) -> Array:
        return ends_of(self.of(paths, len(noise)), noise)

    def read(self, paths: Paths, noise: Array) -> tuple[Array, Array]:
        return ends_and_read(self.of(paths, len(noise)), noise)

    def hits(self, paths: Paths, noise: Array) -> Array:
        return self.ends(paths, noise)[:, PEAK] == np.inf

    def charge(self, output: TaskOutput) -> TaskOutput:
        """A path counts as one step more than it takes, and `events` count nanoseconds."""
        for paths, runner in self._open.items():
            output.steps += runner.steps + self._counts[paths]
        output.events += sum(self._events(paths, runner) for paths, runner in self._open.items())
        return output

    def _events(self, paths: Paths, runner: Runner) -> int:
        """Whole numbers for each thing counted, so that the sum does not depend on the shards."""
        each = paths.cost(0, 0, 1) + _VECTOR_COST + _NORMAL_COST * self.layout.width
        prices = (paths.cost(1, 0, 0), paths.cost(0, 1, 0), each)
        counts = (runner.steps, runner.events, self._counts[paths])
        return sum(max(round(price), 1) * count for price, count in zip(prices, counts))


def block_size(layout: Layout) -> int:
    return min(max(_BLOCK_VALUES // layout.width, LANES), _BLOCK)


def blocks(task: Task, layout: Layout) -> Iterator[Array]:
    """The task's particles, each in a row of its own."""
    total, size = int(task.siblings[:, p.COUNT].sum()), block_size(layout)
    return (p.singly(task.siblings, k, min(k + size, total)) for k in range(0, total, size))


def keys_of(task: Task, siblings: Array) -> Array:
    seeds = seeds_of(task.key, siblings[:, p.REPLICATE], task.stage, siblings[:, p.FIRST_INDEX])
    return np.ascontiguousarray(seeds[:, 0])


def digest_of(noise: Array) -> Array:
    return digests(noise[:, 0], noise.sum(axis=1)).astype(np.float64)


def enter_in_census(output: TaskOutput, task: Task, siblings: Array, digest: Any) -> None:
    census = np.zeros((len(siblings), p.CENSUS_WIDTH))
    census[:, p.ID], census[:, p.END_DIGEST], census[:, p.BIRTH_DIGEST] = (
        siblings[:, p.FIRST_ID],
        digest,
        digest,
    )
    output.census.append(census[census[:, p.ID] < task.census])


def add_hits(
    output: TaskOutput, task: Task, paths: Paths, layout: Layout, rows: Array, noise: Array
) -> None:
    """`rows` are the last of their paths, with their IDs and weights."""
    rows[:, p.PASSED], rows[:, p.GUIDE], rows[:, p.DIGEST] = np.inf, 0.0, digest_of(noise)
    output.survivors.append(rows)
    for k in range(len(rows) if task.trace else 0):
        runner = paths.runner(layout, lambda share: None, False, task.trace)
        ends_of(runner, noise[k : k + 1])
        output.trace.append(np.concatenate(runner.trace))
        output.trace[-1][:, p.ID] = rows[k, p.ID]


def run_block(
    output: TaskOutput,
    task: Task,
    runners: Runners,
    paths: Paths,
    siblings: Array,
    noise: Array,
    log_ratio: float = 0.0,
) -> None:
    """Run one path for each sibling, and keep the hits. All have the same likelihood ratio."""
    rows = runners.ends(paths, noise)
    rows[:, p.ID] = siblings[:, p.FIRST_ID]
    rows[:, p.LOG_WEIGHT] = siblings[:, p.SIBLING_LOG_WEIGHT] + log_ratio
    enter_in_census(output, task, siblings, digest_of(noise))
    hit = rows[:, PEAK] == np.inf
    add_hits(output, task, paths, runners.layout, rows[hit], noise[hit])


def add_noise(output: TaskOutput, rows: Array, noise: Array) -> None:
    output.objects |= zip(rows[:, p.ID].astype(np.int64).tolist(), map(np.ndarray.tobytes, noise))


def noise_in(objects: Any, layout: Layout) -> Array:
    return np.frombuffer(bytearray().join(objects)).reshape(-1, layout.width)
