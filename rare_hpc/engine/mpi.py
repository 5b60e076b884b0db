"""Many ranks. The only module that imports mpi4py.

Rank 0 runs the method and gives orders. Every order to mutate gets exactly one reply from every
rank, a harvest or an error, so no rank is ever left waiting for one that has given up.
"""

import contextlib
import ctypes
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine import shards
from rare_hpc.engine.launchers import launched_ranks
from rare_hpc.engine.team import T, Team
from rare_hpc.errors import InputError, RareHpcError, SimulationError, Stopped
from rare_hpc.particles import Array, Harvest, Mutator, Task
from rare_hpc.stop import StopFlag

_ORDER, _REPLY, _ROWS = range(3)
MESSAGE_BYTES = 2**23  # far below the 2^31 elements that a count can hold
_SPIN = 0.005  # seconds; then sleep, so that a waiting rank leaves its core to the others


def _thread_level(mpi: Any) -> int:
    """Only the main thread calls MPI. Asked for more, Open MPI may drop its fastest transport."""
    name = os.environ.get("MPI4PY_RC_THREAD_LEVEL") or "funneled"
    if (level := getattr(mpi, f"THREAD_{name.upper()}", None)) is None:
        raise InputError(
            f"MPI4PY_RC_THREAD_LEVEL is {name!r}. Use single, funneled, serialized or multiple."
        )
    return int(level)


def _start(mpi: Any) -> None:
    """Between nodes, MPICH 5.0 over UCX publishes 4096 bytes of heap for a far shorter address.
    Unless they pack well, they overflow the line that `srun --mpi=pmi2` reads, and the step hangs.
    OFI publishes the address alone. In a build without OFI, a zeroed heap makes the hang rare."""
    at_risk = "PMI_JOBID" in os.environ and os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
    if at_risk and re.search(r"MPICH Device:\s*ch4:ucx\W+ofi", mpi.Get_library_version()):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    perturb, mallopt = -6, getattr(ctypes.CDLL(None), "mallopt", lambda *_: 0)
    mallopt(perturb, 0xFF)  # glibc fills new blocks with the complement
    try:
        mpi.Init_thread(_thread_level(mpi))
    finally:
        mallopt(perturb, 0)


def library(start: bool = True) -> Any:
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "no MPI library could be loaded. Load your site's MPI module, or install the `mpich` "
            f"extra of rare-hpc. mpi4py said: {str(error).splitlines()[0]}"
        ) from None
    if start and not MPI.Is_initialized():
        _start(MPI)
    return MPI


def library_name(start: bool = True) -> str:
    return " ".join(library(start).Get_library_version().strip("\0").splitlines()[0].split())


def world() -> Any:
    """The launcher's communicator, or None for a lone process, which needs no MPI library."""
    expected, variable = launched_ranks()
    if expected == 1:
        return None
    comm = library().COMM_WORLD
    if comm.size == 1 and expected:
        raise InputError(
            f"the launcher started {expected} processes ({variable}), but each is alone in its MPI "
            f"world: the launcher does not match the library, {library_name()}. Use that "
            "library's own mpirun, or srun --mpi=pmi2 for MPICH and --mpi=pmix for Open MPI; "
            "`rare-hpc doctor` checks a launcher."
        )
    return comm


@contextlib.contextmanager
def team_of(comm: Any, stop: StopFlag) -> Iterator[Team]:
    if comm is None or comm.Get_size() == 1:
        yield Team(stop)
        return
    private = comm.Dup()
    try:
        yield MpiTeam(private, stop)
    finally:
        private.Free()


class _Cancelled(Exception):
    """Another rank has given up on this level."""


def _portable(error: BaseException, rank: int) -> RareHpcError:
    """An error that is sure to pickle, and that says where it happened."""
    if isinstance(error, KeyboardInterrupt):
        return Stopped("SIGINT")
    if isinstance(error, SimulationError):
        return SimulationError(f"on rank {rank}: {error}")
    if isinstance(error, RareHpcError):
        return error
    return RareHpcError(f"rank {rank} failed:\n" + "".join(traceback.format_exception(error)))


