"""The careful way through one step, for a particle that the lanes have flagged.

The step is cut into pieces, kept on a stack with the earliest on top. Halving a piece draws its
midpoint from the Brownian bridge, so the path stays the one that the lanes drew.
"""

import math

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.crossings import (
    CROSSED,
    HALVE,
    find_crossing,
    pin_bridge,
    propose,
    shorten,
)
from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    compiled,
    copy,
    inlined,
    offset,
    reals,
    sqrt,
)
from rare_hpc.kernel.compiled.jumps import (
    choose_spontaneous,
    events_of,
    factor,
    fire,
    is_finite,
    rate_at_end,
)
from rare_hpc.kernel.compiled.records import fault
from rare_hpc.kernel.compiled.streams import exponential, uniform

_SWITCH_DEPTH = 6
_NO_JUMP = -2


@compiled
def _total_rates(k: Context) -> tuple[float, float, float]:
    """The clock's speed at both ends of a piece, and the mean that the tilt adds to the rate."""
    start = end = excess = 0.0
    for jump in range(k.spontaneous):
        a, b = reals(k.seen)[at.SEEN_RATES + jump], rate_at_end(k, jump)
        start += factor(k, jump) * a
        end += factor(k, jump) * b
        excess += (factor(k, jump) - 1.0) * 0.5 * (a + b)
    if k.clock == at.THINNING:
        return k.rate_bound, k.rate_bound, excess
    return start, end, excess


@inlined
def _is_abrupt(k: Context, depth: float) -> bool:
    """Whether a flow or rate switches its formula in the piece, or a rate has a pole there."""
    seen, seen_next = reals(k.seen), reals(k.seen_next)
    abrupt = False
    if depth < _SWITCH_DEPTH:
        for i in range(k.seen_width - k.switches, k.seen_width):
            abrupt |= seen[i] * seen_next[i] < 0.0
    if depth < at.MAX_DEPTH:
        for i in range(at.SEEN_RATES, at.SEEN_RATES + k.spontaneous):
            abrupt |= 0.0 <= seen[i] < math.inf and not 0.0 <= seen_next[i] < math.inf
    return abrupt


@compiled
def _halve(k: Context, piece: Reals) -> None:
    """Leave the second half in `piece`, and put the first above it."""
    first = offset(piece, at.PIECE_NOISE + k.noises)
    pin_bridge(k, piece)
    shorten(k, first, 0.5)
    first[at.PIECE_DEPTH] = piece[at.PIECE_DEPTH] + 1
    copy(first, piece, at.PIECE_NOISE)
    for column in range(at.PIECE_NOISE, at.PIECE_NOISE + k.noises):
        piece[column] -= first[column]


@compiled
def _end_at_jump(k: Context, piece: Reals, start: float, end: float) -> int:
    """End the piece where the clock runs out under a linear rate, and choose the jump."""
    luck = uniform(events_of(k))
    if not k.locating:
        return choose_spontaneous(k, 0.5, luck)
    left = reals(k.now)[at.CLOCK] / piece[at.PIECE_SPAN]
    speed = start + sqrt(max(start * start + 2.0 * (end - start) * left, 0.0))
    share = min(max(2.0 * left / speed, 1e-14), 1.0) if speed > 0.0 else 1.0
    jump = -1 if k.clock == at.THINNING else choose_spontaneous(k, share, luck)
    enabled_at_end = jump >= 0 and rate_at_end(k, jump) > 0.0
    pin_bridge(k, piece)
    shorten(k, piece, share)
    propose(k, piece)
    if k.clock == at.THINNING:
        return choose_spontaneous(k, 1.0, luck)
    if jump >= 0 and not reals(k.seen_next)[at.SEEN_RATES + jump] > 0.0:
        # Its `when` flips within the piece. It must not fire where that is false.
        shorten(k, piece, 1.0 if enabled_at_end else 0.0)
        propose(k, piece)
    return jump


@inlined
def _dwell(k: Context, inside: float, until: float) -> None:
    now = reals(k.now)
    if k.steady:
        now[at.DWELL] += inside * (max(until, k.warmup) - max(now[at.TIME], k.warmup))


