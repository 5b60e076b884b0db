"""`rh.load`: a run folder, opened."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from rare_hpc import particles
from rare_hpc.errors import InputError
from rare_hpc.job.loader import Declared, asked_of, call
from rare_hpc.job.loader import load as load_model
from rare_hpc.offline.critical import critical_paths
from rare_hpc.offline.diversity import Diversity, diversity
from rare_hpc.offline.paths import CriticalPaths
from rare_hpc.particles import Array
from rare_hpc.results.result import Result
from rare_hpc.run.record import Record
from rare_hpc.store.checkpoint import COLUMNS, GENEALOGY
from rare_hpc.store.folder import Folder


@dataclass(frozen=True, kw_only=True)
class Run(Result):
    """A `Result`, with access to the checkpoints behind it."""

    record: Record = field(repr=False, compare=False)

    @property
    def path(self) -> Path:
        return self.record.folder.path

    @property
    def job(self) -> dict[str, Any]:
        return self.record.job.to_dict()

    @property
    def batches(self) -> int:
        return len(self.record.history.batches)

    def diversity(self) -> Diversity:
        """Particle diversity per level, as arrays."""
        return diversity(self.record)

    def survivors(self, level: int, batch: int = 0) -> dict[str, Any]:
        """The survivors of one level, counted from 1: an array for each column of the checkpoint,
        and under "states" one for each of the model's components, if the run kept them."""
        batches, manifest = self.record.history.batches, self.record.folder.manifest
        if not (0 <= batch < len(batches) and 1 <= level <= len(batches[batch])):
            raise InputError(
                f"{self.path} has no level {level} of batch {batch}. Levels count from 1 and "
                f"batches from 0; the levels done in each batch are {list(map(len, batches))}."
            )
        population = self.record.folder.population(batch, level)
        columns: dict[str, Any] = {name: getattr(population, name) for name in GENEALOGY}
        columns |= {name: population.rows[:, column] for name, column in COLUMNS.items()}
        names = [*manifest["modes"], *manifest["states"]]
        states: dict[str, Array] = dict(zip(names, population.rows.T[particles.STATE :]))
        for name in manifest["modes"].keys() & states.keys():
            states[name] = np.array(manifest["modes"][name])[states[name].astype(int)]
        return columns | {"states": states}

    def critical_paths(
        self,
        model: Declared | Callable[..., Declared] | None = None,
        count: int = 200,
        stride: int = 4,
    ) -> CriticalPaths:
        """Replay up to `count` paths that reached the target, with a row about every `stride`
        steps. This needs the model, or its function, which gets the run's parameters. Without
        either, it executes the file that the job names."""
        folder = Path(self.record.folder.manifest["model_folder"] or ".")
        if model is None:
            subject = load_model(self.record.job, folder)[1]
        elif callable(model):
            subject = call(self.record.job, model, folder)[1]
        else:
            subject = asked_of(self.record.job, model)[1]
        return critical_paths(self.record, subject, count, stride)


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a finished, running or killed run. Nothing in the folder is executed."""
    record = Record(Folder(Path(folder)))
    record.folder.manifest  # noqa: B018 - a wrong folder fails here, with its remedy
    result = record.result()
    return Run(record=record, **{item.name: getattr(result, item.name) for item in fields(Result)})
