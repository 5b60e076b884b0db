"""Batches through the levels. Later ones are run ahead, and wait in memory for their turn."""

import contextlib
from collections.abc import Iterator

from rare_hpc.engine import loop
from rare_hpc.engine.memory import available_memory
from rare_hpc.engine.team import Ahead
from rare_hpc.methods.budget import Meter
from rare_hpc.population import Population

_MOST_AHEAD = 8  # batches
_MEMORY_SHARE = 1 / 8  # of rank 0's, for those batches; as much again for their finished levels
_COPIES = 3  # of a batch under way: parents, survivors, and survivors in transit

Batch = tuple[int, int]  # its first replicate, and how many


class Batches:
    def __init__(self, recipe: loop.Recipe, meter: Meter, particle_bytes: int) -> None:
        self._recipe, self._meter = recipe, meter
        self._room = _MEMORY_SHARE * available_memory()
        self._replicate_bytes = _COPIES * recipe.particles * particle_bytes
        self._climbs: dict[Batch, Ahead[Population]] = {}

    def climb(self, start: Population, later: Iterator[Batch]) -> Iterator[Population]:
        """The remaining levels of one batch. `later` are those that will probably follow."""
        first = start.tally.first_replicate, start.tally.replicates
        wanted, room = [first], self._room
        # A budget is spent in order, so that where it ends does not depend on the ranks.
        for batch, _ in zip(later, range(0 if self._meter.is_limited else _MOST_AHEAD)):
            if (room := room - batch[1] * self._replicate_bytes) >= 0:
                wanted.append(batch)
        for batch in self._climbs.keys() - set(wanted):
            self._climbs.pop(batch).close()
        for batch in wanted:
            if batch not in self._climbs:
                origin = start if batch == first else loop.origin(self._recipe, *batch)
                levels = loop.levels(self._meter.mutate, self._recipe, origin)
                self._climbs[batch] = self._meter.team.ahead(levels, self._has_room)
        return self._climbs[first]

    def _has_room(self) -> bool:
        return sum(x.nbytes for climb in self._climbs.values() for x in climb.waiting) < self._room

    def close(self) -> None:
        with contextlib.ExitStack() as stack:
            for climb in self._climbs.values():
                stack.callback(climb.close)
