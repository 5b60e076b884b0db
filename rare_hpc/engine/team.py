"""Who mutates the particles. This is one process; engine/mpi.py swaps in many."""

import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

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


def available_memory() -> int:
    """Bytes of the machine, or of this process's control group if that has fewer."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    try:
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        for folder in (group, *group.parents):
            limit = Path(f"/sys/fs/cgroup{folder}/memory.max")
            if limit.exists() and (text := limit.read_text().strip()).isdigit():
                limits.append(int(text))
    except OSError:
        pass  # not Linux
    return min(limits)
