"""Walking, substituting into, differentiating and evaluating expression graphs."""

import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rare_hpc.language import functions as f
from rare_hpc.language.graph import HALF, ONE, ZERO, Expr, literal, node, select

KINKS = ("abs", "minimum", "maximum")
_DIFFERENCE_STEP = 1e-5  # relative; balances rounding against the error of a central difference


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


def rewrite(roots: Sequence[Expr], rule: Callable[[Expr, Expr], Expr]) -> list[Expr]:
    """`roots`, with `rule(item, rebuilt)` for each node; `rebuilt` has its new arguments."""
    new: dict[Expr, Expr] = {}
    for item in walk(roots):
        args = [new[arg] for arg in item.args]
        same = all(a is b for a, b in zip(args, item.args))
        rebuilt = item if same else node(item.op, *args, value=item.value, kind=item.kind)
        new[item] = rule(item, rebuilt)
    return [new[root] for root in roots]


def degrees(roots: Iterable[Expr], leaves: Collection[Expr]) -> dict[Expr, float]:
    """Each node's degree as a polynomial in `leaves` between its switches and kinks; infinity
    where it is none."""
    known: dict[Expr, float] = {}
    for item in walk(roots):
        inner = [known[arg] for arg in item.args]
        if not any(inner) or item.kind == "bool" or item.op == "floor":
            known[item] = float(item in leaves)
        elif item.op in ("add", "sub", "neg", "where", *KINKS):
            known[item] = max(inner)
        elif item.op == "mul" or (item.op == "div" and not inner[1]):
            known[item] = sum(inner)
        else:
            known[item] = math.inf
    return known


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


def normal_hazard(z: Expr, log_tail: Expr) -> Expr:
    return f.exp(-HALF * z * z - log_tail) * literal(1 / math.sqrt(2 * math.pi))


def gamma_hazard(shape: Expr, x: Expr, log_tail: Expr) -> Expr:
    """The density of a standard gamma variate at `x`, over its tail."""
    growth = select(shape == ONE, ZERO, (shape - ONE) * f.log(x))
    return f.exp(growth - x - node("log_gamma", shape) - log_tail)


def _by_shape(e: Expr, speed: Expr) -> Expr:
    """The slope of a gamma function in its first argument, which has no closed form."""
    shape, *others = e.args
    step = shape * literal(_DIFFERENCE_STEP)
    above, below = (node(e.op, shape + way, *others) for way in (step, -step))
    return speed * (HALF * (above - below) / step)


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
    "erf": lambda e, a, da: f.exp(-a * a) * literal(2 / math.sqrt(math.pi)) * da,
    "log_tail": lambda e, a, da: -normal_hazard(a, e) * da,
    "log_gamma": lambda e, a, da: _by_shape(e, da),
    "gamma_log_tail": lambda e, a, x, da, dx: _by_shape(e, da) - gamma_hazard(a, x, e) * dx,
    "gamma_quantile": lambda e, a, h, da, dh: _by_shape(e, da) + dh / gamma_hazard(a, e, -h),
    "hazard": lambda e, rate, integral, slope, _: slope,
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


def _special(name: str, *args: Any) -> Any:
    from scipy import special  # slow to import, and few models need it

    return getattr(special, name)(*args)


def _gamma_log_tail(shape: Any, x: Any) -> Any:
    lower = _special("gammainc", shape, x)
    return np.where(lower < 0.5, np.log1p(-lower), np.log(_special("gammaincc", shape, x)))


def _gamma_quantile(shape: Any, hazard: Any) -> Any:
    low = _special("gammaincinv", shape, -np.expm1(-hazard))
    return np.where(hazard < 1, low, _special("gammainccinv", shape, np.exp(-hazard)))


_NUMPY: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs")},
    **{op: getattr(operator, op) for op in ("ge", "gt", "le", "lt", "eq")},
    **{op: getattr(np, op) for op in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor")},
    **{op: getattr(np, op) for op in ("power", "minimum", "maximum", "where")},
    **{op: getattr(np, f"logical_{op}") for op in ("and", "or", "not")},
    "div": np.divide,
    "atan2": np.arctan2,
    "erf": lambda x: _special("erf", x),
    "log_tail": lambda z: _special("log_ndtr", -z),
    "log_gamma": lambda x: _special("gammaln", x),
    "gamma_log_tail": _gamma_log_tail,
    "gamma_quantile": _gamma_quantile,
    "hazard": lambda rate, integral: rate,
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
