"""The target of a model of independent failures, as a binary decision diagram (Bryant 1986).

It applies where each mode has one of two values from the start, or else jumps once at a constant
rate, and no such jump leads out of the target. That is a static fault tree, or a network's
reliability.
"""

import contextlib
import functools
import itertools
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rare_hpc.language.calculus import constant_value, evaluate, walk
from rare_hpc.language.graph import FALSE, TIME, Expr
from rare_hpc.language.operations import OPERATIONS
from rare_hpc.language.system import Jump, System

EVENT, UP, FAILED = range(3)  # of a node: the event that it asks about, and where each answer leads
_MOST_OPERATIONS = 3_000_000  # about five seconds and half a gigabyte
_MOST_VALUES = 256  # of an expression, such as a count
_SPARE_FRAMES = 100

Cases = dict[Any, int]  # for each value of an expression, the node that holds where it has it


class Diagram(NamedTuple):
    """Nodes come after those that they lead to. The first two are false and true."""

    nodes: np.ndarray
    jumps: list[Jump]  # of each event: a spontaneous one, or an initial one by its second branch
    chances: np.ndarray  # that each event has failed by the horizon

    def probabilities(self) -> np.ndarray:
        """Of reaching true from each node. No term is subtracted, so no digit is lost."""
        found, chances = [0.0, 1.0], self.chances.tolist()
        for event, up, failed in self.nodes[2:].tolist():
            found.append((1 - chances[event]) * found[up] + chances[event] * found[failed])
        return np.array(found)


class _Unsuited(Exception):
    pass


