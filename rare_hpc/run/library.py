"""`rh.estimate` and `rh.sweep`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rare_hpc.engine.mpi import team_of
from rare_hpc.job.job import Job
from rare_hpc.job.loader import asked_of, call
from rare_hpc.job.method import Method
from rare_hpc.language.model import Model
from rare_hpc.language.simulators.simulator import Simulator
from rare_hpc.results.result import Result
from rare_hpc.run.coordinator import Runtime, run
from rare_hpc.run.progress import Progress
from rare_hpc.run.sweep import DEFAULT_STEP, Point, run_sweep
from rare_hpc.stop import StopFlag


def estimate(
    model: Model | Simulator,
    horizon: float | None = None,
    dt: float | None = None,
    method: Method | Mapping[str, Any] | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    scheme: str = "bridge",
    keep: str = "all",
    walltime: float | None = None,
    progress: bool | None = None,
    limit: float | None = None,
) -> Result:
    """P(target before the abandon set and before the horizon).

    A model of draws alone, in which no time passes, needs no `horizon`.
    `method` is a job's [method] table, or just its name. With `out`, every level is checkpointed
    there, and the same call resumes. With an mpi4py communicator as `comm`, every rank makes this
    call and gets the same result; without one, this process works alone. With a `limit`,
    the result has a `verdict`.

    Raises InputError for a wrong model or setting, SimulationError for a fault along a path, and
    Stopped when `walltime` (seconds) has passed or, with `out` or `comm`, on a signal.
    """
    with _runtime(out, comm, walltime, progress) as runtime:
        job, subject = runtime.team.together(
            lambda: asked_of(
                Job(horizon, None, dt, scheme, seed, keep, method=Method.of(method), limit=limit),
                model,
            )
        )
        return run(job, subject, runtime)[0]


def sweep(
    function: Callable[..., Model | Simulator],
    horizon: float | None = None,
    dt: float | None = None,
    method: Method | Mapping[str, Any] | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    params: Mapping[str, Any] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    sensitivities: Sequence[str] = (),
    step: float = DEFAULT_STEP,
    progress: bool | None = None,
    limit: float | None = None,
) -> list[Point]:
    """Estimate for `function(**params)` at every combination of the values in `vary`.

    Each point has `values`, `result`, and d ln P / d ln parameter in `sensitivities`.
    """
    table = {"horizon": horizon, "dt": dt, "seed": seed, "params": dict(params or {})}
    table |= {"method": Method.of(method).to_dict(), "limit": limit}
    with _runtime(out, comm, None, progress) as runtime:
        return run_sweep(
            table, lambda t: call(Job.of(t), function), vary or {}, sensitivities, step, runtime
        )


@contextlib.contextmanager
def _runtime(
    out: Any, comm: Any, walltime: float | None, progress: bool | None
) -> Iterator[Runtime]:
    stop = StopFlag(walltime)
    signals = contextlib.nullcontext() if out is None and comm is None else stop.installed()
    with signals, team_of(comm, stop) as team:
        yield Runtime(team, Progress(team.rank == 0 and progress), Path(out) if out else None)
