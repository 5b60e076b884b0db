"""Find the function that a job names, and call it. This is where users' code is executed."""

import contextlib
import functools
import importlib
import inspect
import math
import numbers
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError, RareHpcError, raised_at, suggest
from rare_hpc.importers import ENDINGS, NO_NET, Imported, is_model_file, read_model
from rare_hpc.job import long_run
from rare_hpc.job.job import Job
from rare_hpc.job.sensitivities import with_sensitivities
from rare_hpc.job.values import wrong
from rare_hpc.language.calls.function import Function
from rare_hpc.language.model import Model
from rare_hpc.language.simulators.simulator import Simulator
from rare_hpc.language.subject import Subject
from rare_hpc.language.system import System
from rare_hpc.models import BUILT_IN

Declared = Model | Simulator | Function
MADE_IN_PYTHON = (
    "this run was made from Python, so its folder does not name a model. To resume it, make the "
    "same call again; to replay it, use rh.load(folder).critical_paths(model)."
)


def frozen(model: Any) -> Subject:
    if isinstance(model, Model):
        return model.system()
    if isinstance(model, Simulator | Function):
        return model
    remedy = "Call the function first." if callable(model) else "End the function with `return m`."
    raise InputError(
        f"the model must be an rh.Model, an rh.Simulator or an rh.Function, not {model!r}. {remedy}"
    )


@contextlib.contextmanager
def _users_code(fallback: str = "") -> Iterator[None]:
    """Errors point at the user's own line, and prints stay out of the JSON on standard output."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, RareHpcError) else f"{type(error).__name__}: "
        if isinstance(error, SyntaxError):
            fallback = f" ({error.filename}, line {error.lineno})"
        raise InputError(f"in the model{raised_at(error) or fallback}: {kind}{error}") from None


@functools.lru_cache(maxsize=16)
def _run_file(path: Path, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"rare_hpc_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, str(path), "exec"), module.__dict__)
    return module


def find(name: str, folder: Path) -> Callable[..., Any]:
    place, colon, function = name.rpartition(":")
    if not colon:
        function = name.lower().replace("-", "_")
        if function not in BUILT_IN:
            raise InputError(
                f"model {name!r} is not a built-in. {suggest(name, BUILT_IN)} Your own model is "
                f'"file.py:function", "package.module:function", or a {ENDINGS} file.'
            )
        place = f"rare_hpc.models.{function}"
    path = (folder / place.replace("\\", "/")).resolve() if place.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"the model file {path} does not exist. Its path is relative to the job.")
    beside = str(path.parent if path else folder.resolve())
    if colon and beside not in sys.path:
        sys.path.append(beside)  # for the model's own imports
    with _users_code():
        module = _run_file(path, path.read_bytes()) if path else importlib.import_module(place)
    if not callable(found := getattr(module, function, None)):
        known = [key for key, item in vars(module).items() if inspect.isfunction(item)]
        raise InputError(f"{place} has no function {function!r}. {suggest(function, known)}")
    return found


def _arguments(function: Callable[..., Any], params: dict[str, Any]) -> dict[str, Any]:
    """`params`, checked against the signature, with its plain defaults written out."""
    declared = inspect.signature(function).parameters
    named = {k: x for k, x in declared.items() if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)}
    if settings := getattr(function, "settings", None):  # the class that takes its **keywords
        named |= inspect.signature(settings).parameters
    if settings or not any(item.kind is item.VAR_KEYWORD for item in declared.values()):
        for key in params.keys() - named.keys():
            raise InputError(f"unknown key 'params.{key}'. {suggest(key, named)}")
    result = dict(params)
    for key, item in named.items():
        if key not in params:
            if item.default is item.empty:
                raise InputError(f"the model needs params.{key}. Add it under [params].")
            if isinstance(item.default, bool | int | float | str):
                result[key] = item.default
        elif isinstance(item.default, bool):
            if not isinstance(params[key], bool):
                raise wrong(f"params.{key}", params[key], "true or false")
        elif isinstance(item.default, numbers.Real):
            value = params[key]
            if value in ("inf", "-inf"):  # as JSON holds them
                result[key] = float(value)
            elif isinstance(value, str) or value != value:
                raise wrong(f"params.{key}", value, "a number")
            elif isinstance(item.default, int) and isinstance(value, float) and value.is_integer():
                result[key] = int(value)
    return result


def _source(job: Job, folder: Path) -> Imported | Callable[..., Any]:
    if job.model is None:
        raise InputError(MADE_IN_PYTHON)
    if is_model_file(job.model):
        path = folder / job.model.replace("\\", "/")
        return read_model(path, job.property, job.params, job.horizon, job.target)
    if job.property:
        raise InputError(f"property has no effect unless the model is a {ENDINGS} file. Remove it.")
    if job.target:
        raise InputError(NO_NET)
    return find(job.model, folder)


def load(job: Job, folder: Path) -> tuple[Job, Subject]:
    """The job with all its parameters, and its model."""
    source = _source(job, folder)
    return asked_of(job, source) if isinstance(source, Imported) else call(job, source, folder)


def declared(job: Job, folder: Path) -> tuple[dict[str, Any], Declared]:
    """The parameters, and the model as it was declared."""
    if isinstance(source := _source(job, folder), Imported):
        return job.params, source
    params = _arguments(source, job.params)
    return params, _built(source, params, folder)[0]


def call(job: Job, function: Callable[..., Any], folder: Path = Path()) -> tuple[Job, Subject]:
    job = replace(job, params=_arguments(function, job.params))
    job, subject = _restated(job, *_built(function, job.params, folder))
    return job, with_sensitivities(job, subject, lambda x: _built(function, x, folder)[1])


def _built(
    function: Callable[..., Any], params: dict[str, Any], folder: Path
) -> tuple[Any, Subject]:
    arguments = dict(params)
    for key in getattr(function, "files", ()):  # parameters that name a file beside the job
        if isinstance(arguments.get(key), str):
            arguments[key] = folder / arguments[key].replace("\\", "/")
    code = getattr(function, "__code__", None)
    with _users_code(f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""):
        model = function(**arguments)
        return model, frozen(model)


def asked_of(job: Job, model: Any) -> tuple[Job, Subject]:
    """The job and the model, with what a model file or a long-run share settles about either."""
    job, subject = _restated(job, model, frozen(model))
    return job, with_sensitivities(job, subject, None)


def _restated(job: Job, model: Any, subject: Subject) -> tuple[Job, Subject]:
    if not isinstance(subject, System):
        return job, subject
    if isinstance(model, Imported) and not (model.long_run or job.method.steady_state):
        return replace(job, horizon=_horizon(job.horizon, model)), subject
    if isinstance(model, Imported) and not model.long_run and model.horizon is not None:
        raise InputError(
            "method.steady_state asks for a share of time, but the property is the probability of "
            "reaching a set. Remove it, or choose a property with Smin or Smax."
        )
    if job.method.steady_state and job.method.name != "auto":
        return job, subject  # measured along the paths
    if job.method.steady_state or isinstance(model, Imported):
        return long_run.observed(subject, job)
    return job, subject


def _horizon(given: float | None, model: Imported) -> float | None:
    """A job may bound in time what the file leaves unbounded."""
    if given is None or model.horizon in (None, given):
        return given or model.horizon
    if model.horizon == math.inf and model.is_timed:
        return given
    raise InputError(
        f"horizon is {given:g}, but the property sets it to {model.horizon:g}. Remove the key."
    )
