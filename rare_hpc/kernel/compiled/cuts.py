"""Where to cut a piece of a step in which something may happen unseen; see survey.py."""

import math

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.crossings import pin_bridge, shorten
from rare_hpc.kernel.compiled.hazards import integrate
from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    call,
    compiled,
    inlined,
    offset,
    reals,
    sqrt,
)
from rare_hpc.kernel.compiled.records import fault

# A flow that slides along its own switch is in doubt in every piece, however short, and so is a
# comparison of two equal curves. After this many such pieces in a row, the rest of the step is cut
# no finer than a 64th.
_SLIDING, _SLIDING_DEPTH = 8, 6


@compiled
def cut(k: Context, piece: Reals, share: float) -> None:
    """Leave the later part in `piece`, and put the earlier above it."""
    first = offset(piece, at.PIECE_NOISE + k.noises)
    pin_bridge(k, piece)
    shorten(k, first, share)
    first[at.PIECE_DEPTH] = piece[at.PIECE_DEPTH] + 1
    # One step may hold any number of switches, so only halving counts against the later part.
    piece[at.PIECE_DEPTH] += share == 0.5
    piece[at.PIECE_SPAN] -= first[at.PIECE_SPAN]
    piece[at.PIECE_ROOT] = sqrt(piece[at.PIECE_SPAN])
    for column in range(at.PIECE_NOISE, at.PIECE_NOISE + k.noises):
        piece[column] -= first[column]


@compiled
def surveyed_cut(k: Context, piece: Reals, nudge: float, flips: int) -> float:
    """The share at which to cut the proposed piece, or 0 if it will do."""
    found, span, depth = reals(k.findings), piece[at.PIECE_SPAN], piece[at.PIECE_DEPTH]
    call(k.survey, reals(k.now), found, reals(k.next), reals(k.constants), int(depth > 0))
    if depth >= (at.MAX_DEPTH if flips < _SLIDING else _SLIDING_DEPTH) or span <= 4.0 * nudge:
        return 0.0
    if found[at.SURVEY_TIMED]:
        # Up to just before the switch, and then just past it: no piece has it near an end.
        ahead = found[at.SURVEY_AHEAD]
        share = (ahead - nudge if ahead > 2.0 * nudge else ahead + nudge) / span
        return share if share < 1.0 else 0.5
    delicate = found[at.SURVEY_DELICATE] > 0.0 and depth < at.DELICATE_DEPTH
    return 0.5 if delicate or found[at.SURVEY_SWITCHED] + found[at.SURVEY_ROUGH] > 0.0 else 0.0


@inlined
def flips_after(k: Context, piece: Reals, flips: int) -> int:
    """How many pieces were taken in doubt, with no stretch worth the name between them."""
    found = reals(k.findings)
    if found[at.SURVEY_TIMED] + found[at.SURVEY_SWITCHED] + found[at.SURVEY_ROUGH] > 0.0:
        return flips + 1
    return 0 if flips < _SLIDING and 2 * piece[at.PIECE_DEPTH] < at.MAX_DEPTH else flips


@inlined
def has_pole(k: Context, depth: float) -> bool:
    """Whether a rate stops being valid in the proposed piece. Curved rates are left integrated."""
    seen, seen_next = reals(k.seen), reals(k.seen_next)
    if k.curved_rates:
        jump = integrate(k, 1.0)
        if jump >= 0 and depth >= at.MAX_DEPTH and not 0.0 <= seen[at.SEEN_RATES + jump] < math.inf:
            fault(k, at.BAD_RATE, jump, seen[at.SEEN_RATES + jump])
        return jump >= 0 and depth < at.MAX_DEPTH
    pole = False
    for i in range(at.SEEN_RATES, at.SEEN_RATES + k.spontaneous):
        pole |= 0.0 <= seen[i] < math.inf and not 0.0 <= seen_next[i] < math.inf
    return pole and depth < at.MAX_DEPTH