@compiled
def _commit(k: Context, piece: Reals) -> None:
    now, seen, span = reals(k.now), reals(k.seen), piece[at.PIECE_SPAN]
    start, end, excess = _total_rates(k)
    now[at.CLOCK] = max(now[at.CLOCK] - 0.5 * (start + end) * span, 0.0)
    now[at.LOG_WEIGHT] += excess * span
    for noise in range(k.noises if k.weighted else 0):
        shift = now[k.shifts + noise]
        now[at.LOG_WEIGHT] += shift * (0.5 * shift * span - piece[at.PIECE_NOISE + noise])
    inside = 0.5 * (seen[at.SEEN_TARGET] + reals(k.seen_next)[at.SEEN_TARGET])
    _dwell(k, inside, reals(k.next)[at.TIME])
    now[at.TIME] = reals(k.next)[at.TIME]
    copy(offset(reals(k.next), at.STATE), offset(now, at.STATE), k.variables)
    copy(reals(k.seen_next), seen, k.seen_width)
    now[at.SCORE], now[at.GROUP] = seen[at.SEEN_SCORE], seen[at.SEEN_GROUP]


@inlined
def condition_holds(k: Context) -> bool:
    seen = reals(k.seen)
    reached = seen[at.SEEN_TARGET] > 0.0 and not k.steady
    return reached or seen[at.SEEN_ABANDON] > 0.0 or seen[at.SEEN_FORCED] >= 0.0


@inlined
def _count_crossing(k: Context) -> None:
    now = reals(k.now)
    if now[at.TIME] > now[at.CHATTER_SINCE] + k.dt:
        now[at.CHATTER], now[at.CHATTER_SINCE] = 0.0, now[at.TIME]
    now[at.CHATTER] += 1
    if now[at.CHATTER] > at.MAX_CHATTER and reals(k.seen)[at.SEEN_FORCED] >= 0.0:
        fault(k, at.CHATTERING, k.spontaneous + int(reals(k.seen)[at.SEEN_FORCED]), 0.0)
    if now[at.CHATTER] > 2 * at.MAX_CHATTER:
        fault(k, at.CHATTERING, -1, 0.0)


@compiled
def take_step(k: Context) -> bool:
    """Take the step in `k.pieces`. True if nothing happened; else it ended early, at an event."""
    width, top, jump = at.PIECE_NOISE + k.noises, 0, _NO_JUMP
    while top >= 0:
        piece = offset(reals(k.pieces), top * width)
        propose(k, piece)
        if not is_finite(k, reals(k.next)):
            return False
        if k.locating and _is_abrupt(k, piece[at.PIECE_DEPTH]):
            _halve(k, piece)
            top += 1
            continue
        if jump == _NO_JUMP and k.spontaneous:
            start, end, _ = _total_rates(k)
            if 0.5 * (start + end) * piece[at.PIECE_SPAN] > reals(k.now)[at.CLOCK]:
                copy(piece, reals(k.pieces), width)
                piece, top = reals(k.pieces), 0
                jump = _end_at_jump(k, piece, start, end)
        verdict = find_crossing(k, piece) if k.locating and k.margins else -1
        if k.fault:
            return False
        if verdict == HALVE:
            _halve(k, piece)
            top += 1
            continue
        _commit(k, piece)
        if verdict == CROSSED or (k.locating and condition_holds(k)):
            _count_crossing(k)
            return False
        top -= 1
    if jump == _NO_JUMP:
        return not condition_holds(k)
    if not condition_holds(k):
        fire(k, jump, exponential(events_of(k)))
    return False


@compiled
def take_event(k: Context, clock: float, luck: float) -> bool:
    """Where nothing moves between jumps: go to the next. False if there will never be one."""
    now, total, excess = reals(k.now), 0.0, 0.0
    for jump in range(k.spontaneous):
        rate = reals(k.seen)[at.SEEN_RATES + jump]
        total += factor(k, jump) * rate
        excess += (factor(k, jump) - 1.0) * rate
    if total == 0.0 and k.horizon == math.inf:
        return False
    speed = k.rate_bound if k.clock == at.THINNING else total
    until = min(now[at.TIME] + now[at.CLOCK] / speed, k.horizon) if speed else k.horizon
    wait = now[at.CLOCK] / speed if until < k.horizon else k.horizon - now[at.TIME]
    now[at.LOG_WEIGHT] += excess * wait
    _dwell(k, reals(k.seen)[at.SEEN_TARGET], until)
    now[at.TIME] = until
    if until < k.horizon:
        fire(k, choose_spontaneous(k, 0.0, luck), clock)
    return True
