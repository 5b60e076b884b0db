"""What a simulator's functions read beside their arguments: globals, closures, defaults, helpers.

A run folder keeps a hash of each by name, so that an edit is noticed even where it shows only on
rare paths. What the simulator itself changes as it runs, such as a counter or a cache, is left out.
"""

import dis
import enum
import functools
import hashlib
import inspect
import numbers
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

_DEEPEST = 12  # levels of containers and helpers
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_WRITES = ("STORE_GLOBAL", "STORE_DEREF")


def ingredients(functions: Mapping[str, Any]) -> dict[str, str]:
    """A hash for each value, by its path from a function, such as `step.KICK`."""
    seen: set[int] = set()
    kept: list[Any] = []  # so that no id is used twice

    def describe(value: Any, depth: int) -> Any:
        if (plain := _plain(value)) is not None:
            return plain
        if id(value) in seen or depth > _DEEPEST:
            return "..."
        seen.add(id(value))
        kept.append(value)
        return [(name, describe(part, depth + 1)) for name, part in _parts(value)]

    def entries(path: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        is_named = not isinstance(value, Mapping | list | tuple | set | frozenset)
        if _plain(value) is None and is_named and id(value) not in seen and depth < _DEEPEST:
            seen.add(id(value))
            kept.append(value)
            for name, part in _parts(value):
                yield from entries(f"{path}.{name}", part, depth + 1)
        else:
            yield path, describe(value, depth)

    return {
        path: hashlib.sha256(repr(description).encode()).hexdigest()[:16]
        for name, function in functions.items()
        for path, description in entries(name, function, 0)
    }


def _plain(value: Any) -> str | None:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral | enum.Enum):
        return f"{float(value):.12g}"  # the last digits may differ between machines
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        rounded = (
            (np.frexp(value)[0].astype(np.float32), np.frexp(value)[1])
            if value.dtype.kind == "f"
            else (value,)
        )
        return f"{value.shape} {hashlib.sha256(b''.join(x.tobytes() for x in rounded)).hexdigest()}"
    if value is None or isinstance(
        value, numbers.Number | str | bytes | range | PurePath | enum.Enum | np.generic
    ):
        return str(value)
    return None


def _is_installed(value: Any) -> bool:
    try:
        return inspect.getfile(value).startswith((*_INSTALLED, "<frozen"))
    except (TypeError, OSError):
        return getattr(value, "__module__", None) != "__main__"


def _parts(value: Any) -> list[tuple[str, Any]]:
    value = (
        value.py_func
        if type(value).__module__.startswith("numba") and hasattr(value, "py_func")
        else value
    )
    if isinstance(value, types.FunctionType) and not _is_installed(value):
        return _read_by(value)
    if isinstance(value, types.MethodType):
        return [("method", value.__func__), ("self", value.__self__)]
    if isinstance(value, functools.partial):
        return [("function", value.func), ("args", value.args), *sorted(value.keywords.items())]
    if isinstance(value, staticmethod | classmethod | property | functools._lru_cache_wrapper):
        return [("function", getattr(value, "fget", None) or value.__wrapped__)]  # type: ignore[union-attr]
    if isinstance(value, Mapping):
        return sorted(((str(_plain(key)), part) for key, part in value.items()), key=lambda x: x[0])
    if isinstance(value, list | tuple | np.ndarray):
        return [(str(k), part) for k, part in enumerate(value)]
    if isinstance(value, set | frozenset):
        return [("items", sorted(str(_plain(item)) for item in value))]
    if isinstance(value, type) and not _is_installed(value):
        own = {k: x for k, x in vars(value).items() if k == "__call__" or not k.startswith("_")}
        return [*own.items(), ("bases", value.__bases__)]
    if isinstance(value, types.SimpleNamespace) or not _is_installed(type(value)):
        slots = {k: getattr(value, k, None) for k in getattr(type(value), "__slots__", ())}
        return [*(getattr(value, "__dict__", {}) | slots).items(), ("class", type(value))]
    return [("name", str(getattr(value, "__name__", type(value).__name__)))]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _read_by(function: types.FunctionType) -> list[tuple[str, Any]]:
    codes = list(_codes(function.__code__))
    steps = [step for code in codes for step in dis.get_instructions(code)]
    scope = {
        x.argval: function.__globals__.get(x.argval) for x in steps if x.opname == "LOAD_GLOBAL"
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    written, names = (
        {x.argval for x in steps if x.opname in _WRITES},
        {n for c in codes for n in c.co_names},
    )
    parts = [("source", source_of(function) or [code.co_consts for code in codes])]
    parts += [("defaults", (function.__defaults__, function.__kwdefaults__))]
    for name, value in sorted(scope.items(), key=lambda item: item[0]):
        if isinstance(value, types.ModuleType):
            own = [] if _is_installed(value) else sorted(names & vars(value).keys())
            parts += [(f"{name}.{key}", vars(value)[key]) for key in own]
        elif name not in written:
            parts.append((name, value))
    return parts


def source_of(function: Any) -> str:
    try:
        return inspect.getsource(getattr(function, "py_func", function))
    except (OSError, TypeError):
        return ""
