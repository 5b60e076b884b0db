"""Interval arithmetic: the least and the most that an expression can be along a straight piece.

The bounds hold as long as no `where` or `floor` switches in the piece, which callers test apart.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping

from rare_hpc.language import functions as f
from rare_hpc.language.calculus import KINKS, degrees, dependents, substitute, walk
from rare_hpc.language.graph import INFINITY, ONE, ZERO, Expr, literal, node, select

Range = tuple[Expr, Expr]
_INCREASING = ("exp", "log", "sqrt", "tanh", "erf", "floor")
_TURN, _HALF_TURN = literal(2 * math.pi), literal(math.pi)


def least_size(span: Range) -> Expr:
    """The smallest absolute value in a range."""
    low, high = span
    return select(low > ZERO, low, select(high < ZERO, -high, ZERO))


def _hull(*values: Expr) -> Range:
    distinct = list(dict.fromkeys(values))
    return f.minimum(*distinct), f.maximum(*distinct)


def _corners(operation: Callable[[Expr, Expr], Expr], a: Range, b: Range) -> Range:
    return _hull(*(operation(x, y) for x in a for y in b))


def _unless(unbounded: Expr, span: Range, limit: Expr = INFINITY) -> Range:
    return select(unbounded, -limit, span[0]), select(unbounded, limit, span[1])


def _holds_zero(span: Range) -> Expr:
    return (span[0] <= ZERO) & (span[1] >= ZERO)


def _wave(op: str, span: Range) -> Range:
    def passes(angle: float) -> Expr:
        low, high = (f.floor((x - literal(angle)) / _TURN) for x in span)
        return low < high

    crest, (low, high) = math.pi / 2 * (op == "sin"), _hull(*(node(op, x) for x in span))
    return select(passes(crest + math.pi), -ONE, low), select(passes(crest), ONE, high)


def _size(span: Range) -> Range:
    return least_size(span), f.maximum(-span[0], span[1])


def _range(item: Expr, a: Range, b: Range) -> Range:
    """From the ranges of the first and the last argument."""
    operation = functools.partial(node, item.op)
    match item.op:
        case "add" | "minimum" | "maximum":
            return operation(a[0], b[0]), operation(a[1], b[1])
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "neg":
            return -a[1], -a[0]
        case "abs":
            return _size(a)
        case "mul" if item.args[0] is item.args[1]:
            low, high = _size(a)
            return low * low, high * high
        case "mul":
            return _corners(operation, a, b)
        case "div":
            return _unless(_holds_zero(b), _corners(operation, a, b))
        case "power":
            ends = _corners(operation, a, b)
            at_zero = select(_holds_zero(a), operation(ZERO, b[0]), ends[0])
            return _hull(*ends, at_zero)
        case "sin" | "cos":
            return _wave(item.op, a)
        case "atan2":
            return _unless(_holds_zero(a) & (b[0] <= ZERO), _corners(operation, a, b), _HALF_TURN)
        case "hazard":
            return a
        case op if op in _INCREASING:
            return operation(a[0]), operation(a[1])
    # The rest are monotone in each argument.
    return _corners(operation, a, b) if len(item.args) == 2 else _hull(*map(operation, a))


def ranges(roots: Iterable[Expr], end: Mapping[Expr, Expr]) -> dict[Expr, Range]:
    """The range of each real node under `roots`, while the keys of `end` move to its values."""
    order = walk(roots)
    varying, degree = dependents(order, end), degrees(order, end)
    kinked = dependents(order, (x for x in order if x.op in KINKS and x in varying))
    known: dict[Expr, Range] = {}
    for item, late in zip(order, substitute(order, end)):
        if item.kind != "real":
            continue
        if item not in varying or not degree[item]:
            known[item] = item, item
        elif item.op == "where":
            test, a, b = item.args
            known[item] = (
                select(test, known[a][0], known[b][0]),
                select(test, known[a][1], known[b][1]),
            )
        elif degree[item] == 1 and item not in kinked:
            known[item] = _hull(item, late)
        else:
            known[item] = _range(item, known[item.args[0]], known[item.args[-1]])
    return known
