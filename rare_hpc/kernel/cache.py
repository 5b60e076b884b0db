"""Compiled code on disk, shared between processes.

Numba's own cache can be corrupted by concurrent writers, and loading from it costs the import of
numba. Ours is one checksummed file per key, renamed into place. A cache that is damaged or cannot
be written costs a compilation and nothing else.
"""

import contextlib
import fcntl
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from rare_hpc.kernel.apart import pause

_LONGEST_TURN = 300.0  # seconds; a lock that is held longer may be a crashed node's


def cache_folder() -> Path:
    if chosen := os.environ.get("RARE_HPC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rare-hpc")


def digest(*parts: Path | str) -> str:
    """A key for these texts and the contents of these files."""
    contents = (x.read_bytes() if isinstance(x, Path) else x.encode() for x in parts)
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:32]


def sealed(path: Path, code: bytes) -> bytes:
    """What the file at `path` holds: a checksum of its key and the code, then the code."""
    return hashlib.sha256(path.stem.encode() + code).digest() + code


def read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if sealed(path, stored[32:]) == stored:
            return stored[32:]
    return None


def store(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_bytes(content)
            Path(scratch, path.name).replace(path)


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """One process compiles while the others wait. Without locks, each compiles for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.with_suffix(".lock").open("w"))
            deadline = time.monotonic() + _LONGEST_TURN
            while time.monotonic() < deadline and not path.exists():
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                pause()
        yield


def fill(path: Path, make: Callable[[], bytes], in_turn: bool) -> bytes:
    """Make and keep the code that `path` lacks. `in_turn`: it is worth waiting for another's."""
    with _turn(path) if in_turn else contextlib.nullcontext():
        if (code := read(path)) is None:
            store(path, sealed(path, code := make()))
    return code
