"""Whole files or none: temporary name, fsync, rename. HDF5 files also carry a checksum.

The checksum covers every byte of the HDF5 content and lies in the user block, which HDF5 skips.
So damage is found before the HDF5 library, which trusts its input, has parsed anything.
"""

import contextlib
import io
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import xxhash

from rare_hpc.errors import RareHpcError

PARTIAL = ".partial"
_USER_BLOCK = 512


class Damaged(RareHpcError):
    """A file that cannot be trusted."""


class _Forgiving(io.FileIO):
    """Keeps the first write error for later: HDF5 does not close cleanly after one."""

    failure: OSError | None = None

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


def cannot_write(path: Path, error: OSError) -> RareHpcError:
    return RareHpcError(
        f"cannot write {path}: {error.strerror or error}. Earlier checkpoints are whole. Free "
        'some space or fix the folder, then run again to resume; keep = "latest" needs less.'
    )


@contextlib.contextmanager
def _whole(path: Path) -> Iterator[_Forgiving]:
    partial = path.with_name(f".{path.stem}{PARTIAL}")
    try:
        with _Forgiving(partial, "w+") as file:
            yield file
            if file.failure:
                raise file.failure
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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
    with _whole(path) as file:
        file.write(text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise Damaged(f"{path} cannot be read ({error})") from None
    if not isinstance(content, dict):
        raise Damaged(f"{path} is not a JSON object")
    return content


def _header(file: Any) -> bytes:
    file.seek(_USER_BLOCK)
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(2**20))
    while size := file.readinto(buffer):
        digest.update(buffer[:size])
    return f"rare-hpc xxh3-128 {digest.hexdigest()}\n".encode()


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    # Going through a Python file also means that HDF5 takes no lock, which NFS may refuse.
    with _whole(path) as file:
        with h5py.File(file, "w", userblock_size=_USER_BLOCK) as content:
            yield content
        header = _header(file)
        file.seek(0)
        file.write(header)


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    try:
        with path.open("rb", buffering=0) as file:
            if file.readline(_USER_BLOCK) != _header(file):
                raise Damaged(f"{path} fails its checksum: it is truncated or corrupt")
            with h5py.File(file, "r") as content:
                yield content
    except (OSError, KeyError) as error:
        raise Damaged(f"{path} cannot be read ({error})") from None
