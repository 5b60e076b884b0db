"""The paths of an `rh.Simulator`, from their noise. They take the walks of any other method."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.errors import SimulationError
from rare_hpc.kernel.noise import layout as at
from rare_hpc.kernel.noise import vectors as compiled
from rare_hpc.kernel.noise.generators import BatchStreams, Bits
from rare_hpc.kernel.noise.paths import PEAK, plain_task
from rare_hpc.kernel.noise.sources import ENDLESS, Layout, Source
from rare_hpc.kernel.simulators import walks
from rare_hpc.kernel.simulators.blackbox import BlackBox, walk_arrays
from rare_hpc.language.simulators.inverting import Inverting
from rare_hpc.language.simulators.simulator import Simulator
from rare_hpc.particles import Array, Poll, TaskOutput


@dataclass(frozen=True, eq=False)
class SimulatorPaths:
    box: BlackBox
    blank = Layout(1, None)

    @property
    def sources(self) -> tuple[Source, ...]:
        """In the order of compiled/bits.py."""
        steps = self.box.horizon / self.box.dt
        most, numbers = (
            math.ceil(steps) if steps < ENDLESS else ENDLESS,
            range(1, at.MOST_DRAWS + 1),
        )
        return (
            *(Source(f"initial draw {k}", most=1, is_optional=True) for k in numbers),
            *(Source(f"draw {k}", most=most, is_optional=True) for k in numbers),
            Source("further draws", most=0),
        )

    @property
    def width(self) -> int:
        return self.box.width

    def cost(self, steps: int, events: int, births: int) -> float:
        return self.box.cost(steps, events, births)

    def attach(self, model: Any) -> SimulatorPaths:
        return SimulatorPaths(self.box.attach(model))

    def runner(self, layout: Layout, poll: Poll, tolerant: bool, trace: int = 0) -> _Runner:
        return _Runner(self.box, layout.table(self.sources, None), poll, tolerant, trace)


@functools.lru_cache(maxsize=4)
def _generator_type(simulator: Simulator) -> type[np.random.Generator]:
    """Functions that were compiled for a fixed signature take only NumPy's own type."""
    if not any(hasattr(x, "py_func") for x in simulator.functions.values()):
        return Inverting
    from numba.core.errors import NumbaError

    from rare_hpc.kernel.noise import numba_generator  # noqa: F401 - it registers itself

    table = SimulatorPaths.blank.table([Source("")] * (2 * at.MOST_DRAWS + 1), None)
    seed, rng = np.zeros(1), Inverting(bits := Bits(table))
    bits.words[at.VECTOR] = seed.ctypes.data
    try:
        state = simulator.functions["initial"](rng)
        if not simulator.batch:
            simulator.functions["step"](state if simulator.objects else np.array(state, float), rng)
    except (NumbaError, TypeError):
        return np.random.Generator
    return Inverting


class _Runner:
    def __init__(self, box: BlackBox, table: Array, poll: Poll, tolerant: bool, trace: int) -> None:
        self.table, self.steps, self.events, self.trace = table, 0, 0, list[Array]()
        self._box, self._poll, self._tolerant = box, poll, tolerant
        self._task, bits = plain_task(box.width, trace), Bits(table)
        rng, step = _generator_type(box.simulator)(bits), bits.words[at.STEP : at.STEP + 1]
        self._randomness = walks.Randomness(rng, bits.words, step, self._streams)

    def _streams(self, seeds: Array, step: int) -> BatchStreams:
        normals = functools.partial(compiled.step_normals, self.table, seeds[:, at.VECTOR], step)
        return BatchStreams(len(seeds), normals)

    def run(self, vectors: Array) -> Array:
        rows = np.zeros((len(vectors), self._box.width))
        rows[:, p.ID] = np.arange(len(rows))
        self._walk(rows, vectors)
        return rows

    def _walk(self, rows: Array, vectors: Array) -> None:
        """After a fault, a tolerant runner halves the paths until it has that one alone."""
        box, simulator, output = self._box, self._box.simulator, TaskOutput()
        seeds = np.zeros((len(rows), at.BITS_WIDTH), np.int64)
        seeds[:, at.VECTOR], seeds[:, at.SOURCES] = vectors, self.table.ctypes.data
        ends, tick = walks.fresh_ends(len(rows)), functools.partial(self._poll, 0.0)
        walk = walks.Walk(
            simulator,
            self._task,
            box.dt,
            box.last,
            rows,
            seeds,
            ends,
            output,
            tick,
            self._randomness,
        )
        try:
            if simulator.objects:
                walks.walk_objects(walk, [])
            elif len(rows):
                (walks.walk_batch if simulator.batch else walk_arrays)(walk)
        except SimulationError:
            if not self._tolerant:
                raise
            rows[:, p.ID + 1 :], half = 0.0, len(rows) // 2
            if half:
                self._walk(rows[:half], vectors[:half])
                return self._walk(rows[half:], vectors[half:])
            ends[:, walks.PEAK] = math.nan
        rows[:, PEAK] = ends[:, walks.PEAK]
        self.steps, self.events = self.steps + output.steps, self.events + len(rows)
        self.trace += output.trace
