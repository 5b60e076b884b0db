"""The named inputs of an `rh.Function`, as functions of standard normals."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.language.calculus import draws_in, evaluate, walk
from rare_hpc.language.draws.scipy_laws import drawn
from rare_hpc.language.graph import Expr
from rare_hpc.language.special import by_scipy

_DESCRIBED = (-6.0, -1.0, 0.3, 2.0, 6.0)  # normals at which the fingerprint holds the values


def variate(kind: str, z: np.ndarray) -> np.ndarray:
    if kind == "normal":
        return z
    if kind == "exponential":
        return -by_scipy("log_ndtr", -z)
    return np.minimum(by_scipy("ndtr", z), 1 - 2.0**-53)


def _law(name: Any, given: Any) -> Expr:
    if not isinstance(name, str):
        raise InputError(f"rh.Function: the name of an input is text, and not {name!r}.")
    try:
        if hasattr(given, "ppf") or isinstance(given, Expr | numbers.Real):
            law = drawn(given)
            if not any(x.op == "variable" for x in walk([law])):
                return law
    except InputError as error:
        raise InputError(f"rh.Function, input {name!r}: {error}") from None
    raise InputError(
        f"rh.Function: the input {name!r} is {given!r:.80}. Give a frozen law of one variable, "
        "such as scipy.stats.norm(2, 0.1); a draw, such as rh.normal(2, 0.1); or a number."
    )


def _is_whole(given: Any) -> bool:
    if hasattr(getattr(given, "dist", given), "pmf"):
        listed = getattr(getattr(given, "dist", given), "xk", 0)
        return not (np.any(np.mod(listed, 1)) or given.ppf(0.5) % 1)
    return isinstance(given, numbers.Integral)


class Inputs:
    def __init__(self, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"rh.Function: inputs maps names to laws, and is not {given!r:.80}.")
        self.names, self._laws = list(given), [_law(*x) for x in given.items()]
        self._whole = [name for name, x in given.items() if _is_whole(x)]
        owners: dict[Expr, str] = {}
        for name, law in zip(self.names, self._laws):
            own = enumerate(draws_in([law]), start=1)
            owners |= {x: f"{name}/{k}" for k, x in own if x not in owners}
        self._draws, self.sources, self.count = list(owners), list(owners.values()), len(owners)
        if not owners:
            raise InputError("rh.Function: none of the inputs is random. Give one of them a law.")

    @property
    def description(self) -> Any:
        values = self.values(np.outer(_DESCRIBED, np.ones(self.count)))
        return self.sources, [f"{x:.9g}" for x in values.ravel()]

    def values(self, normals: np.ndarray) -> np.ndarray:
        """A row for each row of normals, and a column for each name."""
        given = {x: variate(x.value, z) for x, z in zip(self._draws, normals.T)}
        found = np.empty((len(normals), len(self.names)))
        for k, column in enumerate(evaluate(self._laws, given)):
            found[:, k] = column
        return found

    def keywords(self, values: np.ndarray) -> Iterator[dict[str, Any]]:
        for row in values.tolist():
            own = dict(zip(self.names, row))
            yield own | {name: int(own[name]) for name in self._whole} if self._whole else own
