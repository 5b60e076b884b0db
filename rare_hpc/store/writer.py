"""Writing a run folder, under a claim."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError, RareHpcError
from rare_hpc.particles import Array
from rare_hpc.population import Population
from rare_hpc.store import checkpoint, files
from rare_hpc.store.claim import Claim
from rare_hpc.store.folder import CHECKPOINTS, MANIFEST, RESULT, SET_ASIDE, Folder
from rare_hpc.store.shards import SHARDS


class Writer(Folder):
    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        if not self.exists() and (any(self.checkpoints()) or files.exists(self.path / RESULT)):
            raise InputError(
                f"{self.path} holds results but no {MANIFEST}, so their job is unknown. Choose "
                "another folder."
            )
        try:
            files.make_folder(self.path / CHECKPOINTS)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"cannot make the folder {self.path}: {error.strerror}. Choose another."
            ) from None
        except OSError as error:
            raise files.cannot_write(self.path, error) from None
        self._claim = Claim(self.path)
        for folder in (self.path, self.path / CHECKPOINTS, self.path / SHARDS):
            with contextlib.suppress(RareHpcError):  # leftovers only take up room
                for name in files.names_in(folder):
                    if name.startswith(".") and name.endswith(files.PARTIAL):
                        self.remove(folder.relative_to(self.path) / name)
        # Checkpoints are written while the next level runs.
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._pending: Future[None] | None = None

    def close(self) -> None:
        self._thread.shutdown()
        self._claim.release()

    @property
    def is_idle(self) -> bool:
        return not self._pending or self._pending.done()

    def flush(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def in_background(self, work: Callable[[], None]) -> None:
        """After what was begun before. Its error is raised by the next call, or by `flush`."""
        self.flush()
        self._claim.check()
        self._pending = self._thread.submit(work)

    def write_json(self, name: str, content: Any) -> None:
        self._claim.check()
        files.write_json(self.path / name, content)

    def write_arrays(self, name: str, arrays: Mapping[str, Array]) -> None:
        self._claim.check()
        files.write_hdf5(self.path / name, lambda file: file.update(arrays))

    def remove(self, name: str | Path) -> None:
        files.writing(self.path / name, lambda: (self.path / name).unlink(missing_ok=True))

    def set_aside(self, paths: Sequence[Path]) -> None:
        """Files that are about to be made again may be whole, so none is deleted or replaced."""
        if not (paths := [path for path in paths if files.exists(path)]):
            return
        self._claim.check()
        taken = [int(name) for name in files.names_in(self.path / SET_ASIDE) if name.isdecimal()]
        folder = self.path / SET_ASIDE / str(max(taken, default=0) + 1)
        files.writing(folder, lambda: files.make_folder(folder))
        for path in paths:
            files.writing(folder, partial(_move, path, folder / path.name))

    def set_aside_after(self, batch: int, level: int) -> None:
        later = [found for found in self.checkpoints() if found > (batch, level)]
        self.set_aside([self.checkpoint_path(*found) for found in reversed(later)])

    def save(
        self,
        batch: int,
        population: Population,
        labels: Mapping[str, Any],
        strip: list[tuple[int, int]],
    ) -> None:
        """Write a checkpoint, and then take the states out of those in `strip`."""
        modes = len(self.manifest["modes"])
        path = self.checkpoint_path(batch, population.tally.level)
        checkpoint.write(path, population, labels, modes)
        for older in strip:
            path = self.checkpoint_path(*older)
            bare = checkpoint.read(path, with_states=False)
            checkpoint.write(path, bare, checkpoint.read_tally(path)[1], modes)


def _move(source: Path, destination: Path) -> None:
    with contextlib.suppress(FileNotFoundError):  # NFS may report a rename as failed, and do it
        os.replace(source, destination)
