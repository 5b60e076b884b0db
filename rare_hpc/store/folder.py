"""Reading a run folder. This takes no lock and changes nothing, so it is safe during a run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.particles import Array
from rare_hpc.population import Population, Tally
from rare_hpc.store import FORMAT, READABLE, checkpoint
from rare_hpc.store.files import Damaged, Missing, exists, names_in, read_hdf5, read_json

MANIFEST, PLAN, GUIDE, RESULT = "run.json", "plan.json", "guide.h5", "result.json"
CHECKPOINTS, SET_ASIDE, USAGE = "checkpoints", "set-aside", "usage.json"
_CHECKPOINT = re.compile(r"batch-(\d+)-level-(\d+)\.h5")


@dataclass
class History:
    """The checkpoints that can be trusted: for each batch, its levels from the first."""

    batches: list[list[Tally]] = field(default_factory=list)
    with_states: set[tuple[int, int]] = field(default_factory=set)  # (batch, level)
    warnings: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return max((tally.seconds for batch in self.batches for tally in batch), default=0.0)


def read_arrays(path: Path) -> dict[str, Array]:
    return read_hdf5(path, lambda file: {name: dataset[()] for name, dataset in file.items()})


class Folder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def exists(self) -> bool:
        return exists(self.path / MANIFEST)

    @cached_property
    def manifest(self) -> dict[str, Any]:
        if not self.exists():
            raise InputError(
                f"{self.path} is not a run folder: it has no {MANIFEST}. Give the folder that "
                "`rare-hpc run --out` made."
            )
        try:
            manifest = read_json(self.path / MANIFEST)
        except Damaged as error:
            raise InputError(f"{error}. Restore it, or run the job in a new folder.") from None
        if manifest.get("format") not in READABLE:
            raise InputError(
                f"{self.path} has format {manifest.get('format')}, and this rare-hpc reads formats "
                f"up to {FORMAT}. Upgrade rare-hpc."
            )
        return manifest

    def optional(self, name: str) -> dict[str, Any] | None:
        """A JSON file that the run can make again, or None if it is missing or damaged."""
        try:
            return read_json(self.path / name)
        except Damaged:
            return None

    def checkpoint_path(self, batch: int, level: int) -> Path:
        return self.path / CHECKPOINTS / f"batch-{batch:05d}-level-{level:03d}.h5"

    def checkpoints(self) -> Iterator[tuple[int, int]]:
        names = map(_CHECKPOINT.fullmatch, names_in(self.path / CHECKPOINTS))
        return iter(sorted((int(name[1]), int(name[2])) for name in names if name))

    def population(self, batch: int, level: int, with_states: bool = True) -> Population:
        return checkpoint.read(self.checkpoint_path(batch, level), with_states)

    def history(self, levels: int, identity: str) -> History:
        """Everything up to the first file that is missing, damaged, or another run's."""
        history, expected, replicates = History(), (0, 1), 0
        newest = max(self.checkpoints(), default=(0, 0))
        # Each is opened by name: NFS may list a folder as it was a minute ago.
        while True:
            (batch, level), path = expected, self.checkpoint_path(*expected)
            try:
                tally, labels, has_states = checkpoint.read_tally(path)
                found = labels["identity"], tally.first_replicate, tally.level
                if found != (identity, replicates, level):
                    raise Damaged(f"{path} belongs to another job, model or level")
            except Damaged as error:
                if newest > expected or not isinstance(error, Missing):
                    history.warnings.append(
                        f"{error}. Only the checkpoints before it count; resuming does the rest "
                        f"again, and moves what is there to {SET_ASIDE}/."
                    )
                return history
            if level == 1:
                history.batches.append([])
            history.batches[-1].append(tally)
            if has_states:
                history.with_states.add(expected)
            expected = (batch, level + 1) if level < levels else (batch + 1, 1)
            replicates += tally.replicates * (level == levels)
