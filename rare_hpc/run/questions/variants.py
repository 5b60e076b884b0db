"""A job at other values of its parameters: run afresh, or under the plan of another run."""

import copy
import functools
import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError, SimulationError, suggest
from rare_hpc.job.files import assign
from rare_hpc.job.job import Job
from rare_hpc.language.subject import Subject
from rare_hpc.methods.breakdown import names_of
from rare_hpc.methods.plan import Plan
from rare_hpc.results.result import Result
from rare_hpc.results.safety import is_sound
from rare_hpc.run.coordinator import Runtime, checked, coordinate
from rare_hpc.run.progress import Progress

Loader = Callable[[dict[str, Any]], tuple[Job, Subject]]
Values = dict[str, Any]

_TOP_LEVEL = ("horizon", "dt", "scheme", "seed")
_KEPT_MODELS = 8  # a question works on a few at a time, and a fleet's is large
_COARSER, _COARSEST = 2.0, 0.2  # of the precision, for a run that is one of many
_ANY_PRECISION = 0.5  # a run needs one to have a budget
_MOST_STEPS = 8  # times the steps of a plan's own run; beyond that, it does not suit the model
_SEEDS = 2**128


def full_key(key: str) -> str:
    return key if "." in key or key in _TOP_LEVEL else f"params.{key}"


def table_with(table: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    table = copy.deepcopy(table)
    for key, value in values.items():
        assign(table, full_key(key), value)
    return table


def folder_name(values: Mapping[str, Any]) -> str:
    name = ",".join(f"{key.removeprefix('params.')}={value}" for key, value in values.items())
    safe = re.sub(r"[^\w.,=+-]", "_", name, flags=re.ASCII)[:100]
    digest = hashlib.sha256(name.encode()).hexdigest()[:8]
    return (safe if safe == name else f"{safe}-{digest}") or "base"


def _digest(*content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def in_words(values: Values) -> str:
    return ", ".join(f"{key.removeprefix('params.')} = {x:.5g}" for key, x in values.items())


@dataclass(frozen=True, eq=False)
class Planned:
    """A run that made its own plan."""

    name: str
    job: Job
    subject: Subject
    result: Result
    plan: Plan

    @property
    def lends_plan(self) -> bool:
        """Whether its plan may be reused at distant values. A plan of strata omits those without
        a hit, which may matter there, so it serves only the small steps of a sensitivity."""
        return self.plan.method.name != "strata" and is_sound(self.result)


class Variants:
    """`folder` is that of the job's file. `root` tells its models from those of other jobs that the
    same ranks serve."""

    def __init__(
        self, table: dict[str, Any], load: Loader, folder: Path | None = None, root: int = 0
    ) -> None:
        self.folder, self.root, self.steps = folder, root, 0
        self._loaded = functools.lru_cache(_KEPT_MODELS)(
            lambda items: load(table_with(table, dict(items)))
        )

    def loaded(self, values: Values) -> tuple[Job, Subject]:
        try:
            return self._loaded(tuple(values.items()))
        except InputError as error:
            raise (InputError(f"at {in_words(values)}: {error}") if values else error) from None

    def model_named(self, name: Any) -> Subject:
        """For the ranks that serve."""
        return self.loaded(dict(name[1]))[1]

    def check_parameter(self, key: str, use: str) -> None:
        name, params = key.removeprefix("params."), self.loaded({})[0].params
        if name not in params:
            raise InputError(f"there is no parameter {name!r} {use}. {suggest(name, params)}")

    def is_count(self, key: str, value: int) -> bool:
        """The loader keeps a parameter whole if its default is. Else the model may insist."""
        try:
            self.loaded({key: value + 0.5})
            job, _ = self.loaded({key: float(value)})
        except InputError:
            return True
        return isinstance(job.params[key.removeprefix("params.")], int)

    def seed_for(self, *purpose: object) -> int:
        """Runs for different purposes are independent. The low bits tell the job's seeds apart."""
        return (self.loaded({})[0].seed + (int(_digest(*purpose), 16) << 72)) % _SEEDS

    def afresh(self, runtime: Runtime, values: Values, coarse: bool = False) -> Planned:
        """With its own pilots and checks."""
        job, name = self.loaded(values)[0], _readable(values, "coarse" if coarse else "fine")
        method, goal = job.method, job.method.goal
        if coarse and goal:
            method = replace(method, precision=max(min(_COARSER * goal, _COARSEST), goal))
        runtime.progress.note(f"at {in_words(values)}")
        return self.planned(
            runtime, name, values, replace(job, seed=self.seed_for(name), method=method)
        )

    def planned(self, runtime: Runtime, name: str, values: Values, job: Job) -> Planned:
        result, plan = self._run(runtime.within(name), values, job, None)
        return Planned(name, job, self.loaded(values)[1], result, plan)

    def under(
        self,
        runtime: Runtime,
        source: Planned,
        values: Values,
        seed: int,
        replicates: int,
        is_near: bool = False,
    ) -> Result | None:
        """Without pilots. Where the values change only laws, the paths are those of the source's
        model, and the weights carry the change. None if the plan does not suit this model."""
        job, subject = self.loaded(values)
        names = names_of(checked(job, subject))
        if not ((is_near or source.lends_plan) and _may_carry(source, job, subject, names)):
            return None
        found, plan = source.result, source.plan
        each = max(
            (found.steps - found.pilot_steps) // max(found.replicates, 1),
            plan.method.size * len(found.levels),
        )
        method = replace(
            job.method.with_replicates(replicates),
            precision=_ANY_PRECISION,
            max_steps=_MOST_STEPS * each * replicates,
        )
        # What the pilots found about the risk does not hold at these values.
        plan = Plan(plan.method, plan.guide, routes=names, dt=plan.dt)
        name = _readable(values, "reused", source.name, seed, method.to_dict())
        runtime = replace(runtime.within(name), nominal=source.subject, progress=Progress(False))
        try:
            result, _ = self._run(runtime, values, replace(job, seed=seed, method=method), plan)
        except (InputError, SimulationError):  # a run afresh shows whether the model is at fault
            return None
        return result if result.replicates >= replicates else None

    def _run(
        self, runtime: Runtime, values: Values, job: Job, plan: Plan | None
    ) -> tuple[Result, Plan]:
        job, subject = replace(job, limit=None, uncertain={}), self.loaded(values)[1]
        with runtime.team.using(model=(self.root, tuple(values.items()))):
            runtime = replace(runtime, model_folder=self.folder, follow_up=None)
            result, plan = coordinate(job, subject, runtime, plan)
        self.steps += result.steps
        return result, plan


def _readable(values: Values, *more: object) -> str:
    short = folder_name({key: f"{x:.5g}" for key, x in values.items()})
    return f"{short}-{_digest(list(values.items()), *more)}"


def _may_carry(source: Planned, job: Job, subject: Subject, names: dict[str, Any]) -> bool:
    def shape(job: Job, subject: Subject, names: dict[str, Any]) -> object:
        counts = [len(names.get(key, ())) for key in ("parts", "groups", "agents")]
        return job.horizon, job.dt, job.scheme, type(subject), subject.columns, counts

    is_same = shape(job, subject, names) == shape(source.job, source.subject, source.plan.routes)
    return is_same and is_sound(source.result)