class _Builder:
    """The event with the higher number is asked about first."""

    def __init__(self, is_timed: list[bool], check: Callable[[], None]) -> None:
        self._is_timed = is_timed
        self.nodes, self._operations, self._check = [(-1, 0, 0), (-1, 1, 1)], 0, check
        self._numbers, self._known = dict[tuple[int, int, int], int](), dict[int, int]()
        self._monotone: dict[int, bool] = {}

    def node(self, event: int, up: int, failed: int) -> int:
        if up == failed:
            return up
        number = self._numbers.setdefault(key := (event, up, failed), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(key)
        return number

    def joined(self, deciding: int, a: int, b: int) -> int:
        """Their conjunction if 0 is `deciding`, and their disjunction if 1 is."""
        a, b = (a, b) if a < b else (b, a)
        if a < 2 or a == b:
            return a if a == deciding else b
        if (found := self._known.get(key := (a << 32 | b) << 1 | deciding)) is None:
            self._count()
            (x, a_up, a_failed), (y, b_up, b_failed) = self.nodes[a], self.nodes[b]
            up = self.joined(deciding, a_up if x >= y else a, b_up if y >= x else b)
            failed = self.joined(deciding, a_failed if x >= y else a, b_failed if y >= x else b)
            found = self._known[key] = self.node(max(x, y), up, failed)
        return found

    def all_joined(self, deciding: int, nodes: list[int]) -> int:
        """From the bottom up, which is much less work."""
        nodes = sorted(nodes, key=lambda x: self.nodes[x][EVENT])
        return functools.reduce(functools.partial(self.joined, deciding), nodes)

    def negated(self, a: int) -> int:
        if a >= 2 and -a not in self._known:
            self._count()
            event, up, failed = self.nodes[a]
            self._known[-a] = self.node(event, self.negated(up), self.negated(failed))
        return 1 - a if a < 2 else self._known[-a]

    def is_monotone(self, a: int) -> bool:
        """Whether no failure after the start leads out of it."""
        if a >= 2 and a not in self._monotone:
            event, up, failed = self.nodes[a]
            are_children_monotone = self.is_monotone(up) and self.is_monotone(failed)
            self._monotone[a] = are_children_monotone and (
                not self._is_timed[event] or self.joined(1, up, failed) == failed
            )
        return a < 2 or self._monotone[a]

    def _count(self) -> None:
        self._operations += 1
        if not self._operations & 0xFFFF:
            self._check()
            if self._operations > _MOST_OPERATIONS:
                raise _Unsuited

    def cases(self, item: Expr, args: list[Cases]) -> Cases:
        """Of any operation, by trying all its arguments' values."""
        found, own = dict[Any, int](), () if item.value is None else (item.value,)
        for choice in itertools.product(*(x.items() for x in args)):
            where = functools.reduce(functools.partial(self.joined, 0), (x for _, x in choice))
            value = np.asarray(OPERATIONS[item.op].value(*own, *(x for x, _ in choice))).item()
            if where:
                found[value] = self.joined(1, found.get(value, 0), where)
            if len(found) > _MOST_VALUES or (where and value != value):
                raise _Unsuited
        return found

    def below(self, root: int) -> np.ndarray:
        """The nodes that it leads to, numbered anew."""
        kept = bytearray(len(self.nodes))
        kept[0] = kept[1] = kept[root] = 1
        for number in range(root, 1, -1):
            if kept[number]:
                _, up, failed = self.nodes[number]
                kept[up] = kept[failed] = 1
        nodes = np.array(list(itertools.compress(self.nodes, kept)), np.int64)
        nodes[:, UP:] = (np.cumsum(np.frombuffer(kept, np.uint8), dtype=np.int64) - 1)[
            nodes[:, UP:]
        ]
        return nodes


class _Failure(NamedTuple):
    jump: Jump
    chance: float
    before: float  # the value of its mode
    after: float


def _failures(system: System, horizon: float) -> dict[Expr, _Failure]:
    """By mode. One that never changes has the chance 0."""
    if system.drift or system.states or system.forced or system.abandon is not FALSE:
        raise _Unsuited
    found = dict[Expr, _Failure]()
    for mode, jump in zip(system.modes, system.initial):
        values = [constant_value(x.assignments[mode.index]) for x in jump.branches]
        chance = constant_value(jump.branches[-1].probability) if len(values) > 1 else 0.0
        if len(values) > 2 or values[0] is None or values[-1] is None or chance is None:
            raise _Unsuited
        found[mode.index] = _Failure(jump, chance, values[0], values[-1])
    for jump, rate in zip(system.spontaneous, system.rates):
        assigned = [x for branch in jump.branches for x in branch.assignments.items()]
        if len(jump.branches) != 1 or len(assigned) != 1:
            raise _Unsuited
        start, after = found[index := assigned[0][0]], constant_value(assigned[0][1])
        reads = {x for x in walk([rate]) if x.op == "variable" or x is TIME}
        if start.jump.rate is not None or start.chance or after is None or reads - {index}:
            raise _Unsuited
        hazard = float(evaluate([rate], {index: start.before})[0]) * horizon
        if not 0 <= hazard < math.inf:
            raise _Unsuited
        found[index] = _Failure(jump, -math.expm1(-hazard), start.before, after)
    return found


@contextlib.contextmanager
def _frames(more: int) -> Iterator[None]:
    sys.setrecursionlimit((before := sys.getrecursionlimit()) + more + _SPARE_FRAMES)
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


def _built(system: System, horizon: float, check: Callable[[], None]) -> Diagram:
    failures, target = _failures(system, horizon), system.target
    items = walk([target])
    # The event that a depth-first walk meets first is asked about first.
    events = [x for x in items[::-1] if x in failures and failures[x].chance]
    events = [x for x in events if failures[x].before != failures[x].after]
    builder = _Builder([failures[x].jump.rate is not None for x in events], check)
    values: dict[Expr, Cases] = {x: {own.before: 1} for x, own in failures.items()}
    for number, x in enumerate(events):
        up, failed = builder.node(number, 1, 0), builder.node(number, 0, 1)
        values[x] = {failures[x].before: up, failures[x].after: failed}
    uses = Counter((arg, x.op == arg.op) for x in items for arg in x.args)
    tests, terms, monotone = dict[Expr, int](), dict[Expr, list[int]](), set[Expr]()

    def cases(x: Expr) -> Cases:
        return values[x] if x in values else {True: tests[x], False: builder.negated(tests[x])}

    for item in (x for x in items if x not in values):
        if item.op in ("and", "or"):
            terms[item] = [y for x in item.args for y in terms.pop(x, None) or [tests[x]]]
            if uses[item, True] != 1 or uses[item, False]:  # or it is a part of a longer one
                tests[item] = builder.all_joined(item.op == "or", terms.pop(item))
            monotone |= {item} if monotone.issuperset(item.args) else set()
            continue
        if not (item.args or item.op in ("constant", "literal")):
            raise _Unsuited
        own = builder.cases(item, list(map(cases, item.args))) if item.args else {item.value: 1}
        values[item] = own
        if item.kind == "bool":
            tests[item] = own.get(True, 0)
            monotone |= {item} if builder.is_monotone(tests[item]) else set()
    if tests[target] < 2 or not (target in monotone or builder.is_monotone(tests[target])):
        raise _Unsuited
    chances = np.array([failures[x].chance for x in events])
    return Diagram(builder.below(tests[target]), [failures[x].jump for x in events], chances)


_last: list[tuple[System, float, Diagram | None]] = []


def diagram_of(
    system: System, horizon: float, check: Callable[[], None] = lambda: None
) -> Diagram | None:
    """None where it does not apply, or grows too large. `check` is called now and then."""
    if not (_last and _last[0][0] is system and _last[0][1] == horizon):
        found = None
        with contextlib.suppress(_Unsuited), _frames(len(system.modes)), np.errstate(all="ignore"):
            found = _built(system, horizon, check) if horizon < math.inf else None
        _last[:] = [(system, horizon, found)]
    return _last[0][2]
