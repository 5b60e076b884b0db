"""Requests to stop: signals and the wall time. Handlers only raise a flag; rank 0 decides."""

import atexit
import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from rare_hpc.errors import Stopped

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
WALL_TIME = "the wall time"


class _Interrupt(BaseException):
    """Not an Exception, so that the compiler does not catch it."""


class StopFlag:
    def __init__(self, walltime: float | None = None) -> None:
        self.deadline = math.inf if walltime is None else time.monotonic() + walltime
        self.signal: str | None = None
        self._interruptible = False

    @property
    def is_due(self) -> bool:
        return bool(self.signal) or time.monotonic() > self.deadline

    def check(self) -> None:
        if self.signal:
            raise Stopped(self.signal)
        if time.monotonic() > self.deadline:
            raise Stopped(WALL_TIME)

    def install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._handle)

    def install_for_good(self) -> None:
        """Python drops its handlers as it shuts down, when a launcher's signal would replace the
        exit status. An ignored signal stays ignored."""
        self.install()
        for number in _SIGNALS:
            atexit.register(signal.signal, number, signal.SIG_IGN)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        before = {number: signal.getsignal(number) for number in _SIGNALS}
        self.install()
        try:
            yield
        finally:
            if threading.current_thread() is threading.main_thread():
                for number, handler in before.items():
                    signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """For long work that cannot poll and has nothing to leave half done."""
        try:
            self._interruptible = True
            if self.signal:
                raise _Interrupt
            yield
        except _Interrupt:
            raise Stopped(self.signal) from None
        finally:
            self._interruptible = False

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Within `interruptible`, for work that does poll."""
        before, self._interruptible = self._interruptible, False
        try:
            yield
        finally:
            self._interruptible = before

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.signal = self.signal or signal.Signals(number).name
        if self._interruptible:
            self._interruptible = False  # signals may come twice
            raise _Interrupt
