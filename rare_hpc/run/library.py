"""`rh.estimate`, `rh.sweep`, `rh.compare` and `rh.solve`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rare_hpc.engine.mpi import team_of
from rare_hpc.errors import InputError
from rare_hpc.job.job import Job
from rare_hpc.job.loader import Declared, asked_of, call
from rare_hpc.job.method import Method
from rare_hpc.language.subject import Subject
from rare_hpc.results.answers import Comparison, Solution
from rare_hpc.results.result import Result
from rare_hpc.run.coordinator import Runtime
from rare_hpc.run.progress import Progress
from rare_hpc.run.questions import comparison, follow_up, solution
from rare_hpc.run.questions.variants import Loader, Variants
from rare_hpc.run.sweep import DEFAULT_STEP, Point, run_sweep
from rare_hpc.stop import StopFlag

Given = Declared | Callable[..., Declared]


def estimate(
    model: Given,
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
    params: Mapping[str, Any] | None = None,
    uncertain: Mapping[str, Any] | None = None,
) -> Result:
    """P(target before the abandon set and before the horizon).

    A model of draws alone, in which no time passes, needs no `horizon`.
    `method` is a job's [method] table, or just its name. With `out`, every level is checkpointed
    there, and the same call resumes. With an mpi4py communicator as `comm`, every rank makes this
    call and gets the same result; without one, this process works alone. With a `limit`,
    the result has a `verdict`. `model` may be a function, which is called with `params`; it must be
    one for `uncertain`, and for the sensitivity to a parameter.

    Raises InputError for a wrong model or setting, SimulationError for a fault along a path, and
    Stopped when `walltime` (seconds) has passed or, with `out` or `comm`, on a signal.
    """
    with _runtime(out, comm, walltime, progress) as runtime:
        more = {"scheme": scheme, "keep": keep, "limit": limit, "uncertain": uncertain or {}}
        table = _table(horizon, dt, method, seed, params) | more
        return follow_up.answer(Variants(table, _loader(model)), runtime)


def sweep(
    function: Callable[..., Declared],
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
    table = _table(horizon, dt, method, seed, params) | {"limit": limit}
    with _runtime(out, comm, None, progress) as runtime:
        return run_sweep(table, _loader(function), vary or {}, sensitivities, step, runtime)


def compare(
    a: Given,
    b: Given,
    horizon: float | None = None,
    dt: float | None = None,
    method: Method | Mapping[str, Any] | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    method_b: Method | Mapping[str, Any] | str | None = None,
    walltime: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """The risk of the model `b` over that of `a`. For two methods on one model, give it twice, and
    the second method as `method_b`. The other arguments are those of `rh.estimate`."""
    tables = (_table(horizon, dt, x, seed, None) for x in (method, method_b or method))
    first, second = (
        Variants(x, _loader(y), root=k) for k, (x, y) in enumerate(zip(tables, (a, b)))
    )
    with _runtime(out, comm, walltime, progress) as runtime:
        return comparison.compare(first, second, runtime)


def solve(
    function: Given,
    parameter: str,
    between: Sequence[float],
    limit: float,
    horizon: float | None = None,
    dt: float | None = None,
    method: Method | Mapping[str, Any] | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    params: Mapping[str, Any] | None = None,
    walltime: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """The value of a `parameter` of the function, or of `"horizon"`, at which the risk is `limit`.

    `between` is its range. If both ends are ints, a parameter whose default is an int stays whole.
    The other arguments are those of `rh.estimate`.
    """
    table = _table(horizon, dt, method, seed, params) | {"limit": limit}
    with _runtime(out, comm, walltime, progress) as runtime:
        return solution.solve(Variants(table, _loader(function)), parameter, between, runtime)


def _table(horizon: Any, dt: Any, method: Any, seed: Any, params: Any) -> dict[str, Any]:
    table = {"horizon": horizon, "dt": dt, "seed": seed, "params": dict(params or {})}
    return table | {"method": Method.of(method).to_dict()}


def _loader(model: Given) -> Loader:
    def load(table: dict[str, Any]) -> tuple[Job, Subject]:
        job = Job.of(table)
        if callable(model):
            return call(job, model)
        if job.params or job.uncertain:
            raise InputError(
                "a model that is built has no parameters. Pass its function, uncalled."
            )
        return asked_of(job, model)

    return load


@contextlib.contextmanager
def _runtime(
    out: Any, comm: Any, walltime: float | None, progress: bool | None
) -> Iterator[Runtime]:
    stop = StopFlag(walltime)
    signals = contextlib.nullcontext() if out is None and comm is None else stop.installed()
    with signals, team_of(comm, stop) as team:
        yield Runtime(team, Progress(team.rank == 0 and progress), Path(out) if out else None)
