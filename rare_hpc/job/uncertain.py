"""The [uncertain] table: each parameter as a function of a standard normal."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rare_hpc.errors import InputError, suggest
from rare_hpc.job import values as v
from rare_hpc.language import functions
from rare_hpc.language.calculus import draws_in, evaluate, substitute
from rare_hpc.language.draws import composed, continuous, counts, data, lifetimes
from rare_hpc.language.graph import Expr
from rare_hpc.particles import Array

_DRAWS = {
    **{name: getattr(functions, name) for name in ("normal", "uniform", "exponential")},
    **{name: getattr(x, name) for x in (continuous, counts, data, lifetimes) for name in x.__all__},
    "truncated": composed.truncated,
}
_FORM = "a range such as [1, 2], or one law such as { lognormal = [0, 0.5] }"
_NORMALS = np.linspace(-7, 7, 2801)  # on which a law is surveyed
_LIGHT = 15.0  # standard deviations; a law that reaches farther is no scale for a trend


def _draw(key: str, given: Any) -> Expr:
    if v.is_list(given) and len(given) == 2:
        given = {"uniform": v.list_of(v.number)(key, given)}
    if not (isinstance(given, Mapping) and len(given) == 1):
        raise v.wrong(key, given, _FORM)
    ((name, arguments),) = given.items()
    if not (function := _DRAWS.get(str(name).strip().lower().replace("-", "_"))):
        raise InputError(f"{key} has the unknown law {name!r}. {suggest(name, _DRAWS)}")

    def read(key: str, x: Any) -> Any:
        if isinstance(x, Mapping):
            return _draw(key, x)
        if v.is_list(x):
            return v.list_of(v.number)(key, x)
        return float(x) if str(x) in ("inf", "-inf") else v.number(key, x)

    numbers = v.list_of(read, or_one=True)(f"{key}.{name}", arguments)
    try:
        return function(*numbers)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{key}: {error} See `rh.{function.__name__}` for its arguments."
        ) from None


@dataclass(frozen=True, eq=False)
class Law:
    draw: Expr
    normal: Expr

    def __call__(self, normals: Any) -> Array:
        return evaluate([self.draw], {self.normal: np.asarray(normals, dtype=float)})[0]

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """Its values in order, and the mean normal behind each."""
        values, which = np.unique(self(_NORMALS), return_inverse=True)
        density = np.exp(-(_NORMALS**2) / 2)
        return values, np.bincount(which, density * _NORMALS) / np.bincount(which, density)

    @cached_property
    def is_discrete(self) -> bool:
        return len(self._steps[0]) < len(_NORMALS) / 4

    def value(self, normal: float) -> float:
        found = float(self(normal))
        return int(found) if self.is_discrete and found.is_integer() else found

    def snapped(self, normals: Array) -> Array:
        """One normal stands for all that give the same value of a discrete law."""
        if not self.is_discrete:
            return normals
        values, means = self._steps
        found = self(normals)
        at = np.minimum(np.searchsorted(values, found), len(values) - 1)
        return np.where(values[at] == found, means[at], normals)

    def scales(self, normals: Array) -> Array:
        """Columns in which the log of a risk is often linear: the value, and its log."""
        columns = [np.empty((len(normals), 0))]
        for scale in (lambda x: x, np.log)[: 1 + bool(self._steps[0][0] > 0)]:
            surveyed, density = scale(self(_NORMALS)), np.exp(-(_NORMALS**2) / 2)
            mean = np.average(surveyed, weights=density)
            spread = np.sqrt(np.average((surveyed - mean) ** 2, weights=density))
            if np.abs(surveyed - mean).max() < _LIGHT * spread:
                columns.append((scale(self(normals))[:, None] - mean) / spread)
        return np.hstack(columns) if len(columns) > 1 else normals[:, None]


def law_of(key: str, given: Any) -> Law:
    draw, normal = _draw(key, given), functions.standard("normal")
    if len(variates := draws_in([draw])) != 1:
        raise InputError(f"{key} must be one draw with numbers as its arguments.")
    as_normal = composed.VARIATES[variates[0].value](normal)
    law = Law(substitute([draw], {variates[0]: as_normal})[0], normal)
    values = law(_NORMALS)
    if not (np.isfinite(values).all() and values.min() < values.max()):
        raise InputError(
            f"{key} has no spread, or values that are not finite. Check its arguments, and give a "
            "fixed value under [params]."
        )
    return law


def read_laws(key: str, value: Any) -> dict[str, Any]:
    table = v.mapping(key, value)
    for name, given in table.items():
        law_of(f"{key}.{name}", given)
    return table
