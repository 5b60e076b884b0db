"""The calls of an `rh.Function`, from their noise. A call counts as one step."""

from __future__ import annotations

import ctypes
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.errors import InputError, SimulationError
from rare_hpc.kernel import layout as at
from rare_hpc.kernel.noise.paths import PEAK, addresses_of
from rare_hpc.kernel.noise.sources import Layout, Source
from rare_hpc.kernel.noise.vectors import Request
from rare_hpc.kernel.simulators.walks import SLICE
from rare_hpc.language.calls.function import Function
from rare_hpc.language.calls.generator import STREAMS, Streams
from rare_hpc.language.calls.timeout import Hung, alarm
from rare_hpc.particles import Array, Poll

# Nanoseconds, whatever a call really takes: no clock may decide a plan, and at this price even
# the smallest pilots search, and the usual ones may make a few million calls.
_CALL_COST = 5e4
_REPEATED = 64  # one in so many calls is made twice
_FEWEST_HASHED = 32  # normals that are made at once beyond a vector


@dataclass(frozen=True, eq=False)
class CallPaths:
    function: Function
    blank = Layout(1, None)
    lanes = 1

    @property
    def sources(self) -> tuple[Source, ...]:
        if inputs := self.function.inputs:
            return tuple(Source(f"draw {name}", most=1) for name in inputs.sources)
        return tuple(Source(f"draw {k + 1}", is_optional=True) for k in range(STREAMS))

    @property
    def width(self) -> int:
        return p.STATE + self.function.width

    def cost(self, steps: int, events: int, births: int) -> float:
        return _CALL_COST * (steps + births)

    def __reduce__(self) -> tuple[Any, ...]:
        return CallPaths, (None,)

    def attach(self, model: Any) -> CallPaths:
        return CallPaths(model)

    def runner(self, layout: Layout, poll: Poll, tolerant: bool, trace: int = 0) -> _Runner:
        """It tolerates no fault: the cause may pass, and a pilot would keep the gap for good."""
        return _Runner(self.function, layout.table(self.sources, None), poll, trace)


def _held(vector: int, first: int, count: int) -> Any:
    return (ctypes.c_double * count).from_address(vector + 8 * first)


class _Runner:
    """Its `steps` are the calls that were repeated; whoever runs it counts the others."""

    def __init__(self, of: Function, table: Array, poll: Poll, trace: int) -> None:
        self.table, self.steps, self.events, self.trace = table, 0, 0, list[Array]()
        self._of, self._poll, self._traces = of, poll, trace
        self._places = table[:, [at.SOURCE_FIRST, at.SOURCE_STEPS]].tolist()
        self._rng = Streams()

    def _normals(self, table: Array, vectors: Array, count: int) -> Array:
        """The first so many of each source in the table, for each vector."""
        found = np.empty((len(vectors), len(table) * count))
        ranges = np.column_stack([count * np.arange(len(table)), np.full(len(table), count)])
        given = {"old": np.ascontiguousarray(vectors), "new": addresses_of(found), "ranges": ranges}
        Request(
            "extend_noise", 0, count=len(found), sources=table, source_count=len(table), **given
        )()
        return found

    def _stream(self, vector: int, stream: int, count: int) -> list[float]:
        first, steps = self._places[stream]
        if count <= steps:
            return list(_held(vector, first, steps)[:])
        table = self.table[stream : stream + 1].copy()
        table[:, at.SOURCE_COPY] = 0
        return list(
            self._normals(table, np.array([vector]), max(2 * count, _FEWEST_HASHED))[0].tolist()
        )

    def _note_use(self, vector: int) -> None:
        """As compiled code does; see `ends_and_read`."""
        for row, (first, steps), used in zip(self.table, self._places, self._rng.used):
            if not used:
                return
            row[at.SOURCE_USED], read = max(row[at.SOURCE_USED], used), min(used, steps)
            if copy := int(row[at.SOURCE_COPY]):
                _held(vector, first + copy, read)[:] = _held(vector, first, read)[:]

    def _arguments(self, vectors: Array, rows: Array) -> Iterator[tuple[Callable[[], Any], bool]]:
        """For each call: what makes its argument, and whether it is made twice."""
        if inputs := self._of.inputs:
            normals = self._normals(self.table[:-1], vectors, 1)
            rows[:, p.STATE :] = inputs.values(normals)
            marks = normals.view(np.uint64).sum(axis=1) >> np.uint64(32)
            for keywords, mark in zip(inputs.keywords(rows[:, p.STATE :]), marks.tolist()):
                yield keywords.copy, mark % _REPEATED == 0
            return
        for vector in vectors.tolist():
            own = partial(self._stream, vector)
            mark = hash(_held(vector, self._places[0][0], 1)[0])
            yield partial(self._rng.begin, own), (mark >> 32) % _REPEATED == 0
            self._note_use(vector)

    def _score(self, argument: Callable[[], Any], twice: bool, set_alarm: Any) -> float:
        try:
            score = self._of.score(given := argument(), set_alarm)
            self.steps += twice
            if twice and score != (again := self._of.score(given := argument(), set_alarm)):
                raise InputError(self._of.unrepeatable(score, again))
        except Hung:
            raise SimulationError(self._of.hung(given)) from None
        return score

    def run(self, vectors: Array) -> Array:
        rows, scores = np.zeros((len(vectors), p.STATE + self._of.width)), []
        polled = time.perf_counter()
        with alarm() as set_alarm:
            for argument, twice in self._arguments(vectors, rows):
                scores.append(self._score(argument, twice, set_alarm))
                if time.perf_counter() - polled > SLICE:
                    self._poll(0.0)
                    polled = time.perf_counter()
        hits = np.array(scores) >= self._of.target_score
        rows[:, p.ID], rows[:, p.SCORE] = np.arange(len(rows)), scores
        rows[:, PEAK], rows[hits, p.PASSED] = np.where(hits, math.inf, scores), math.inf
        for event in (p.STARTED, p.ENDED) if self._traces else ():
            self.trace.append(np.hstack([rows, np.tile([event, 0, 0], (len(rows), 1))]))
        return rows
