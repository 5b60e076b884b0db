"""A limit on the time of one call."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_AGAIN = 0.1  # seconds; C code that calls back into Python swallows the first alarm


class Hung(BaseException):
    """Not an Exception, so that the function does not catch it."""


def _ring(number: int, frame: Any) -> None:
    raise Hung


@contextlib.contextmanager
def alarm() -> Iterator[Callable[[float], Any]]:
    """Yields what sets it to so many seconds, or off for 0. Only the main thread has one."""
    if threading.current_thread() is not threading.main_thread():
        yield lambda seconds: None
        return
    theirs, handler = signal.setitimer(signal.ITIMER_REAL, 0), signal.signal(signal.SIGALRM, _ring)
    try:
        yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds, _AGAIN)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
        signal.setitimer(signal.ITIMER_REAL, *theirs)
