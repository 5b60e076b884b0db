"""`make reference`: write the pages of this folder from signatures, docstrings and argparse."""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import rare_hpc as rh
from rare_hpc.cli.arguments import parser
from rare_hpc.importers import read_model
from rare_hpc.job.job import Job
from rare_hpc.job.method import NAMES
from rare_hpc.models import BUILT_IN
from rare_hpc.offline.diversity import Diversity
from rare_hpc.offline.paths import CriticalPath, CriticalPaths
from rare_hpc.results import answers, findings
from rare_hpc.run.sweep import Point, Sensitivity

Blocks = Iterator[str]  # of Markdown, with an empty line between them

_NOTICE = "<!-- Written by `make reference`. Edit the docstring or help text, not this page. -->"
# A public name goes under the first heading one of whose modules holds it.
_SECTIONS = {
    "Running": ("run.library", "job"),
    "Results": ("results", "offline", "run"),
    "Errors": ("errors",),
    "Models": ("language.model", "language.parts", "language.petri"),
    "Fleets": ("language.fleets",),
    "Draws": ("language.draws",),
    "Black boxes and model files": ("language.simulators", "language.calls", "importers"),
    "Expressions": ("",),
}
_BASIC_DRAWS = (rh.normal, rh.exponential, rh.uniform)  # defined beside the functions
# What the public functions return, though `rh` does not export it.
_RETURNED = (
    *(findings.Confirmation, findings.Remainder, findings.Route, findings.Part),
    *(findings.Encounter, findings.Moment, findings.Slope, findings.Exposure, findings.Limit),
    *(findings.Uncertainty, answers.Comparison, answers.RouteChange),
    *(answers.Solution, answers.CurvePoint),
    *(Diversity, CriticalPaths, CriticalPath, Point, Sensitivity),
)
# Without a leading underscore, but for the package's own use.
_INTERNAL = {"Model.system", "Fleet.frozen", "Place.choices", "Run.record"}
_INTERNAL |= {f"{x}.{y}" for x in ("Comparison", "Solution") for y in ("headlines", "listing")}
_INTERNAL |= {"Mode.at", "Mode.number", "Mode.position"}
_WITHOUT_MEMBERS = (rh.Simulator, rh.Function, rh.Expr)


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = list(header)
    lines = ["| " + " | ".join(x.replace("|", r"\|") for x in row) + " |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def _docstring(item: Any) -> tuple[str, dict[str, str]]:
    """Its text, and the entries of its `Attributes:` section."""
    text = inspect.cleandoc(item.__doc__ or "")
    if inspect.isclass(item) and text.startswith(f"{item.__name__}("):
        return "", {}  # a dataclass without a docstring gets its signature as one
    text, _, section = text.partition("\nAttributes:\n")
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", section, re.MULTILINE)
    return text.strip(), {name: " ".join(meaning.split()) for name, meaning in entries}


def _meanings(kind: type) -> dict[str, str]:
    """Of a dataclass's fields: the entry in a docstring, or else the comment on the same line."""
    found: dict[str, str] = {}
    for base in filter(dataclasses.is_dataclass, reversed(kind.__mro__)):
        found |= re.findall(r"^    (\w+): .*?  # (.*)", inspect.getsource(base), re.MULTILINE)
        found |= _docstring(base)[1]
    return found


def _call(name: str, function: Callable[..., Any]) -> str:
    signature = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in signature.parameters.values()]
    return f"`{name}{inspect.Signature([x for x in bare if x.name != 'self'])}`"


def _toml(value: Any) -> str:
    """A default as a job would write it; nothing for one that is left open."""
    if isinstance(value, float):
        return f"`{value:.6g}`"
    return f"`{json.dumps(value)}`" if isinstance(value, bool | int | str) else ""


def _members(kind: type) -> dict[str, Any]:
    """The methods and properties, in the order of their source, but those of a public base."""
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__[:-1]):
        found |= vars(base)
        if base is not kind and getattr(rh, base.__name__, None) is base:
            found.clear()
    return {
        name: item
        for name, item in found.items()
        if name[0] != "_" and f"{kind.__name__}.{name}" not in _INTERNAL
        if inspect.isfunction(item) or isinstance(item, property | classmethod)
    }


def _fields(kind: type) -> Blocks:
    """With each type as the source spells it, which no version of Python changes."""
    types: dict[str, str] = {}
    for base in filter(dataclasses.is_dataclass, reversed(kind.__mro__)):
        types |= re.findall(
            r"^    (\w+): (.*?)(?: = |  # |$)", inspect.getsource(base), re.MULTILINE
        )
    meanings = _meanings(kind)
    inherited = dataclasses.fields(rh.Result) if kind is rh.Run else ()
    if rows := [
        (f"`{item.name}`", f"`{types[item.name]}`", meanings.get(item.name, ""))
        for item in dataclasses.fields(kind)
        if item not in inherited and f"{kind.__name__}.{item.name}" not in _INTERNAL
    ]:
        yield _table(("Attribute", "Type", "Note"), rows)


