"""Mutation for an `rh.Simulator`: one loop, run by Python or compiled by numba."""

from __future__ import annotations

import ctypes
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.errors import RareHpcError, SimulationError, raised_at
from rare_hpc.kernel.faults import whereabouts
from rare_hpc.language.simulator import Simulator
from rare_hpc.particles import Array, Harvest, Poll, Task

_BLOCK = 4096
_SLICE = 0.02
_FATE, _PEAK, _BIRTH = range(3)
_NOT_FINITE = -1


def _mix(x: Array) -> Array:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _seeds(key: Array, replicate: Array, level: int, particle: Array) -> Array:
    """The starting state of each particle's SFC64 generator; distinct for distinct coordinates."""
    words = key.view(np.uint64)
    a = _mix(words[0] ^ replicate.astype(np.uint64))
    b = _mix((words[1] ^ np.uint64(level)) + a)
    c = _mix((words[2] ^ particle.astype(np.uint64)) + b)
    return np.column_stack([_mix(a ^ c), _mix(b + c), c, _mix(words[3] ^ c), 0 * c])


def _digests(rows: Array) -> Array:
    hashed = np.zeros(len(rows), dtype=np.uint64)
    for column in (p.TIME, *range(p.STATE, rows.shape[1])):
        hashed = _mix(hashed + rows[:, column].view(np.uint64))
    return hashed >> np.uint64(11)


def _generator() -> tuple[np.random.Generator, Array]:
    """A generator and a view of its state, through which compiled code can key it."""
    bits = np.random.SFC64(1)
    address = bits.ctypes.state_address
    words = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(address))
    if not np.array_equal(words[:4], bits.state["state"]["state"]):
        raise RareHpcError(f"NumPy {np.__version__} lays out SFC64 differently. Report this.")
    return np.random.Generator(bits), words


@functools.lru_cache(maxsize=4)
def _walker(simulator: Simulator) -> Callable[..., None]:
    given, jit = simulator.functions, lambda function: function
    if all(hasattr(function, "py_func") for function in given.values()):
        from numba import njit as jit  # type: ignore[no-redef]
    initial, step, score = given["initial"], given["step"], given["score"]
    never: Any = jit(lambda state: False)
    target, abandon, group = (given.get(name) or never for name in ("target", "abandon", "group"))
    target_score = math.nan if simulator.target_score is None else simulator.target_score

    def assign(state: Array, rng: Any) -> None:
        state[:] = step(state, rng)

    advance = step if simulator.in_place else jit(assign)

    def walk(
        rows: Array, ends: Array, seeds: Array, cursor: Array, rng: Any, words: Array, rules: Any
    ) -> None:
        """Go on from `cursor` (particle, whether begun, steps) for a budget of steps."""
        stage, threshold, dt, last, budget = rules
        while cursor[0] < len(rows) and budget > 0:
            row, end = rows[cursor[0]], ends[cursor[0]]
            state = row[p.STATE :]
            budget -= 1
            if cursor[1]:
                advance(state, rng)
                row[p.TIME] = (np.rint(row[p.TIME] / dt) + 1) * dt
                cursor[2] += 1
            else:
                for k in range(len(words)):
                    words[k] = seeds[cursor[0], k]
                cursor[1] = 1
                if stage == 0:
                    state[:] = initial(rng)
                    end[_BIRTH] = np.sum(state * np.sqrt(np.arange(len(state)) + math.pi))
            row[p.SCORE] = height = score(state)
            if math.isnan(height) or not math.isfinite(state.sum()):
                end[_FATE] = _NOT_FINITE
                return
            end[_PEAK] = max(end[_PEAK], height)
            if row[p.PASSED] == math.inf or height >= target_score or target(state):
                end[_FATE] = p.SURVIVED
                end[_PEAK] = row[p.PASSED] = math.inf
            elif abandon(state):
                end[_FATE] = p.ABANDONED
            elif height >= threshold:
                end[_FATE], row[p.PASSED] = p.SURVIVED, stage + 1
            elif row[p.TIME] > last:
                end[_FATE] = p.CUT_OFF
            else:
                continue
            row[p.GROUP] = group(state)
            cursor[0] += 1
            cursor[1] = 0

    return jit(walk)


