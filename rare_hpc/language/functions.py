"""The functions and random draws that models use, as `rh.exp`, `rh.where`, `rh.normal`, ..."""

import functools
import math
import numbers
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.language.graph import (
    HALF,
    ONE,
    ZERO,
    Expr,
    condition,
    literal,
    node,
    real,
    select,
)

DRAWS = ("normal", "exponential", "uniform")


def where(test: Any, a: Any, b: Any) -> Expr:
    """`a` where the condition holds, else `b`. Both are numbers, conditions or mode values."""
    test = condition(test)
    options = [node("label", value=x, kind="label") if isinstance(x, str) else x for x in (a, b)]
    kinds = ["bool" if isinstance(x, bool) else getattr(x, "kind", "real") for x in options]
    if kinds == ["bool", "bool"]:
        return (test & a) | (~test & b)
    if "label" in kinds and not all(map(_is_number, options)):
        first, second = (x if isinstance(x, Expr) else real(x) for x in options)
        return node("choice", test, first, second, kind="label")
    return select(test, real(a), real(b))


def _is_number(value: Any) -> bool:
    try:
        real(value)
    except InputError:
        return False
    return True


def exp(x: Any) -> Expr:
    return node("exp", real(x))


def log(x: Any) -> Expr:
    return node("log", real(x))


def log10(x: Any) -> Expr:
    return log(x) / literal(math.log(10))


def sqrt(x: Any) -> Expr:
    return node("sqrt", real(x))


def sin(x: Any) -> Expr:
    return node("sin", real(x))


def cos(x: Any) -> Expr:
    return node("cos", real(x))


def tan(x: Any) -> Expr:
    x = real(x)
    return sin(x) / cos(x)


def tanh(x: Any) -> Expr:
    return node("tanh", real(x))


def cosh(x: Any) -> Expr:
    x = real(x)
    return HALF * (exp(x) + exp(-x))


def sinh(x: Any) -> Expr:
    x = real(x)
    return tanh(x) * cosh(x)


def atan2(y: Any, x: Any) -> Expr:
    return node("atan2", real(y), real(x))


def atan(x: Any) -> Expr:
    return atan2(x, ONE)


def hypot(*parts: Any) -> Expr:
    """The Euclidean length of a vector."""
    return sqrt(sum((real(part) ** 2 for part in parts), ZERO))


def abs(x: Any) -> Expr:
    return node("abs", real(x))


def sign(x: Any) -> Expr:
    x = real(x)
    return select(x > ZERO, ONE, select(x < ZERO, literal(-1), x))


def floor(x: Any) -> Expr:
    return node("floor", real(x))


def ceil(x: Any) -> Expr:
    return -floor(-real(x))


def minimum(first: Any, *others: Any) -> Expr:
    """The smallest of the arguments; NaN if any is."""
    return functools.reduce(lambda a, b: node("minimum", a, real(b)), others, real(first))


def maximum(first: Any, *others: Any) -> Expr:
    """The largest of the arguments; NaN if any is."""
    return functools.reduce(lambda a, b: node("maximum", a, real(b)), others, real(first))


def clip(x: Any, low: Any, high: Any) -> Expr:
    return minimum(maximum(x, low), high)


def normal(mean: Any = 0.0, sd: Any = 1.0) -> Expr:
    """A normal draw, made afresh each time the jump or initial value that holds it is taken."""
    _refuse_negative("rh.normal: sd", sd)
    return real(mean) + real(sd) * Expr("draw", value="normal")


def exponential(mean: Any = 1.0) -> Expr:
    """An exponential draw with this mean (not rate)."""
    _refuse_negative("rh.exponential: mean", mean)
    return real(mean) * Expr("draw", value="exponential")


def uniform(low: Any = 0.0, high: Any = 1.0) -> Expr:
    """A uniform draw between `low` and `high`."""
    _refuse_negative("rh.uniform: high - low", high - low)
    low = real(low)
    return low + (real(high) - low) * Expr("draw", value="uniform")


def _refuse_negative(what: str, value: Any) -> None:
    if isinstance(value, numbers.Real) and value < 0:
        raise InputError(f"{what} is {value}, but must not be negative.")
