"""Who mutates the particles. This is one process; engine/mpi.py makes it many.

Rank 0 runs the method as ordinary serial code, which waits in `mutate`. While it waits, rank 0
deals shards, mutates, and runs other strands ahead so that the ranks always have work.
"""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

from rare_hpc.engine import sizing
from rare_hpc.engine.dealer import KITS, Dealer
from rare_hpc.engine.memory import available_memory as available_memory
from rare_hpc.engine.post import Post
from rare_hpc.engine.shards import Job, Kit, joined, lanes_of
from rare_hpc.engine.strands import Strand
from rare_hpc.engine.usage import Usage
from rare_hpc.kernel import native
from rare_hpc.particles import Harvest, Mutator, Task
from rare_hpc.stop import StopFlag

T = TypeVar("T")

_DEAR = 2.0  # seconds of mutation; a shorter run has less to gain than a needless fit costs
_FADING = 0.8  # of the longest serial stretch, with each later one


class Exhausted(Exception):
    """A budget is spent. The argument is its key in the job."""


class Memo(Protocol):
    """Keeps the finished shards of jobs for a later attempt."""

    def begin(self, job: Job) -> None: ...

    def end(self, job: Job) -> None: ...

    def tick(self) -> None: ...


@dataclass
class Local:
    """What belongs to one run. A strand begins with a copy of its maker's."""

    deadline: float = math.inf  # of `max_seconds`, on the monotonic clock
    on_progress: Callable[[float], None] = lambda share: None
    memo: Memo | None = None
    usage: Usage = field(default_factory=Usage)
    model: Any = None  # names the model to the other ranks


class Ahead(Generic[T]):
    """The taker's end of a strand. Close it when no more is wanted."""

    def __init__(self, team: "Team", strand: Strand[T]) -> None:
        self._team, self._strand = team, strand
        self.waiting = strand.items

    def __iter__(self) -> "Ahead[T]":
        return self

    def __next__(self) -> T:
        return self._team._take(self._strand)

    def close(self) -> None:
        self._team._close(self._strand)


