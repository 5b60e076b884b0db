"""Progress on standard error: a live line on a terminal or in a notebook, plain lines in a log."""

import shutil
import sys
import time

from rare_hpc.population import Tally

_REDRAW = 0.2  # seconds
_LOG_GAP = 30.0  # between lines within one level
_PATIENCE = 2.0  # before a notebook shows progress unasked; a quick run leaves its cell clean


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


class Progress:
    def __init__(self, shown: bool | None, live: bool | None = None) -> None:
        """`shown=None`: only in a notebook, and only once the run proves long."""
        self._notebook = _in_notebook()
        self.shown = self._notebook if shown is None else shown
        self.live = (self._notebook or sys.stderr.isatty()) if live is None else live
        self._quiet_until = time.monotonic() + _PATIENCE * (shown is None)
        self._length = 0  # of the live line
        self._label = ""
        self._drawn = time.monotonic()
        self._began: tuple[float, float] | None = None  # when, and with how much done
        self._done = self._size = self._total = 0.0  # in replicates

    def say(self, text: str) -> None:
        """Begin work of unknown length."""
        self._label, self._total = text, 0.0
        self._write(text, keep=not self.live)

    def note(self, text: str) -> None:
        self._write(text, keep=True)

    def begin_level(self, tally: Tally, levels: int, expected: int) -> None:
        """`tally` is that of the level before."""
        first, size = tally.first_replicate, tally.replicates
        self._label = f"replicates {first + 1}-{first + size}, level {tally.level + 1}/{levels}"
        self._done, self._size = first + size * tally.level / levels, size / levels
        self._total = max(expected, first + size)
        self._began = self._began or (time.monotonic(), self._done)

    def tick(self, share: float) -> None:
        if time.monotonic() - self._drawn > (_REDRAW if self.live else _LOG_GAP):
            self._write(self._label + (self._outlook(share) or " ..."), keep=not self.live)

    def end_level(self, tally: Tally) -> None:
        if not self.live:
            counts = f": {tally.survivors.sum()} of {tally.started.sum()} survive"
            self._write(self._label + counts + self._outlook(1.0), keep=True)

    def close(self) -> None:
        self._began = None
        if self.live and self._length:
            self._write("", keep=False)

    def _outlook(self, share: float) -> str:
        if not (self._total and self._began):
            return ""
        done, (began, before) = self._done + share * self._size, self._began
        if done <= before:
            return ""
        left = (time.monotonic() - began) / (done - before) * max(self._total - done, 0)
        return f", {done / self._total:.0%} done, {duration(left)} left"

    def _write(self, text: str, keep: bool) -> None:
        self._drawn = time.monotonic()
        if not self.shown or self._drawn < self._quiet_until:
            return
        if self.live and self._notebook:  # it knows the carriage return, but cannot erase
            line = "\r" + text.ljust(self._length)
        elif self.live:
            line = "\r\033[K" + (text if keep else text[: shutil.get_terminal_size().columns - 1])
        else:
            line = text
        self._length = 0 if keep else len(text)
        print(line, end="\n" if keep else "", file=sys.stderr, flush=True)
