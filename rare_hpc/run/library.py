"""`rh.estimate`."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rare_hpc.engine.mpi import team_of
from rare_hpc.job.job import Job
from rare_hpc.job.loader import frozen
from rare_hpc.job.method import Method
from rare_hpc.language.model import Model
from rare_hpc.language.simulator import Simulator
from rare_hpc.results.result import Result
from rare_hpc.run.conduct import Setting, run
from rare_hpc.run.progress import Progress
from rare_hpc.stop import StopFlag


def estimate(
    model: Model | Simulator,
    horizon: float,
    dt: float | None = None,
    method: Method | Mapping[str, Any] | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    scheme: str = "bridge",
    keep: str = "all",
    walltime: float | None = None,
    progress: bool = False,
) -> Result:
    """P(target before the abandon set and before the horizon).

    `method` is a job's [method] table, or just its name. With `out`, every level is checkpointed
    there, and the same call resumes. With an mpi4py communicator as `comm`, every rank makes this
    call and gets the same result; without one, this process works alone.

    Raises InputError for a wrong model or setting, SimulationError for a fault along a path, and
    Stopped when `walltime` (seconds) has passed or, with `out` or `comm`, on a signal.
    """
    stop = StopFlag(walltime)
    shared = out is not None or comm is not None
    with stop.installed() if shared else contextlib.nullcontext(), team_of(comm, stop) as team:
        job, subject = team.together(
            lambda: (
                Job(horizon, None, dt, scheme, seed, keep, method=Method.of(method)),
                frozen(model),
            )
        )
        return run(job, subject, Setting(team, Progress(progress), Path(out) if out else None))[0]
