"""The target as a union of parts, however it is spelt.

`abs(x) >= 3`, `x**2 >= 9` and `minimum(3 - x, 3 + x) <= 0` all have the parts `x >= 3` and
`x <= -3`. The parts equal the target up to rounding. They aim changes of law and label hits;
whether a path hits is always decided by the target as it was written.
"""

import functools
import math
from collections.abc import Iterable, Sequence

from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, dependents, walk
from rare_hpc.language.defaults import margin
from rare_hpc.language.graph import FALSE, ORDERINGS, TRUE, ZERO, Expr, node, real

_MOST_PRODUCTS = 64  # a conjunction of unions is multiplied out up to this many parts
# The same for one union under a condition. Gates that share their inputs would double it at each.
_MOST_CONDITIONED = 5000
_MIRRORED = {"ge": "le", "gt": "lt", "le": "ge", "lt": "gt"}
_NEGATED = {"ge": "lt", "gt": "le", "le": "gt", "lt": "ge"}
_INVERSES = {"sqrt": lambda bound: bound * abs(bound), "exp": math.log, "log": math.exp}
_LARGEST_LOG = 700.0  # its exponential is still a float


def _compare(op: str, left: Expr, right: Expr | float) -> Expr:
    return node(op, left, real(right), kind="bool")


def _is_square(x: Expr) -> bool:
    return x.op == "mul" and x.args[0] is x.args[1]


def _peeled(op: str, x: Expr, bound: Expr, folded: set[Expr]) -> tuple[str, list[Expr]] | None:
    """`x op bound` with the outermost operation of `x` moved to the other side."""
    outward, mirrored = op in ("ge", "gt"), _MIRRORED[op]
    a, b = x.args[0], x.args[-1]
    if x.op in ("maximum", "minimum"):
        gate = "or" if outward == (x.op == "maximum") else "and"
        return gate, [_compare(op, a, bound), _compare(op, b, bound)]
    if x.op == "abs":
        return "or" if outward else "and", [_compare(op, a, bound), _compare(mirrored, a, -bound)]
    if x.op == "neg":
        return "or", [_compare(mirrored, a, -bound)]
    if x.op in ("add", "sub") and a in folded:
        return "or", [_compare(op, a, bound - b if x.op == "add" else bound + b)]
    if x.op == "add":
        return "or", [_compare(op, b, bound - a)]
    if x.op == "sub":
        return "or", [_compare(mirrored, b, a - bound)]
    if x.op in ("mul", "div") and not _is_square(x):
        a, b = (b, a) if x.op == "mul" and a not in folded else (a, b)
        if not (factor := constant_value(b)):
            return None
        moved = bound / b if x.op == "mul" else bound * b
        return "or", [_compare(op if factor > 0 else mirrored, a, moved)]
    value = constant_value(bound)
    if value is None or not (abs(value) < _LARGEST_LOG if x.op == "log" else value > 0):
        return None
    if _is_square(x):
        return "or", [_compare(op, f.abs(a), math.sqrt(value))]
    return ("or", [_compare(op, a, _INVERSES[x.op](value))]) if x.op in _INVERSES else None


def _folded(target: Expr) -> set[Expr]:
    """The nodes that are a maximum, minimum or absolute value behind operations that peel."""
    found: set[Expr] = set()
    varying = dependents([target], [x for x in walk([target]) if x.op in ("variable", "slot")])
    for x in walk([target]):
        inner, free = sum(a in found for a in x.args), sum(a in varying for a in x.args)
        peels = x.op in ("add", "sub", "neg", "mul", "div", *_INVERSES) and inner == 1
        # A square counts only where nothing else varies: x^2 + y^2 is one ring.
        alone = free == 1 or x.op not in ("mul", "div")
        if (x in varying and (x.op in ("maximum", "minimum", "abs") or _is_square(x))) or (
            peels and alone and (free == 1 or not any(map(_is_square, x.args)))
        ):
            found.add(x)
    return found


def _unfolded(test: Expr, folded: set[Expr]) -> tuple[str, list[Expr]] | None:
    """`test` as an "and" or an "or" of simpler conditions."""
    if test.op in ("and", "or"):
        return test.op, list(test.args)
    if test.op == "not" and (inner := test.args[0]).op in ("and", "or"):
        return "or" if inner.op == "and" else "and", [~arg for arg in inner.args]
    if test.op == "not" and inner.op in ORDERINGS:
        return "or", [_compare(_NEGATED[inner.op], *inner.args)]
    if test.op not in ORDERINGS:
        return None
    left, right = test.args
    if left in folded or left.op == "abs":
        return _peeled(test.op, left, right, folded)
    if right in folded and constant_value(left) is not None:
        return _peeled(_MIRRORED[test.op], right, left, folded)
    return None


def _distinct(parts: Iterable[tuple[Expr, ...]]) -> list[tuple[Expr, ...]]:
    return list({frozenset(map(id, part)): part for part in parts}.values())


@functools.lru_cache(maxsize=32)
def parts_of(target: Expr) -> tuple[tuple[Expr, ...], ...]:
    """Each part is a tuple of conditions that must all hold."""
    folded = _folded(target)
    forms: dict[Expr, tuple[str, list[Expr]] | None] = {}
    unions: dict[Expr, list[tuple[Expr, ...]]] = {}
    stack = [target]
    while stack:  # not recursive: a union of thousands is a chain as long
        test = stack[-1]
        if test not in forms:
            form = forms[test] = _unfolded(test, folded)
            stack += form[1] if form else []
            continue
        stack.pop()
        if test in unions:
            continue
        gate, inner = forms[test] or ("", [])
        if gate == "or":
            unions[test] = _distinct(part for x in inner for part in unions[x])
        elif gate == "and":
            first, second = (unions[x] for x in inner)
            most = _MOST_PRODUCTS if min(len(first), len(second)) > 1 else _MOST_CONDITIONED
            if len(first) * len(second) > most:
                first, second = [(inner[0],)], [(inner[1],)]
            unions[test] = [tuple(dict.fromkeys(a + b)) for a in first for b in second]
        else:
            unions[test] = [(test,)]
    return tuple(_distinct(unions[target]))


def depths(tests: Sequence[Expr]) -> list[Expr]:
    """For each condition, a number that is positive inside it and falls with the distance."""
    known = {TRUE: real(1.0), FALSE: real(-1.0)}
    for x in walk(tests):
        if x.op in ORDERINGS:
            known[x] = margin(x)
        elif x.op == "eq":
            known[x] = f.where(x, 1.0, ZERO - f.abs(x.args[0] - x.args[1]))
        elif x.op == "not":
            known[x] = -known[x.args[0]]
        elif x.op in ("and", "or"):
            known[x] = (f.minimum if x.op == "and" else f.maximum)(*map(known.get, x.args))
    return [known[test] for test in tests]
