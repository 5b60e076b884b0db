"""Writing a run folder, under a claim."""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.particles import Array
from rare_hpc.population import Population
from rare_hpc.store import checkpoint, files
from rare_hpc.store.claim import Claim
from rare_hpc.store.folder import CHECKPOINTS, MANIFEST, RESULT, Folder


class Writer(Folder):
    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        if not self.exists() and (any(self.checkpoints()) or (self.path / RESULT).exists()):
            raise InputError(
                f"{self.path} holds results but no {MANIFEST}, so their job is unknown. Choose "
                "another folder."
            )
        try:
            (self.path / CHECKPOINTS).mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"cannot make the folder {self.path}: {error.strerror}. Choose another."
            ) from None
        except OSError as error:
            raise files.cannot_write(self.path, error) from None
        self._claim = Claim(self.path)
        for folder in (self.path, self.path / CHECKPOINTS):
            for leftover in folder.glob(f".*{files.PARTIAL}"):
                leftover.unlink()
        # Checkpoints are written while the next level runs.
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._pending: Future[None] | None = None

    def close(self) -> None:
        self._thread.shutdown()
        self._claim.release()

    def flush(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def write_json(self, name: str, content: Any) -> None:
        self._claim.check()
        files.write_json(self.path / name, content)

    def write_arrays(self, name: str, arrays: Mapping[str, Array]) -> None:
        with files.new_hdf5(self.path / name) as file:
            file.update(arrays)

    def remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def forget_after(self, batch: int, level: int) -> None:
        """Remove checkpoints that are about to be made again, the newest first."""
        for found in reversed(list(self.checkpoints())):
            if found > (batch, level):
                self.checkpoint_path(*found).unlink()

    def save(
        self,
        batch: int,
        population: Population,
        labels: Mapping[str, Any],
        strip: list[tuple[int, int]],
    ) -> None:
        """Begin to write a checkpoint, and then to take the states out of those in `strip`."""
        self.flush()
        self._claim.check()
        modes = len(self.manifest["modes"])

        def work() -> None:
            path = self.checkpoint_path(batch, population.tally.level)
            checkpoint.write(path, population, labels, modes)
            for older in strip:
                path = self.checkpoint_path(*older)
                bare = checkpoint.read(path, with_states=False)
                checkpoint.write(path, bare, checkpoint.read_tally(path)[1], modes)

        self._pending = self._thread.submit(work)
