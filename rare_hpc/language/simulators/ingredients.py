"""What a simulator's functions read beside their arguments: globals, closures, defaults, helpers.

A run folder keeps a hash of each by name, so that an edit is noticed even where it shows only on
rare paths. Installed libraries count by their names alone.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

Parts = list[tuple[str, Any]]
_DEEPEST = 20  # levels of containers and helpers
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_WRAPPERS = ("numba", "functools")
_WRITES = ("STORE_GLOBAL", "STORE_DEREF")
_PLAIN = (types.NoneType, numbers.Number, str, bytes, range, PurePath, enum.Enum, np.generic)
_CONTAINERS = (Mapping, list, tuple, set, frozenset, np.ndarray)


def ingredients(functions: Mapping[str, Any]) -> dict[str, str]:
    """A hash for each value, by its path from a function, such as `step.KICK`."""
    reader = _Reader({_package(_unwrapped(function)) for function in functions.values()})
    return {
        path: hashlib.sha256(repr(description).encode()).hexdigest()[:16]
        for name, function in functions.items()
        for path, description in reader.entries(name, function, 0)
    }


def source_of(function: Any) -> str:
    try:
        return inspect.getsource(getattr(function, "py_func", function))
    except (OSError, TypeError):
        return ""


def _package(value: Any) -> str:
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]


def _unwrapped(value: Any) -> Any:
    """The function inside numba's wrappers and Python's own."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, staticmethod | classmethod) or _package(type(value)) in _WRAPPERS:
        return getattr(value, "__wrapped__", value)
    return value


def _plain(value: Any) -> str | None:
    """Floats are rounded, because their last digits may differ between machines."""
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        content = value.tobytes()
        if value.dtype.kind == "f":
            mantissas, exponents = np.frexp(value)
            content = mantissas.astype(np.float32).tobytes() + exponents.tobytes()
        return f"{value.shape} {hashlib.sha256(content).hexdigest()}"
    return str(value) if isinstance(value, _PLAIN) else None


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Reader:
    def __init__(self, packages: set[str]) -> None:
        self.packages = packages - {"builtins", "functools"}  # the simulator's own, if installed
        self.seen: dict[int, Any] = {}  # holds them, so that no id is used twice

    def entries(self, path: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        if isinstance(value, _CONTAINERS) or _plain(value) is not None:
            yield path, self._described(value, depth)
        else:
            for name, part in self._new_parts(value, depth):
                yield from self.entries(f"{path}.{name}", part, depth + 1)

    def _described(self, value: Any, depth: int) -> Any:
        if (plain := _plain(value)) is not None:
            return plain
        return [(k, self._described(x, depth + 1)) for k, x in self._new_parts(value, depth)]

    def _new_parts(self, value: Any, depth: int) -> Parts:
        if id(value) in self.seen or depth > _DEEPEST:
            return []
        if not isinstance(value, tuple | frozenset):  # whether equal ones are shared is chance
            self.seen[id(value)] = value
        return self._parts(_unwrapped(value))

    def _is_own(self, value: Any) -> bool:
        if (package := _package(value)) in self.packages or package == "__main__":
            return True
        file = getattr(sys.modules.get(package), "__file__", None)
        return bool(file) and not str(file).startswith(_LIBRARIES) and package != "rare_hpc"

    def _parts(self, value: Any) -> Parts:
        if isinstance(value, types.FunctionType) and self._is_own(value):
            return self._read_by(value)
        if isinstance(value, types.MethodType):
            return [("method", value.__func__), ("self", value.__self__)]
        if isinstance(value, functools.partial):
            return [("function", value.func), ("args", value.args), *value.keywords.items()]
        if isinstance(value, Mapping):
            keyed = ((repr(self._described(key, 0)), part) for key, part in value.items())
            return sorted(keyed, key=lambda pair: pair[0])
        if isinstance(value, set | frozenset):
            return [("items", sorted(repr(self._described(item, 0)) for item in value))]
        if isinstance(value, list | tuple | np.ndarray):
            return [(str(k), part) for k, part in enumerate(value)]
        if isinstance(value, type) and self._is_own(value):
            own = ((k, x) for k, x in vars(value).items() if k == "__call__" or k[:2] != "__")
            return [*own, ("bases", value.__bases__)]
        if isinstance(value, types.SimpleNamespace) or self._is_own(type(value)):
            slots = {k: getattr(value, k, None) for k in getattr(type(value), "__slots__", ())}
            return [*(getattr(value, "__dict__", {}) | slots).items(), ("class", type(value))]
        return [("name", str(getattr(value, "__name__", type(value).__name__)))]

    def _read_by(self, function: types.FunctionType) -> Parts:
        codes, everything = list(_codes(function.__code__)), function.__globals__
        steps = [step for code in codes for step in dis.get_instructions(code)]
        scope = {x.argval: everything.get(x.argval) for x in steps if x.opname == "LOAD_GLOBAL"}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # not yet assigned
                scope[name] = cell.cell_contents
        written = {x.argval for x in steps if x.opname in _WRITES}
        attributes = {name for code in codes for name in code.co_names}
        parts: Parts = [
            ("source", source_of(function) or [(code.co_code, code.co_consts) for code in codes]),
            ("defaults", (function.__defaults__, function.__kwdefaults__)),
        ]
        for name in sorted(scope.keys() - written):
            if not inspect.ismodule(value := scope[name]):
                parts.append((name, value))
            elif self._is_own(value):
                used = sorted(attributes & vars(value).keys())
                parts += [(f"{name}.{key}", vars(value)[key]) for key in used]
        return parts


def changed(before: dict[str, str], after: dict[str, str]) -> set[str]:
    """The names that differ between two results of `ingredients`."""
    return {name for name, _ in before.items() ^ after.items()}
