"""Laws that are made from other draws."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, draws_in, evaluate, substitute, walk
from rare_hpc.language.draws.parameters import checked, fixed
from rare_hpc.language.draws.scipy_laws import drawn
from rare_hpc.language.draws.tables import at_normals, below, interpolated, normal_between
from rare_hpc.language.graph import ONE, ZERO, Expr, all_of, literal, node, real, select, total
from rare_hpc.language.special import by_scipy
from rare_hpc.language.system import PROBABILITY_TOLERANCE

__all__ = ["mixture", "truncated"]

_FARTHEST = 37.0  # standard deviations; a tail beyond is too small for a double
_BISECTIONS = 64
# Each standard variate as a function of a normal one.
VARIATES = {"normal": lambda z: z, "exponential": lambda z: -node("log_tail", z), "uniform": below}


def mixture(components: Iterable[tuple[Any, Any]]) -> Expr:
    """One of several draws or values, given as `(probability, draw)` pairs.

    Each but the likeliest is chosen by a variate of its own. So a rare component is one extreme
    variate, wherever it stands in the list, and the search for routes finds it.
    """
    try:
        pairs = [(real(chance), drawn(value)) for chance, value in components]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError("rh.mixture takes a list of (probability, draw) pairs.")
    chances = [chance for chance, _ in pairs]
    if draws_in(chances):
        raise InputError("rh.mixture: a probability holds a draw. Store that in a state first.")
    is_valid = f.abs(total(chances) - ONE) <= literal(PROBABILITY_TOLERANCE)
    is_valid &= all_of(chance >= ZERO for chance in chances)
    if None not in (numbers := [constant_value(x) for x in chances]):
        pairs.append(pairs.pop(int(np.argmax(np.array(numbers)))))
    rest, value = pairs.pop()
    for chance, other in reversed(pairs):
        rest = rest + chance
        value = select(node("log_tail", f.standard("normal")) < f.log(chance / rest), other, value)
    fault = "rh.mixture: the probabilities must sum to 1, and none may be negative."
    return checked(value, is_valid, fault)


def truncated(draw: Any, low: Any = -math.inf, high: Any = math.inf) -> Expr:
    """A new draw from the law of `draw`, given that it lies from `low` to `high`. The parameters of
    that law are numbers. It is read from a table, as in `from_scipy`."""
    draw, (low, high) = drawn(draw), fixed("rh.truncated", low=low, high=high)
    variates = draws_in([draw])
    if len(variates) != 1 or any(x.op in ("variable", "slot") for x in walk([draw])):
        raise InputError(
            "rh.truncated takes one draw whose parameters are numbers. Truncate the components "
            "of a mixture one by one, and shift or scale the result by the state."
        )

    normal = f.standard("normal")
    (draw,) = substitute([draw], {variates[0]: VARIATES[variates[0].value](normal)})

    def at(z: Any) -> Any:
        return evaluate([draw], {normal: np.asarray(z)})[0]

    steps = np.diff(at(np.linspace(-8.0, 8.0, 1001)))
    if not ((steps >= 0).all() or (steps <= 0).all()):
        raise InputError(
            "rh.truncated: this expression both rises and falls with its draw. Truncate the draw "
            "itself, and apply the function afterwards."
        )
    way = 1.0 if (steps >= 0).all() else -1.0
    first = _crossing(lambda z: at(way * z) >= low)
    last = _crossing(lambda z: at(way * z) > high)
    normals = _between(first, last)
    if normals is None:
        raise InputError(f"rh.truncated: the draw is never between {low:g} and {high:g}.")
    return f.clip(substitute([draw], {normal: interpolated(way * normals)})[0], low, high)


def _crossing(has_passed: Callable[[float], Any]) -> float:
    """The normal variate from which on a condition holds."""
    low, high = -_FARTHEST, _FARTHEST
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if has_passed(middle) else (middle, high)
    return high


def _between(first: float, last: float) -> np.ndarray | None:
    """The quantiles of a normal variate that lies between these two. None if it cannot."""
    if first + last > 0:  # the lower tail is the one that keeps its digits
        mirrored = _between(-last, -first)
        return None if mirrored is None else -mirrored[::-1]
    before, after = by_scipy("ndtr", first), by_scipy("ndtr", -last)
    if not (inside := by_scipy("ndtr", last) - before) > 0:
        return None

    def quantile(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        found = normal_between(before + lower * inside, after + upper * inside)
        return np.clip(found, first, last)

    return at_normals(lambda p: quantile(p, 1 - p), lambda p: quantile(1 - p, p))
