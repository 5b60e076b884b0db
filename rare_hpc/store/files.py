"""Whole files or none: temporary name, fsync, rename. HDF5 files also carry a checksum.

The checksum covers every byte of the HDF5 content and lies in the user block, which HDF5 skips.
So damage is found before the HDF5 library, which trusts its input, has parsed anything.

Only bytes that were read and found wrong prove damage. An error of the file system proves nothing:
the operation is tried again, and if the error stays, the run stops.
"""

import contextlib
import errno
import io
import json
import math
import os
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import h5py
import xxhash

from rare_hpc.errors import RareHpcError

T = TypeVar("T")

PARTIAL = ".partial"
PAUSES = (0.05, 0.25, 1.0, 3.0)  # seconds between tries; together well within Slurm's grace
_USER_BLOCK = 512
# Trying again would meet these again.
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)
_LASTING = (*_ABSENT, errno.EEXIST, errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class Damaged(RareHpcError):
    """A file that is proved absent or wrong."""


class Missing(Damaged):
    pass


class Unreadable(RareHpcError):
    """A file that may well be whole."""


class _Forgiving(io.FileIO):
    """Keeps the first error for later: HDF5 hides its cause, and does not close cleanly."""

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        view, size = memoryview(buffer).cast("B"), 0
        try:
            # HDF5 takes a short read for the end of the file.
            while size < len(view) and (count := super().readinto(view[size:])):
                size += count
        except OSError as error:
            self.failure = self.failure or error
            raise
        return size

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        size, end = len(view), self.tell() + len(view)
        try:
            while len(view) and not self.failure:
                view = view[super().write(view) :]
        except OSError as error:
            self.failure = error
        self.seek(end)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextlib.contextmanager
def _opened(path: Path, mode: str) -> Iterator[_Forgiving]:
    with _Forgiving(path, mode) as file:
        try:
            yield file
        except Exception:
            if not file.failure:
                raise
        if file.failure:
            raise file.failure


def patiently(operation: Callable[[], T]) -> T:
    for pause in PAUSES:
        try:
            return operation()
        except OSError as error:
            if error.errno in _LASTING:
                raise
        time.sleep(pause)
    return operation()


def cannot_write(path: Path, error: OSError) -> RareHpcError:
    return RareHpcError(
        f"cannot write {path}: {error.strerror or error}. Earlier checkpoints are whole. Free "
        'some space or fix the folder, then run again to resume; keep = "latest" needs less.'
    )


def writing(path: Path, operation: Callable[[], T]) -> T:
    try:
        return patiently(operation)
    except OSError as error:
        raise cannot_write(path, error) from None


def reading(path: Path, operation: Callable[[], T]) -> T:
    try:
        return patiently(operation)
    except OSError as error:
        if error.errno in _ABSENT:
            raise Missing(f"{path} is missing") from None
        raise Unreadable(
            f"cannot read {path}: {error.strerror or error}. It may well be whole, so it was left "
            "as it is. Check the file system and the permissions, then run again."
        ) from None


def names_in(folder: Path) -> list[str]:
    """Not by `glob`, to which a folder that cannot be listed is empty."""
    try:
        return sorted(reading(folder, lambda: os.listdir(folder)))
    except Missing:
        return []


def exists(path: Path) -> bool:
    try:
        return bool(reading(path, lambda: os.stat(path)))
    except Missing:
        return False


def make_folder(path: Path) -> None:
    if not exists(path):  # `makedirs` takes an error in looking for a file in the way
        patiently(lambda: os.makedirs(path, exist_ok=True))


def _write_whole(path: Path, fill: Callable[[_Forgiving], object]) -> None:
    def attempt() -> None:
        # A run that has lost its claim may still be writing, so no two share this name.
        partial = path.with_name(f".{path.stem}-{secrets.token_hex(4)}{PARTIAL}")
        try:
            with _opened(partial, "w+") as file:
                fill(file)
                os.fsync(file.fileno())
            os.replace(partial, path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(partial)
            raise

    writing(path, attempt)
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _read_whole(path: Path, parse: Callable[[_Forgiving], T]) -> T:
    def attempt() -> T:
        with _opened(path, "r") as file:
            return parse(file)

    with contextlib.suppress(Damaged):  # a client's cache may be stale, so damage must show twice
        return reading(path, attempt)
    return reading(path, attempt)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, in which an infinite number is the string "inf"."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False, default=str)


def write_text(path: Path, text: str) -> None:
    _write_whole(path, lambda file: file.write(text.encode()))


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    def parse(file: _Forgiving) -> dict[str, Any]:
        try:
            content = json.loads(file.readall())
        except ValueError as error:
            raise Damaged(f"{path} cannot be read ({error})") from None
        if not isinstance(content, dict):
            raise Damaged(f"{path} is not a JSON object")
        return content

    return _read_whole(path, parse)


def _header(file: _Forgiving) -> bytes:
    file.seek(_USER_BLOCK)
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(2**20))
    while size := file.readinto(buffer):
        digest.update(buffer[:size])
    return f"rare-hpc xxh3-128 {digest.hexdigest()}\n".encode()


def write_hdf5(path: Path, fill: Callable[[h5py.File], object]) -> None:
    """`fill` is called once for each try."""

    def write(file: _Forgiving) -> None:
        # Going through a Python file also means that HDF5 takes no lock, which NFS may refuse.
        with h5py.File(file, "w", userblock_size=_USER_BLOCK) as content:
            fill(content)
        header = _header(file)
        file.seek(0)
        file.write(header)

    _write_whole(path, write)


def read_hdf5(path: Path, take: Callable[[h5py.File], T]) -> T:
    def parse(file: _Forgiving) -> T:
        block = bytearray(_USER_BLOCK)
        file.readinto(block)
        if not block.startswith(_header(file)):
            raise Damaged(f"{path} fails its checksum: it is truncated or corrupt")
        with h5py.File(file, "r") as content:
            try:
                return take(content)
            except KeyError as error:
                raise Damaged(f"{path} is not a file of this kind ({error})") from None

    return _read_whole(path, parse)
