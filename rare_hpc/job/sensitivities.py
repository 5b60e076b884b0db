"""`method.sensitivities`: from the names in a job to a model that keeps count of them."""

import math
from collections.abc import Callable
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.job.job import Job
from rare_hpc.language import sensitivity
from rare_hpc.language.sensitivity import Change, Equations
from rare_hpc.language.subject import Subject
from rare_hpc.language.system import System

Rebuild = Callable[[dict[str, Any]], Subject]
_AS_PARAMETER = "Name a parameter of the model's function, which in Python you pass uncalled."


def _is_real(value: Any) -> bool:
    return not isinstance(value, bool) and isinstance(value, int | float) and math.isfinite(value)


def _of_parameter(job: Job, model: Equations, rebuild: Rebuild, name: str) -> Change | None:
    value = job.params[name]
    if not _is_real(value):
        return None
    try:
        above, below = (
            rebuild(job.params | {name: value * math.exp(step)})
            for step in (sensitivity.STEP, -sensitivity.STEP)
        )
    except InputError:  # a count, or a number at the end of its range
        return None
    assert isinstance(above, Equations) and isinstance(below, Equations)
    return sensitivity.of_numbers(model, above, below)


def _counted(job: Job, model: Equations, rebuild: Rebuild | None) -> dict[str, Change]:
    """What one run can give."""
    asked, changes = job.method.sensitivities, dict[str, Change]()
    jumps = [x.name for x in (model if isinstance(model, System) else model.merged).spontaneous]
    for name in job.params if isinstance(asked, bool) else asked:
        if rebuild and name in job.params:
            change = _of_parameter(job, model, rebuild, name)
            if change and (change.speeds or asked is not True):
                changes[name] = change
        elif name in jumps or name not in job.params:
            changes[name] = sensitivity.of_jumps(model, name)
    if asked is True and not changes:
        return {name: sensitivity.of_jumps(model, name) for name in jumps}
    return changes


def left_to_differences(job: Job, model: Subject) -> list[str]:
    """The parameters that were asked for, and of which the model keeps no count."""
    asked, counted = job.method.sensitivities, model.about.sensitivities
    if asked is True and not counted:
        return [
            name for name, x in job.params.items() if isinstance(x, float) and 0 < abs(x) < math.inf
        ]
    names = () if isinstance(asked, bool) else dict.fromkeys(asked)
    return [name for name in names if name in job.params and name not in counted]


def with_sensitivities(job: Job, model: Subject, rebuild: Rebuild | None) -> Subject:
    """`rebuild` makes the model from other parameters, where it has any."""
    asked, method = job.method.sensitivities, job.method
    if not asked:
        return model
    if isinstance(model, Equations) and not (method.marginalise or method.steady_state):
        if changes := _counted(job, model, rebuild):
            model = sensitivity.tracked(model, changes)
    elif asked is not True and (others := [x for x in asked if x not in job.params]):
        raise InputError(
            f"method.sensitivities names {others[0]!r}, but only an rh.Model without `marginalise` "
            f"or `steady_state` can vary a jump. {_AS_PARAMETER}"
        )
    left = left_to_differences(job, model)
    for name in left:
        if not (_is_real(value := job.params[name]) and value):
            raise InputError(
                f"method.sensitivities names {name!r}, which is {value!r}. A sensitivity needs a "
                "number other than 0; for anything else, use `rare-hpc sweep --vary`."
            )
    if not (left or model.about.sensitivities):
        raise InputError(f"method.sensitivities finds nothing to vary. {_AS_PARAMETER}")
    return model
