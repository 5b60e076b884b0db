"""The cost of writing functions and arrays out, and the calls that need not be repeated."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.importers.jani.algebra import Value
from rare_hpc.language.graph import Expr

MOST_WORK = 3_000_000  # operators, with functions and arrays written out: some tens of seconds
_FAIR_SAMPLE = 50_000  # operators, under a second, from which the cost of an array is foreseen


@dataclass
class Work:
    done: int = 0
    spared: int = 0  # by calls whose result was known
    draws: int = 0

    def add(self, amount: int = 1) -> None:
        self.done += amount
        if self.done > MOST_WORK:
            raise _too_large()

    def foresee(self, spent: int, share: float) -> None:
        """Refuse at once what has cost `spent` for this share of it, and so is far too large."""
        if spent > _FAIR_SAMPLE and spent / share > 2 * MOST_WORK:
            raise _too_large()


def _too_large() -> InputError:
    return InputError(
        f"written out, the model has over {MOST_WORK:,} operations, which is the limit. Use "
        "smaller arrays or shallower functions."
    )


def _key(value: Value) -> Hashable:
    if isinstance(value, list):
        return tuple(map(_key, value))
    return id(value) if isinstance(value, Expr) else repr(value)


@dataclass
class Calls:
    """The calls under one outermost call, which all see the same variables."""

    work: Work
    shares_expressions: bool = True
    has_shared: bool = False  # a result that depends on the state
    # The arguments are kept so that no other object takes their `id`.
    _known: dict[Hashable, tuple[Value, int, Any]] = field(default_factory=dict)

    def result(self, name: str, args: list[Value], body: Callable[[], Value]) -> Value:
        key, work = (name, _key(args)), self.work
        if key in self._known:
            value, cost, _ = self._known[key]
            work.spared += cost
            self.has_shared |= isinstance(value, Expr | list)
            return value
        before, draws = work.done + work.spared, work.draws
        value = body()
        if work.draws == draws and (self.shares_expressions or not isinstance(value, Expr | list)):
            self._known[key] = value, work.done + work.spared - before, args
        return value