def _class(name: str, kind: type) -> Blocks:
    yield f"### `{name}`"
    if kind is rh.Method:
        yield "Its fields are the [keys of `[method]`](jobs.md#the-method-table)."
        return
    if kind in (rh.Simulator, rh.Function):
        yield _call(name, kind)
    yield _docstring(kind)[0]
    if issubclass(kind, rh.RareHpcError):
        bases = " and ".join(f"`{base.__name__}`" for base in kind.__bases__)
        yield f"A subclass of {bases}. The command exits with {kind.exit_status}."
        return
    if dataclasses.is_dataclass(kind):
        yield from _fields(kind)
    others = []
    for member, item in ({} if kind in _WITHOUT_MEMBERS else _members(kind)).items():
        found, full = getattr(kind, member), f"{kind.__name__}.{member}"
        title = f"`{full}`" if isinstance(item, property) else _call(full, found)
        is_as_for_models = kind is not rh.Model and found is getattr(rh.Model, member, None)
        if found.__doc__ and not is_as_for_models:
            yield f"#### {title}\n\n{_docstring(found)[0]}"
        else:
            others.append(title.replace(f"{kind.__name__}.", "", 1))
    if others:
        yield f"A `{kind.__name__}` also has {', '.join(others)}."


def _section_of(item: Any) -> str:
    module = "language.draws" if item in _BASIC_DRAWS else item.__module__.partition(".")[2]
    return next(title for title, modules in _SECTIONS.items() if module.startswith(modules))


def python() -> Blocks:
    yield "# Python reference"
    yield "The names that begin with `rh.` come from `import rare_hpc as rh`."
    yield f"`rh.__version__` is the version. Sections: {_links(_SECTIONS)}."
    items = {f"rh.{name}": getattr(rh, name) for name in dir(rh) if name[0] != "_"}
    items |= {kind.__name__: kind for kind in _RETURNED}
    items["rare_hpc.importers.read_model"] = read_model
    for section in _SECTIONS:
        yield f"## {section}"
        here = {name: item for name, item in items.items() if _section_of(item) == section}
        functions = {name: item for name, item in here.items() if not inspect.isclass(item)}
        if plain := [_call(name, item) for name, item in functions.items() if not item.__doc__]:
            yield ", ".join(plain)
        for name, item in functions.items():
            if item.__doc__:
                yield f"### `{name}`\n\n{_call(name, item)}\n\n{_docstring(item)[0]}"
        for name, item in here.items():
            if name not in functions:
                yield from _class(name, item)


def _links(titles: Iterable[str]) -> str:
    return ", ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in titles)


def _keys(kind: type) -> Blocks:
    text, meanings = _docstring(kind)
    fields = {item.name: item for item in dataclasses.fields(kind)}
    if wrong := fields.keys() ^ meanings.keys():
        raise ValueError(f"the fields of {kind.__name__} and its docstring differ in {wrong}.")
    yield text
    rows = []
    for name, meaning in meanings.items():
        if (only := fields[name].metadata.get("only", NAMES)) != NAMES:
            meaning += f" Methods: {', '.join(f'`{method}`' for method in only)}."
        rows.append((f"`{name}`", _toml(fields[name].default), meaning))
    yield _table(("Key", "Default", "Meaning"), rows)


def jobs() -> Blocks:
    yield "# Job reference"
    yield "## The top level"
    yield from _keys(Job)
    yield "## The method table"
    yield from _keys(rh.Method)


def _option(action: argparse.Action) -> tuple[str, str]:
    choices = "|".join(action.choices or ())
    value = "" if action.nargs == 0 else action.metavar or choices or action.dest.upper()
    value = " ".join(value) if isinstance(value, tuple) else value
    written = " ".join([*action.option_strings, str(value)]).strip()
    written += " ..." * (action.nargs == "+")
    is_required = action.required and bool(action.option_strings)
    return f"`{written}`", f"{action.help}{'; required' * is_required}"


def commands() -> Blocks:
    top = parser()
    (group,) = (x for x in top._actions if isinstance(x, argparse._SubParsersAction))
    yield "# Command reference"
    yield f"{top.description} `rare-hpc --version` prints the version."
    yield str(top.epilog).split("\n\n")[-1].capitalize() + "."
    yield f"Commands: {_links(group.choices)}. A default is in brackets."
    for name, command in group.choices.items():
        yield f"## `{name}`\n\n{command.description}"
        yield f"```console\n$ {command.epilog.removeprefix('example:').strip()}\n```"
        options = [_option(action) for action in command._actions if action.dest != "help"]
        yield _table(("Argument", "Meaning"), options)


def models() -> Blocks:
    yield "# Built-in models"
    yield (
        'A job names one as `model = "NAME"`, and sets its parameters under `[params]`. In Python '
        "it is the function `rare_hpc.models.NAME.NAME`."
    )
    yield f"Models: {_links(BUILT_IN)}."
    described: dict[str, str] = {}  # the model under which each setting is listed
    for name in BUILT_IN:
        function = getattr(importlib.import_module(f"rare_hpc.models.{name}"), name)
        yield f"## `{name}`\n\n{_call(name, function)}\n\n{_docstring(function)[0]}"
        if settings := getattr(function, "settings", None):
            fields, meanings = dataclasses.fields(settings), _meanings(settings)
            if shared := [item.name for item in fields if item.name in described]:
                yield (
                    f"It takes the settings of {_links([described[shared[0]]])} from "
                    f"`{shared[0]}` to `{shared[-1]}`, and these."
                )
            own = [item for item in fields if item.name not in described]
            rows = [(f"`{x.name}`", _toml(x.default), meanings[x.name]) for x in own]
            yield _table(("Setting", "Default", "Meaning"), rows)
            described |= {item.name: name for item in own}


def pages() -> dict[Path, str]:
    return {
        Path(__file__).with_name(f"{page.__name__}.md"): "\n\n".join(
            [_NOTICE, *filter(None, page())]
        )
        + "\n"
        for page in (python, jobs, commands, models)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
