"""Deadlines that are equal but for rounding.

A comparison of clocks whose sides are within rounding of each other is tied: its sides count as
equal. An instant with a tie has two phases. In the first, `>=` holds and `>` does not. In the
second, each comparison holds as it will a moment later. No time passes between them, so events
fall on their deadlines, and lateness cannot accumulate.
"""

from collections.abc import Sequence

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.generate.integrals import on_clocks_alone
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import rewrite, slopes
from rare_hpc.language.graph import (
    FALSE,
    HALF,
    ONE,
    ORDERINGS,
    TIME,
    ZERO,
    Expr,
    literal,
    node,
    select,
    slot,
)
from rare_hpc.language.system import System

BEYOND, STEPS_PER_TIME = slot("beyond"), slot("steps per time")
_MOMENT = literal(1e-100)  # only its sign matters


def speed_of(system: System, item: Expr) -> Expr:
    """How fast a comparison's sides part, or a `floor`'s argument moves; ZERO if it cannot tie."""
    if item.op not in (*ORDERINGS, "floor") or item not in on_clocks_alone(system, [item]):
        return ZERO
    gap = item.args[0] if item.op == "floor" else item.args[0] - item.args[1]
    return slopes([gap], system.clocks)[0]


def snapped(system: System, conditions: Sequence[Expr]) -> tuple[list[Expr], Expr]:
    """`conditions` with their ties made exact, and whether there is one."""
    # Each step of a segment adds a rounding error to every clock.
    steps = f.minimum(TIME * STEPS_PER_TIME, literal(at.LONGEST_SEGMENT))
    share, beyond, tied = literal(at.TIE) + literal(2.0**-53) * steps, BEYOND > ZERO, FALSE

    def rule(item: Expr, rebuilt: Expr) -> Expr:
        nonlocal tied
        if (speed := speed_of(system, item)) is ZERO:
            return rebuilt
        a = rebuilt.args[0]
        b = f.floor(a + HALF) if item.op == "floor" else rebuilt.args[1]
        slack = share * (f.abs(speed) * TIME + f.minimum(f.abs(a), f.abs(b)))
        # A sawtooth wraps within less, so that what is tied with its wrap is tied after it too.
        close = f.abs(a - b) <= (HALF * slack if item.op == "floor" else slack)
        tied = tied | (close & (f.abs(speed) > ZERO))
        if item.op == "floor":
            return select(close, select(beyond & (speed < ZERO), b - ONE, b), rebuilt)
        gap = select(close, select(beyond, speed * _MOMENT, ZERO), a - b)
        return node(item.op, gap, ZERO, kind="bool")

    return rewrite(conditions, rule), tied