class MpiTeam(Team):
    def __init__(self, comm: Any, stop: StopFlag) -> None:
        super().__init__(stop)
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.others = range(1, self.size)
        self._sent: Mutator | None = None
        self._replies: dict[int, Any] = {}

    def together(self, work: Callable[[], T]) -> T:
        failure = None
        try:
            result = work()
        except BaseException as error:
            failure = _portable(error, self.rank)
        self._wait(self.comm.Ibarrier().Test)
        failures = self.comm.allgather(failure)
        for rank, found in enumerate(failures):
            if found is not None:
                raise found if all(failures) else type(found)(f"on rank {rank}: {found}")
        return result

    def lead(self, work: Callable[[], T], model: object = None) -> T:
        if self.rank:
            return self._serve(model)
        self._sent = None
        try:
            result = work()
        except BaseException as error:
            self._tell_all(("fail", _portable(error, 0)))
            raise
        self._tell_all(("finish", result))
        return result

    def mutate(self, mutator: Mutator, task: Task) -> Harvest:
        self.check()
        dealt = shards.deal(task.broods, self.size)
        with self._or_abort():
            self._scatter(mutator, task, dealt)
        self._replies = {}
        failure = None
        try:
            harvest = mutator.mutate(replace(task, broods=dealt[0]), self._poll)
            self._wait(self._all_harvested)
        except BaseException as error:
            failure = error
        with self._or_abort():
            if failure:
                self._tell_all(("cancel",))
                self._wait(self._all_replied)
            else:
                self._tell_all(("send",))
                self._gather(harvest)
        if failure:
            raise failure
        return harvest

    def _scatter(self, mutator: Mutator, task: Task, dealt: list[Array]) -> None:
        news, self._sent = (None if mutator is self._sent else mutator), mutator
        header = replace(task, parents=task.parents[:0], broods=task.broods[:0])
        for rank in self.others:
            rows = shards.own_parents(dealt[rank])
            self.comm.send(("mutate", news, header, len(rows), len(dealt[rank])), rank, _ORDER)
            for part in _messages(len(rows), mutator.width):
                self.comm.Send(task.parents.take(rows[part], axis=0), rank, _ROWS)
            for part in _messages(*dealt[rank].shape):
                self.comm.Send(dealt[rank][part], rank, _ROWS)

    def _gather(self, harvest: Harvest) -> None:
        for rank in self.others:
            steps, events, shapes = self._replies[rank]
            harvest.steps += steps
            harvest.events += events
            for blocks, table in zip(harvest.tables, shapes):
                blocks += [self._receive(rank, *shape) for shape in table]

    def _receive(self, source: int, count: int, width: int) -> Array:
        rows = np.empty((count, width))
        for part in _messages(count, width):
            self.comm.Recv(rows[part], source, _ROWS)
        return rows

    def _poll(self, share: float) -> None:
        super()._poll(share)
        self._all_replied()
        for reply in self._replies.values():
            if isinstance(reply, RareHpcError):
                raise reply

    def _all_harvested(self) -> bool:
        self._poll(1.0)
        return len(self._replies) == len(self.others)

    def _all_replied(self) -> bool:
        while self.comm.Iprobe(tag=_REPLY):
            rank, reply = self.comm.recv(tag=_REPLY)
            self._replies[rank] = reply
        return len(self._replies) == len(self.others)

    def _tell_all(self, order: tuple[Any, ...]) -> None:
        for rank in self.others:
            self.comm.send(order, rank, _ORDER)

    def _serve(self, model: object) -> Any:
        mutator: Any = None
        harvest = Harvest()
        while True:
            with self._or_abort():
                self._wait(lambda: self.comm.Iprobe(0, _ORDER))
                order, *details = self.comm.recv(None, 0, _ORDER)
                if order == "mutate":
                    news, task, parents, broods = details
                    mutator = news.attach(model) if news else mutator
                    task = replace(task, parents=self._receive(0, parents, mutator.width))
                    task = replace(task, broods=self._receive(0, broods, p.BROOD_WIDTH))
                    harvest = self._work(mutator, task)
                    del task
                elif order == "send":
                    for blocks in harvest.tables:
                        while blocks:
                            block = blocks.pop(0)
                            for part in _messages(*block.shape):
                                self.comm.Send(block[part], 0, _ROWS)
            if order == "finish":
                return details[0]
            if order == "fail":
                raise details[0]

    def _work(self, mutator: Mutator, task: Task) -> Harvest:
        def poll(share: float) -> None:
            # Clocks and start-up times differ, so the wall time is rank 0's alone to watch.
            if self.stop.signal:
                raise Stopped(self.stop.signal)
            if self.comm.Iprobe(0, _ORDER):
                raise _Cancelled

        reply: Any
        try:
            harvest = mutator.mutate(task, poll)
            reply = harvest.steps, harvest.events, [[b.shape for b in t] for t in harvest.tables]
        except BaseException as error:
            harvest, reply = Harvest(), _portable(error, self.rank)
        self.comm.send((self.rank, reply), 0, _REPLY)
        return harvest

    def _wait(self, ready: Callable[[], bool]) -> None:
        began = time.perf_counter()
        while not ready():
            waited = time.perf_counter() - began
            if waited > _SPIN:
                time.sleep(min(waited / 50, 0.005))
            else:
                os.sched_yield()

    @contextlib.contextmanager
    def _or_abort(self) -> Iterator[None]:
        """A failure in mid-transfer leaves the other side waiting, so it ends every rank."""
        try:
            yield
        except BaseException as error:
            print(f"rare-hpc: {_portable(error, self.rank)}", file=sys.stderr, flush=True)
            self.comm.Abort(1)


def _messages(count: int, width: int) -> list[slice]:
    rows = max(MESSAGE_BYTES // (8 * width), 1)
    return [slice(start, start + rows) for start in range(0, count, rows)]
