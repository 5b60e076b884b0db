"""Noises whose size changes within a piece, because it reads the time or a state without noise.

The increment has the variance of the size's mean square. One normal for each noise cannot also
give it the right covariances and the right timing, so a piece is cut where a size changes much.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from rare_hpc.language import functions as f
from rare_hpc.language.calculus import dependents, is_zero, slopes, substitute
from rare_hpc.language.graph import HALF, ONE, TIME, ZERO, Expr, any_of, literal, select, total
from rare_hpc.language.system import System

# The share by which a size may change in a piece. A margin in which two states' noises cancel is
# right only to the square of that share over 12, so it gets half as much.
REACH = 0.25
_SHARES = [literal(0.5 + way * math.sqrt(0.15)) for way in (-1, 0, 1)]  # Gauss's rule
_WEIGHTS = [literal(x / 18) for x in (5, 8, 5)]
_NEGLIGIBLE = literal(1e-26)  # a squared size; that of a flow's extent in survey.py
_ROUNDING = literal(1e-12)  # of the squares that cancel in a margin


def sure_speeds(system: System) -> dict[Expr, Expr]:
    """Of the time, and of the states that move without a noise of their own."""
    drifts = system.drift.items()
    return {TIME: ONE} | {x: a for x, a in drifts if x not in system.noisy and not is_zero(a)}


def changing(system: System) -> list[Expr]:
    """The sizes that read any of those."""
    sizes = [size for column in system.diffusion.values() for size in column.values()]
    found = dependents(sizes, sure_speeds(system))
    return [size for size in dict.fromkeys(sizes) if size in found and not is_zero(size)]


def surely_after(system: System, span: Expr) -> dict[Expr, Expr]:
    """Where those are after `span`, by the midpoint rule."""
    speeds = sure_speeds(system)
    halfway = {x: x + speed * (HALF * span) for x, speed in speeds.items()}
    midway = substitute(list(speeds.values()), halfway)
    return {x: x + speed * span for x, speed in zip(speeds, midway)}


def _samples(system: System, sizes: Sequence[Expr], span: Expr) -> list[list[Expr]]:
    return [substitute(sizes, surely_after(system, share * span)) for share in _SHARES]


def root_mean_square(system: System, size: Expr, span: Expr) -> Expr:
    """Over the next `span`, with the sign of the mean."""
    values = [x for (x,) in _samples(system, [size], span)]
    root = f.sqrt(total(w * x * x for w, x in zip(_WEIGHTS, values)))
    return select(total(w * x for w, x in zip(_WEIGHTS, values)) < ZERO, -root, root)


def _changes(system: System, weights: Mapping[Expr, Expr], span: Expr, reach: float) -> Expr:
    """Whether the noise of a weighted sum of states changes by more than the share `reach`."""
    change = size = floor = ZERO
    for column in system.diffusion.values():
        driven = [x for x in column if x in weights]
        samples = _samples(system, [column[x] for x in driven], span)
        terms = [[weights[x] * value for x, value in zip(driven, row)] for row in samples]
        a, b, c = map(total, terms)
        moved = f.abs(b - a) + f.abs(c - b)
        change, size = change + moved * moved, size + b * b
        floor = floor + total(x * x for x in terms[1])
    allowed = literal(0.6 * reach**2)  # the samples cover sqrt(0.6) of the piece
    return change > allowed * size + _ROUNDING * floor + _NEGLIGIBLE


def is_uneven(system: System, margins: Iterable[Expr], span: Expr, reach: float = REACH) -> Expr:
    """Whether the noise of a state, or of one of `margins`, changes too much in the next `span`."""
    sizes, columns = set(changing(system)), system.diffusion.values()
    states = dict.fromkeys(x for column in columns for x in column if column[x] in sizes)
    found = [_changes(system, {x: ONE}, span, reach) for x in states]
    for gap in margins if states else ():
        slope = {x: slopes([gap], {x: ONE})[0] for x in system.noisy}
        weights = {x: weight for x, weight in slope.items() if weight is not ZERO}
        shared = ([column[x] for x in column if x in weights] for column in columns)
        if any(len(set(row)) > 1 and sizes.intersection(row) for row in shared):
            found.append(_changes(system, weights, span, reach / 2))
    return any_of(found)