class Team:
    def __init__(self, stop: StopFlag | None = None, post: Post | None = None) -> None:
        self.stop, self.post = stop or StopFlag(), post or Post()
        self.rank, self.size = self.post.rank, self.post.size
        self.dealer = Dealer(self.post, self.stop)
        self._root: Strand[Any] = Strand(iter(()), Local(), ())
        self._current, self._strands = self._root, list[Strand[Any]]()
        self._kits: dict[int, Kit] = {}
        self._numbers = itertools.count()
        self._stretch = 0.0  # seconds for which a strand has lately kept rank 0 from dealing
        self._mark = self.post.clock(), native.compile_seconds

    @property
    def local(self) -> Local:
        return self._current.local

    @contextlib.contextmanager
    def using(self, **changes: Any) -> Iterator[None]:
        self._account()
        strand, before = self._current, self.local
        strand.local = replace(before, **changes)
        try:
            yield
        finally:
            self._account()
            strand.local = before

    def check(self) -> None:
        self.stop.check()
        if time.monotonic() > self.local.deadline:
            raise Exhausted("max_seconds")

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. If it fails on one, it fails on all."""
        return work()

    def lead(self, work: Callable[[], T], models: Callable[[Any], object] = lambda name: None) -> T:
        """Run `work` on rank 0 while the others serve `mutate`. All get its result or error.
        `models` gives another rank its own copy of the model that `Local.model` names."""
        return work()

    def trace(self) -> list[tuple[Any, ...]]:
        """From now on, log each task, serial stretch and strand."""
        self._account()
        self._root.log = []
        return self._root.log

    def mark(self, name: str) -> None:
        """Name this moment in a trace."""
        self._account()
        self._current.note("mark", name)

    # ---- what serial code calls

    def mutate(self, mutator: Mutator, task: Task) -> Harvest:
        self.check()
        job, local = Job(self._kit(mutator), task), self.local
        if local.memo:
            with self.at_files():
                local.memo.begin(job)
        recalled = len(job.pieces)
        try:
            if not job.is_over:
                self.dealer.jobs.append(job)
                self._wait(job, lambda: job.is_over or self._is_due(local))
            if job.error:
                raise job.error
            if not job.is_over:
                self.check()
        finally:
            self.dealer.drop(job)
            seconds = sum(piece.seconds for piece in job.pieces[recalled:])
            local.usage.add_task(math.ceil(job.size / job.kit.lanes), seconds)
            if local.memo:
                local.memo.end(job)
        if self._current.log is not None:
            sizes = [(x.ranges, x.seconds, x.harvest.nbytes) for x in job.pieces]
            sent = task.parents.nbytes + task.broods.nbytes + sum(map(len, task.objects))
            self._current.note(
                "task", mutator, (task.stage, task.threshold, task.trace), sent, sizes
            )
        return joined(job.pieces).harvest

    def ahead(
        self, items: Iterator[T], when: Callable[[], bool] = lambda: True, doubtful: bool = False
    ) -> Ahead[T]:
        """`items` as a strand. It is run ahead `when` that allows, if ranks need work; one that
        is `doubtful`, only if most of them are idle."""
        self._account()
        maker = self._current
        strand = Strand(items, replace(self.local), (*maker.place, next(self._numbers)))
        strand.may_run_ahead, strand.doubtful = when, doubtful or maker.doubtful
        strand.log = None if maker.log is None else []
        maker.note("start", strand.log, when(), doubtful)
        self._strands = sorted([*self._strands, strand], key=lambda x: x.place)
        return Ahead(self, strand)

    @property
    def overlaps(self) -> bool:
        """Whether strands are worth making. A trace stands for a run on many ranks."""
        return self.size > 1 or self._root.log is not None

    @property
    def is_ahead(self) -> bool:
        """Whether the caller is being run before it is needed."""
        return self._current is not self._needed()

    @contextlib.contextmanager
    def at_files(self, ready: Callable[[], bool] = lambda: True) -> Iterator[None]:
        """For work on files. Mutation goes on until they are `ready` for it."""
        if self.dealer.jobs or self.size > 1:
            self._wait(None, ready)
        self._account()
        try:
            yield
        finally:
            self._account("files")

    # ---- taking turns

    def _kit(self, mutator: Mutator) -> Kit:
        kit = self._kits.pop(id(mutator), None)
        kit = kit or Kit(next(self._numbers), lanes_of(mutator), self.local.model, mutator)
        self._kits = dict([*self._kits.items(), (id(mutator), kit)][-KITS:])
        return kit

    def _is_due(self, local: Local) -> bool:
        return self.stop.is_due or time.monotonic() > local.deadline

    def _take(self, strand: Strand[T]) -> T:
        self._account()
        self._current.note("take", strand.log)
        self._wait(strand, lambda: bool(strand.items) or strand.is_over)
        if strand.items:
            return strand.items.popleft()
        raise strand.error or StopIteration

    def _close(self, strand: Strand[Any]) -> None:
        if strand in self._strands:
            self._current.note("close", strand.log)
            self._strands.remove(strand)
            self._run(strand, strand.close)

    def _needed(self) -> Strand[Any]:
        """The strand that all the others are waiting for."""
        strand = self._root
        while isinstance(strand.awaits, Strand) and not strand.ready():
            strand = strand.awaits
        return strand

    def _wait(self, what: Any, ready: Callable[[], bool]) -> None:
        if ready():
            return
        strand, began = self._current, self._mark[0]
        self._account()
        strand.awaits, strand.ready = what, ready
        try:
            with self.stop.deferred():
                if strand is not self._root:
                    return strand.give_way(ready)
                self._stretched(began)
                while not ready():
                    self._turn()
        finally:
            strand.awaits = None

    def _turn(self) -> None:
        needed, dealer = self._needed(), self.dealer
        job, usage = needed.awaits, needed.local.usage
        if job in dealer.jobs:
            dealer.jobs.sort(key=lambda other: other is not job)
            needed.local.on_progress(dealer.share_done(job))
        if needed.local.memo:
            needed.local.memo.tick()
        dealer.exchange()
        if needed.ready():
            strand = None if needed is self._root else needed
        elif not (strand := self._spare()):
            kind = "files" if job is None else None
            if not dealer.work():
                dealer.pause()
            return self._account(kind, usage, logged=False)
        self._account("rank_0", usage, logged=False)
        if strand:
            began, made = self._mark[0], len(strand.items)
            self._run(strand, strand.resume)
            self._stretched(began)
            if len(strand.items) > made:
                strand.note("give")

    def _spare(self) -> Strand[Any] | None:
        if not self.dealer.is_hungry or self.stop.is_due:
            return None
        gamble = self.dealer.mutated > _DEAR and self.dealer.is_mostly_idle
        found = (x for x in self._strands if (gamble or not x.doubtful) and not x.is_over)
        return next((x for x in found if x.ready() and x.may_run_ahead()), None)

    def _run(self, strand: Strand[Any], action: Callable[[], None]) -> None:
        before, self._current = self._current, strand
        try:
            action()
        finally:
            self._account()
            self._current = before

    def _stretched(self, began: float) -> None:
        """Shards must outlast a strand's turn, if there is other work to fill it with."""
        self._stretch = max(self._mark[0] - began, _FADING * self._stretch)
        overlapping = sum(not x.doubtful for x in self._strands) > 1
        self.dealer.shortest = min(
            max(self._stretch * overlapping, sizing.SHORTEST), sizing.LONGEST
        )

    def _account(
        self, kind: str | None = "rank_0", usage: Usage | None = None, logged: bool = True
    ) -> None:
        """Book the time since the last call."""
        before, self._mark = self._mark, (self.post.clock(), native.compile_seconds)
        usage, seconds = usage or self.local.usage, self._mark[0] - before[0]
        compiling = min(self._mark[1] - before[1], seconds)
        usage.total += self.size * seconds
        usage.compiling += compiling
        if kind:
            setattr(usage, kind, getattr(usage, kind) + seconds - compiling)
        if logged:
            self._current.note("serial", seconds - compiling, compiling)
