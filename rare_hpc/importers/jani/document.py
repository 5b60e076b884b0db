"""JSON of unknown shape, read so that every error names its place."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from rare_hpc.errors import InputError, suggest

Json = dict[str, Any]
_REQUIRED: Any = object()
_KINDS = {str: "a string", list: "a list", dict: "an object", bool: "true or false", int: "whole"}
_LONGEST_SHOWN = 60


def _without_repeats(pairs: list[tuple[str, Any]]) -> Json:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = [key for key, _ in pairs]
        twice = next(key for key in keys if keys.count(key) > 1)
        raise InputError(f"an object has the key {twice!r} twice. Keep one.")
    return found


def parsed(text: str) -> Json:
    if (broken := text.find("\ufffd")) >= 0:
        line = text.count("\n", 0, broken) + 1
        raise InputError(f"line {line} is not UTF-8. Save the file as UTF-8.")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"this is not valid JSON: {error}. JANI allows no comments and no trailing commas; "
            "export the model again."
        ) from None
    if "\\u" in text and re.search("[\ud800-\udfff]", json.dumps(document, ensure_ascii=False)):
        raise InputError("a string holds half of a surrogate pair. Correct its \\u escape.")
    if get(document, "jani-version", int) != 1:
        raise InputError("only jani-version 1 is supported.")
    return document


def shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def get(item: Any, key: str, kind: type = object, default: Any = _REQUIRED) -> Any:
    if not isinstance(item, dict):
        raise InputError(f"expected an object with {key!r}, not {shown(item)}.")
    if item.get(key) is None:
        if default is _REQUIRED:
            raise InputError(f"{key!r} is missing from {shown(item)}. Add it.")
        return default
    if not isinstance(item[key], kind):
        raise InputError(f"{key!r} is {shown(item[key])}, but must be {_KINDS[kind]}.")
    return item[key]


def wrapped(item: Any, key: str, default: Any) -> Any:
    """The expression in a guard, a rate and the like."""
    return get(get(item, key, dict, {"exp": default}), "exp")


def only(item: Json, *keys: str) -> None:
    """A key that is not understood may change the meaning, so it is never skipped."""
    for key in item:
        if key not in keys and key != "comment" and not key.startswith("x-"):
            raise InputError(f"the key {key!r} is not supported here. {suggest(key, keys)}")


def by_name(item: Any, key: str) -> dict[str, Json]:
    found: dict[str, Json] = {}
    for entry in get(item, key, list, []):
        if not (name := get(entry, "name", str)) or name in found:
            raise InputError(f"{key!r} has the name {name!r} twice, or empty. Rename it.")
        found[name] = entry
    return found


def one_of(name: Any, known: dict[str, Any], what: str) -> Any:
    if not isinstance(name, str) or name not in known:
        raise InputError(f"there is no {what} {shown(name)}. {suggest(name, known)}")
    return known[name]


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
