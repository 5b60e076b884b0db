"""A step in parts, where the size of a noise switches or changes much within it.

A part ends for everybody at once. The noise is drawn for the whole step, and each part takes its
share by the Brownian bridge, so a step has one address and one weight however it is parted.
"""

import math

from rare_hpc.kernel.compiled.intrinsics import Context, compiled, fabs, reals
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.compiled.access import Record, kind_at, padded, place, run
from rare_hpc.kernel.fleets.compiled.pieces import for_slots
from rare_hpc.kernel.fleets.layout import LANES, STRIDE
from rare_hpc.kernel.layout import (
    MAX_DEPTH,
    MAX_PIECES,
    NUDGE,
    SURVEY_AHEAD,
    SURVEY_DELICATE,
    SURVEY_ROUGH,
    SURVEY_SWITCHED,
    SURVEY_TIMED,
)

# A size that starts from zero is uneven however short the part, so a stretch between switches is
# parted no finer than this share. Nor is a step, after so many parts in a row that stay in doubt.
_FINEST, _SLIDING = 1 / 64, 8
_SHORTEST, _BRIEF = 2.0**-MAX_DEPTH, 2.0**-12  # shares of a step


@compiled
def _findings(c: Context, until: float) -> tuple[bool, bool, bool, float]:
    """Up to `until`: whether a switch of the clocks may flip, whether another may or a size bends,
    whether one is uneven, and the time to the next switch of the clocks."""
    given, out = reals(c.given), reals(c.out)
    timed, rough, uneven, ahead = False, False, False, math.inf
    given[at.SINCE], given[at.UNTIL] = c.now, until
    for number in range(c.kind_count):
        kind = kind_at(c.kinds, number)
        for start in range(0, kind.active if kind.survey else 0, LANES):
            count = min(kind.active - start, LANES)
            run(c, kind.survey, kind, place(kind, start), 0, padded(count))
            for lane in range(count):
                if out[SURVEY_TIMED * STRIDE + lane]:
                    timed, ahead = True, min(ahead, out[SURVEY_AHEAD * STRIDE + lane])
                rough |= out[SURVEY_SWITCHED * STRIDE + lane] > 0.0
                rough |= out[SURVEY_ROUGH * STRIDE + lane] > 0.0
                uneven |= out[SURVEY_DELICATE * STRIDE + lane] > 0.0
    given[at.UNTIL] = c.until
    return timed, rough, uneven, ahead


@compiled
def part_end(c: Context, until: float) -> float:
    """Where the part that begins now must end; at `until` at the latest."""
    nudge = NUDGE * max(fabs(c.now), c.dt) * (1 << min(c.flips, _SLIDING))
    sliding = c.flips >= _SLIDING or c.parts > MAX_PIECES
    shortest = max(c.dt * (_FINEST if sliding else _SHORTEST), 4.0 * nudge)
    timed, rough, uneven, ahead = _findings(c, until)
    while timed and until - c.now > shortest:
        # Up to just before the switch, and then just past it, as in kernel/compiled/cuts.py.
        span = ahead - nudge if ahead > 2.0 * nudge else ahead + nudge
        until = c.now + (span if c.now + span < until and not sliding else 0.5 * (until - c.now))
        timed, rough, uneven, ahead = _findings(c, until)
    c.finest = 0.0 if timed else max(c.finest, _FINEST * (until - c.now))
    while (rough or (uneven and until - c.now > 1.5 * c.finest)) and until - c.now > shortest:
        until = c.now + 0.5 * (until - c.now)
        _, rough, uneven, ahead = _findings(c, until)
    if timed or rough:
        c.flips += 1
    elif not sliding and until - c.now > _BRIEF * c.dt:
        c.flips = 0
    c.parts += 1
    return until


@compiled
def divide(c: Context, kind: Record, first: int, last: int, unused: bool) -> None:
    """Give these agents their noise up to `c.until`. `unused`: their pieces have some left."""
    given = reals(c.given)
    given[at.UNTIL], given[at.STEP_END], given[at.BRIDGED] = c.until, c.step_end, unused
    for_slots(c, kind.divide, kind, first, last, kind.normals)


@compiled
def begin_part(c: Context, until: float, unused: bool) -> None:
    reals(c.given)[at.UNTIL] = c.until = until
    for number in range(c.kind_count):
        kind = kind_at(c.kinds, number)
        divide(c, kind, c.zero, kind.active, unused)
