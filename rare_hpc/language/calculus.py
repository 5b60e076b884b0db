"""Walking, substituting into, differentiating and evaluating expression graphs."""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rare_hpc.language import functions as f
from rare_hpc.language.graph import HALF, ONE, ZERO, Expr, node, select


def walk(roots: Iterable[Expr], stop: Collection[Expr] = frozenset()) -> list[Expr]:
    """Every node under `roots`, arguments first, in an order fixed by the structure."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        item, expanded = stack.pop()
        if expanded:
            order.append(item)
        elif item not in seen:
            seen.add(item)
            stack.append((item, True))
            if item not in stop:
                stack.extend((arg, False) for arg in reversed(item.args))
    return order


def dependents(roots: Iterable[Expr], leaves: Iterable[Expr]) -> set[Expr]:
    """`leaves`, and the nodes under `roots` that depend on any of them."""
    found = set(leaves)
    for item in walk(roots):
        if any(arg in found for arg in item.args):
            found.add(item)
    return found


def depends(expr: Expr, leaves: Iterable[Expr]) -> bool:
    return expr in dependents([expr], leaves)


def draws_in(roots: Iterable[Expr]) -> list[Expr]:
    return [item for item in walk(roots) if item.op == "draw"]


def substitute(roots: Sequence[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """`roots` with every key of `values` replaced, all at once."""
    new = dict(values)
    for item in walk(roots, values):
        if item not in new and any(arg in new for arg in item.args):
            args = (new.get(arg, arg) for arg in item.args)
            new[item] = node(item.op, *args, value=item.value, kind=item.kind)
    return [new.get(root, root) for root in roots]


def is_affine(expr: Expr, leaves: Collection[Expr]) -> bool:
    """Whether `expr` is a linear function of `leaves`, plus something that does not hold them."""
    varying = dependents([expr], leaves)
    for item in walk([expr]):
        flags = [arg in varying for arg in item.args]
        if any(flags) and not (
            item.op in ("add", "sub", "neg")
            or (item.op == "mul" and not all(flags))
            or (item.op == "div" and not flags[1])
            or (item.op == "where" and not flags[0])
        ):
            return False
    return True


def _power_slope(e: Expr, a: Expr, b: Expr, da: Expr, db: Expr) -> Expr:
    return b * node("power", a, b - ONE) * da + e * f.log(a) * db


# Each rule takes the node, its arguments, and their derivatives.
_SLOPES: dict[str, Callable[..., Expr]] = {
    "add": lambda e, a, b, da, db: da + db,
    "sub": lambda e, a, b, da, db: da - db,
    "mul": lambda e, a, b, da, db: da * b + a * db,
    "div": lambda e, a, b, da, db: (da - e * db) / b,
    "neg": lambda e, a, da: -da,
    "abs": lambda e, a, da: select(a < ZERO, -da, da),
    "exp": lambda e, a, da: e * da,
    "log": lambda e, a, da: da / a,
    "sqrt": lambda e, a, da: select(e > ZERO, HALF * da / e, ZERO),
    "sin": lambda e, a, da: f.cos(a) * da,
    "cos": lambda e, a, da: -f.sin(a) * da,
    "tanh": lambda e, a, da: (ONE - e * e) * da,
    "atan2": lambda e, y, x, dy, dx: (x * dy - y * dx) / (x * x + y * y),
    "power": _power_slope,
    "minimum": lambda e, a, b, da, db: select(a < b, da, db),
    "maximum": lambda e, a, b, da, db: select(a > b, da, db),
    "where": lambda e, test, a, b, _, da, db: select(test, da, db),
}


def slopes(roots: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    """The derivatives of `roots` along `direction`, which gives the velocity of some leaves."""
    known = {leaf: speed for leaf, speed in direction.items() if speed is not ZERO}
    for item in walk(roots):
        if item.op in _SLOPES and any(arg in known for arg in item.args):
            inner = (known.get(arg, ZERO) for arg in item.args)
            known[item] = _SLOPES[item.op](item, *item.args, *inner)
    return [known.get(root, ZERO) for root in roots]


_NUMPY: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs")},
    **{op: getattr(operator, op) for op in ("ge", "gt", "le", "lt", "eq")},
    **{op: getattr(np, op) for op in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor")},
    **{op: getattr(np, op) for op in ("power", "minimum", "maximum", "where")},
    **{op: getattr(np, f"logical_{op}") for op in ("and", "or", "not")},
    "div": np.divide,
    "atan2": np.arctan2,
}


def evaluate(roots: Sequence[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """The values of `roots` under NumPy. A leaf that `values` lacks counts as NaN."""
    known = dict(values)
    with np.errstate(all="ignore"):
        for item in walk(roots, values):
            if item in known:
                continue
            if item.args:
                known[item] = _NUMPY[item.op](*(known[arg] for arg in item.args))
            else:
                known[item] = item.value if item.op in ("constant", "literal") else np.nan
    return [known[root] for root in roots]


def constant_value(expr: Expr) -> float | None:
    """The value of an expression that is built from numbers alone."""
    if any(item.op in ("variable", "slot", "draw") for item in walk([expr])):
        return None
    return float(evaluate([expr], {})[0])


def is_zero(expr: Expr) -> bool:
    """Whether `expr` vanishes in every state, at the present values of its constants."""
    if expr.op == "mul":
        return any(map(is_zero, expr.args))
    return constant_value(expr) == 0.0
