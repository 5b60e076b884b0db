"""Readers for single settings. Each takes the key, for its message, and the value as given."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from rare_hpc.errors import InputError, suggest

Reader = Callable[[str, Any], Any]


def wrong(key: str, value: Any, wanted: str) -> InputError:
    quoted = isinstance(value, str) and value.strip()[:1].isdigit()
    hint = " Write numbers without quotes or units, with a decimal point." if quoted else ""
    return InputError(f"{key} is {value!r}, but must be {wanted}.{hint}")


def number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise wrong(key, value, "a finite number")
    return float(value)


def positive(key: str, value: Any) -> float:
    if number(key, value) <= 0:
        raise wrong(key, value, "a number above 0")
    return float(value)


def positive_or_infinite(key: str, value: Any) -> float:
    infinite = str(value).strip().lower() in ("inf", "+inf", "infinity")
    return math.inf if infinite else positive(key, value)


def not_negative(key: str, value: Any) -> float:
    if number(key, value) < 0:
        raise wrong(key, value, "0 or more")
    return float(value)


def share(key: str, value: Any) -> float:
    if isinstance(value, str) or not 0 < number(key, value) < 1:
        raise wrong(key, value, "between 0 and 1, such as 0.05 for 5%")
    return float(value)


def whole(least: int, most: float = 2**62) -> Reader:
    def read(key: str, value: Any) -> int:
        if number(key, value) % 1 or not least <= value <= most:
            raise wrong(key, value, f"a whole number from {least} to {most:.3g}")
        return int(value)

    return read


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise wrong(key, value, "true or false")
    return bool(value)


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise wrong(key, value, "a string")
    return value.strip()


def choice(*options: str) -> Reader:
    def read(key: str, value: Any) -> str:
        word = text(key, value).lower().replace("_", "-").replace(" ", "-")
        if word not in options:
            raise InputError(f"{key} is {value!r}, which is unknown. {suggest(word, options)}")
        return word

    return read


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def list_of(item: Reader, or_one: bool = False) -> Reader:
    def read(key: str, value: Any) -> tuple[Any, ...]:
        if not is_list(value):
            if or_one:
                return (item(key, value),)
            raise wrong(key, value, "a list in square brackets")
        return tuple(item(f"{key}[{k}]", entry) for k, entry in enumerate(value))

    return read


def mapping(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise wrong(key, value, f"a table, as under [{key}]")
    return {str(name): entry for name, entry in value.items()}


def table_of(item: Reader) -> Reader:
    def read(key: str, value: Any) -> dict[str, Any]:
        return {name: item(f"{key}.{name}", entry) for name, entry in mapping(key, value).items()}

    return read


def by_level(item: Reader) -> Reader:
    """A number, an expression in a string, or a list of these with one entry per level."""

    def one(key: str, value: Any) -> Any:
        return text(key, value) if isinstance(value, str) else item(key, value)

    def read(key: str, value: Any) -> Any:
        return list_of(one)(key, value) if is_list(value) and len(value) else one(key, value)

    return read


def read_fields(settings: Any, prefix: str) -> None:
    """Pass each field of a frozen dataclass through the reader in its metadata."""
    for item in fields(settings):
        value = getattr(settings, item.name)
        if value is not None or item.default is not None:
            object.__setattr__(
                settings, item.name, item.metadata["read"](prefix + item.name, value)
            )


def known_keys(kind: Any, given: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """`given`, with its keys spelt as the fields of the dataclass `kind`."""
    names = [item.name for item in fields(kind)]
    result = {}
    for key, value in given.items():
        name = key.strip().lower().replace("-", "_")
        if name not in names:
            raise InputError(f"unknown key {prefix + key!r}. {suggest(name, names)}")
        if name in result:
            raise InputError(f"{prefix + name} is given twice, in two spellings. Keep one.")
        result[name] = value
    return result


def given_fields(settings: Any) -> dict[str, Any]:
    """The fields that differ from their defaults."""
    result = {}
    for item in fields(settings):
        default = item.default if item.default_factory is MISSING else item.default_factory()
        if getattr(settings, item.name) != default:
            result[item.name] = getattr(settings, item.name)
    return result
