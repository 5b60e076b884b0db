"""A function, which can only be called. Every method on it works on its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rare_hpc.engine.loop import Sorter
from rare_hpc.errors import InputError
from rare_hpc.job.job import Job
from rare_hpc.job.method import Method
from rare_hpc.kernel.noise.calls import CallPaths
from rare_hpc.kernel.noise.paths import Paths
from rare_hpc.language.calls.function import Function
from rare_hpc.methods.estimators.stored import AnyGuide
from rare_hpc.methods.estimators.subset import runs
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.problems.checks import settings_for_equations
from rare_hpc.methods.routes.labels import numbered_groups
from rare_hpc.particles import Mutator, Poll, Task, TaskOutput

_NEEDS_TIME = ("rate_bound", "marginalise", "steady_state", "step_check")


@dataclass(frozen=True, eq=False)
class _MonteCarlo:
    """Each call's noise is a hash of one seed."""

    paths: CallPaths
    lanes = 1

    @property
    def width(self) -> int:
        return self.paths.width

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return events

    def attach(self, model: Any) -> _MonteCarlo:
        return replace(self, paths=self.paths.attach(model))

    def mutate(self, task: Task, poll: Poll) -> TaskOutput:
        layout, output = self.paths.blank, TaskOutput()
        runners = runs.Runners(layout, lambda _: poll(0.0), False)
        for siblings in runs.blocks(task, layout):
            noise = (runs.keys_of(task, siblings)[:, None] >> np.uint64(11)).astype(np.float64)
            runs.run_block(output, task, runners, self.paths, siblings, noise)
        return runners.charge(output)


@dataclass(frozen=True, eq=False)
class FunctionProblem(Problem):
    subject: Function

    @classmethod
    def posed(cls, job: Job, function: Function) -> Problem:
        method = job.method
        used = [f"method.{key}" for key in _NEEDS_TIME if getattr(method, key)]
        if not (method.is_on_noise or method.name in ("auto", "mc")):
            used.append(f"method.name = {method.name!r}")
        if used := used + settings_for_equations(job):
            raise InputError(
                f"{used[0]} needs a model that moves in time, and an rh.Function can only be "
                "called. Use auto, subset or mc."
            )
        return cls(function, job.horizon or 1.0, None, job.scheme, job.seed)

    @property
    def can_split(self) -> bool:
        return False

    def make_up(self) -> dict[str, str]:
        return self.subject.make_up()

    def mutator(self, method: Method, guide: AnyGuide | None) -> Mutator:
        return _MonteCarlo(CallPaths(self.subject))

    def route_names(self) -> dict[str, Any]:
        return {"parts": ["target"], "groups": numbered_groups(1), "counts_calls": True}

    def sorter(self, guide: AnyGuide | None, mutator: Mutator) -> Sorter:
        return lambda rows, particle: np.zeros(len(rows), np.int64)

    def paths(self, scored: bool = False) -> Paths:
        return CallPaths(self.subject)
