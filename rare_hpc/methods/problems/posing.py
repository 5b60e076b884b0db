"""From a job and its model to a `Problem`. The model's type picks the subclass."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rare_hpc.engine.memory import available_memory
from rare_hpc.errors import InputError
from rare_hpc.job.job import Job
from rare_hpc.job.method import Method
from rare_hpc.language.calls.function import Function
from rare_hpc.language.fleets.system import FleetSystem
from rare_hpc.language.simulators.simulator import Simulator
from rare_hpc.language.subject import Subject
from rare_hpc.language.system import System
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.problems.checks import check_groups
from rare_hpc.methods.problems.fleets import FleetProblem
from rare_hpc.methods.problems.functions import FunctionProblem
from rare_hpc.methods.problems.simulators import SimulatorProblem
from rare_hpc.methods.problems.systems import SystemProblem

_MOST_STEPS = 1e10
_COPIES_IN_MEMORY = 3  # parents, survivors, and survivors in transit
_POSERS: dict[type, Callable[[Job, Any], Problem]] = {
    System: SystemProblem.posed,
    FleetSystem: FleetProblem.posed,
    Simulator: SimulatorProblem.posed,
    Function: FunctionProblem.posed,
}


def pose(job: Job, subject: Subject) -> Problem:
    """Check everything that can be checked before a step is taken or a file is written."""
    poser = next(poser for kind, poser in _POSERS.items() if isinstance(subject, kind))
    problem, method = poser(job, subject), job.method
    check_groups(method, problem.subject.group_count)
    if problem.dt and _MOST_STEPS * problem.dt < problem.horizon < math.inf:
        steps = problem.horizon / problem.dt
        raise InputError(f"horizon / dt is {steps:.3g} steps a path. Raise dt.")
    _check_memory(method, problem.width)
    warnings = [f"method.{key} is ignored by name = {method.name!r}." for key in method.ignored]
    warnings += problem.warnings
    if method.clock == "carried":
        warnings.append(
            "with the carried clock, copies share their next jump and diversity collapses. Use "
            'clock = "refreshed" for an answer to rely on.'
        )
    return replace(problem, warnings=tuple(warnings))


def _check_memory(method: Method, width: int) -> None:
    size = method.size * min(method.batch or 1, method.replicates or 10**7)
    need, have = _COPIES_IN_MEMORY * 8 * width * size, available_memory()
    if need > have:
        raise InputError(
            f"{size:.3g} particles at a time need up to {need / 2**30:.3g} GiB on rank 0, which "
            f"has {have / 2**30:.3g}. Lower method.particles or method.batch, and use more "
            "replicates instead."
        )