@dataclass(frozen=True, eq=False)
class BlackBox:
    simulator: Simulator
    horizon: float
    dt: float

    @property
    def width(self) -> int:
        return p.STATE + len(self.simulator.names)

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return 100.0 * (steps + events)

    def __reduce__(self) -> tuple[Any, ...]:
        return BlackBox, (None, self.horizon, self.dt)

    def attach(self, model: Any) -> BlackBox:
        return BlackBox(model, self.horizon, self.dt)

    def mutate(self, task: Task, poll: Poll) -> Harvest:
        counts = task.broods[:, p.COUNT].astype(np.int64)
        starts, total, harvest = np.cumsum(counts) - counts, int(counts.sum()), Harvest()
        size = 1 if task.trace else _BLOCK
        for first in range(0, total, size):
            members = np.arange(first, min(first + size, total))
            number = np.searchsorted(starts, members, side="right") - 1
            brood, sibling = task.broods[number], members - starts[number]
            rows = task.parents[brood[:, p.PARENT].astype(np.int64)]
            rows[:, p.ID] = brood[:, p.FIRST_ID] + sibling
            rows[:, p.LOG_WEIGHT] = brood[:, p.BROOD_LOG_WEIGHT]
            index = brood[:, p.FIRST_INDEX] + sibling
            seeds = _seeds(task.key, brood[:, p.REPLICATE], task.stage, index)
            ends = self._walk(task, rows, seeds, harvest, functools.partial(poll, first / total))
            rows[:, p.DIGEST] = _digests(rows)
            harvest.survivors.append(rows[ends[:, _FATE] == p.SURVIVED])
            columns = [rows[:, p.ID], ends[:, _PEAK], rows[:, p.LOG_WEIGHT], rows[:, p.DIGEST]]
            census = np.column_stack([*columns, ends[:, _BIRTH]])
            harvest.census.append(census[rows[:, p.ID] < task.census])
        return harvest

    def _walk(
        self, task: Task, rows: Array, seeds: Array, harvest: Harvest, poll: Callable[[], None]
    ) -> Array:
        walk, (rng, words) = _walker(self.simulator), _generator()
        ends, cursor = np.tile([0.0, -math.inf, 0.0], (len(rows), 1)), np.zeros(3, dtype=np.int64)
        threshold = task.threshold if task.threshold < math.inf else math.nan
        rules, budget = (task.stage, threshold, self.dt, self.horizon - self.dt * (1 - 1e-6)), 1
        while cursor[0] < len(rows):
            began, event = time.perf_counter(), p.MOVED if cursor[1] else p.STARTED
            try:
                walk(rows, ends, seeds, cursor, rng, words, (*rules, budget))
            except Exception as error:
                raise SimulationError(
                    f"the simulator raised {type(error).__name__}: {error}{raised_at(error)}. "
                    f"This was {whereabouts(task, rows[cursor[0]])}."
                ) from error
            if cursor[0] < len(rows) and ends[cursor[0], _FATE] == _NOT_FINITE:
                raise self._not_finite(task, rows[cursor[0]])
            if task.trace:
                harvest.trace.append(
                    np.append(rows[0], [p.ENDED if cursor[0] else event, 0, 0])[None]
                )
            scale = min(_SLICE / max(time.perf_counter() - began, 1e-6), 8.0)
            budget = task.trace or max(min(int(budget * scale), 10**8), 1)
            poll()
        harvest.steps += int(cursor[2])
        harvest.events += len(rows)
        return ends

    def _not_finite(self, task: Task, row: Array) -> SimulationError:
        values = zip(self.simulator.names, row[p.STATE :])
        bad = [f"state {name!r} became {x}" for name, x in values if not math.isfinite(x)]
        return SimulationError(
            f"{bad[0] if bad else 'the score is NaN'}. Keep the simulator's state finite and its "
            f"score a number. This was {whereabouts(task, row)}."
        )
