"""Who mutates the particles. This is one process; engine/mpi.py swaps in many."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from rare_hpc.engine.memory import available_memory as available_memory
from rare_hpc.particles import Harvest, Mutator, Task
from rare_hpc.stop import StopFlag

T = TypeVar("T")


class Exhausted(Exception):
    """A budget is spent. The argument is its key in the job."""


class Team:
    rank = 0
    size = 1

    def __init__(self, stop: StopFlag | None = None) -> None:
        self.stop = stop or StopFlag()
        self.on_progress: Callable[[float], None] = lambda share: None
        self.deadline = math.inf  # of `max_seconds`, on the monotonic clock

    def check(self) -> None:
        self.stop.check()
        if time.monotonic() > self.deadline:
            raise Exhausted("max_seconds")

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. If it fails on one, it fails on all."""
        return work()

    def lead(self, work: Callable[[], T], model: object = None) -> T:
        """Run `work` on rank 0 while the others serve `mutate`. All get its result or error."""
        return work()

    def mutate(self, mutator: Mutator, task: Task) -> Harvest:
        self.check()
        return mutator.mutate(task, self._poll)

    def _poll(self, share: float) -> None:
        self.check()
        self.on_progress(share)
