"""From event to event where only the time moves, but rates or conditions depend on it.

The wait is cut into the longest pieces that `survey` finds plain. Each ends on the next switch,
deadline or level, so there is no step and no bias from one.
"""

import math

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.hazards import (
    charge,
    choose_located,
    integrate,
    locate,
    trace_at,
    trace_between,
    used,
)
from rare_hpc.kernel.compiled.intrinsics import Context, call, compiled, floor, inlined, reals
from rare_hpc.kernel.compiled.jumps import condition_holds, dwell, fire, refresh
from rare_hpc.kernel.compiled.records import fault, is_traced

_PIECES = 4096  # at a time, so that an endless wait is noticed and can be stopped
_EARLIEST = 1e-12  # of the horizon: times before it are resolved no finer than it is
_FOREVER = 1e290
# Newton's method overshoots a curved switch only slightly, so the first retreat is a short one.
_RETREAT = 0.9
_TRACED = 64  # a piece is traced in full if it has this share of the hazard so far
_GOLDEN = (math.sqrt(5) - 1) / 2


@inlined
def _survey(k: Context, end: float, nudge: float) -> bool:
    """Whether anything may happen strictly between now and `end`."""
    now, found, start = reals(k.now), reals(k.findings), reals(k.now)[at.TIME]
    now[at.TIME], reals(k.next)[at.TIME] = start + nudge, max(end - nudge, start + nudge)
    call(k.survey, now, found, reals(k.next), reals(k.constants), 0)
    now[at.TIME], reals(k.next)[at.TIME] = start, end
    return found[at.SURVEY_TIMED] > 0.0 or found[at.SURVEY_ROUGH] > 0.0


@compiled
def _integrate_plain_piece(k: Context, end: float, nudge: float) -> int:
    """End `k.next` no later than `end`. Returns how often it had to retreat, or -1 at a rate that
    is not valid."""
    start, found = reals(k.now)[at.TIME], reals(k.findings)
    doubt = _survey(k, end, nudge)
    aimed = start + nudge + found[at.SURVEY_AHEAD] < end
    if aimed:
        end = start + nudge + found[at.SURVEY_AHEAD]
        doubt = _survey(k, end, nudge)
    retreats = 0
    while end - start > 4.0 * nudge:
        if not doubt and integrate(k, 1.0) < 0:
            return retreats
        short = aimed and retreats == 0 and not found[at.SURVEY_ROUGH]
        end = start + (end - start) * (_RETREAT if short else 0.5)
        retreats += 1 if short else 2
        doubt = _survey(k, end, nudge)
    invalid = integrate(k, 1.0)
    if invalid >= 0 and refresh(k):
        rate = reals(k.seen)[at.SEEN_RATES + invalid]
        if not 0.0 <= rate < math.inf:
            fault(k, at.BAD_RATE, invalid, rate)
    return -1 if k.fault else retreats


@compiled
def _trace_piece(
    k: Context, share: float, nudge: float, state: tuple[float, float, float]
) -> tuple[float, float, float]:
    """Pilots integrate rates between trace rows. A piece that matters is traced in full, and the
    rest are sampled at times that no cycle can keep in step with.

    `state` is the hazard so far, the time of the next sample, and whether the last piece was traced
    in full (1), was not (0), or there was none (-1).
    """
    (so_far, sample, last), start = state, reals(k.now)[at.TIME]
    span = reals(k.next)[at.TIME] - start
    inset, part = min(nudge / span, 0.25 * share), used(k, share * span)
    matters = part * _TRACED >= so_far
    if matters and last == 0.0:
        trace_at(k, -inset)
    if last == 1.0 or (matters and last == 0.0):
        trace_at(k, inset)
    if matters:
        trace_between(k, 0.0 if last < 0.0 else inset, share - inset)
        trace_at(k, share - inset)
        integrate(k, share)
    while sample < start + share * span:
        if not matters and inset < (sample - start) / span < share - 4.0 * inset:
            trace_at(k, (sample - start) / span)
        jitter = _GOLDEN * (reals(k.now)[at.ID] + reals(k.now)[at.STEPS])
        sample = max(sample, start) + (0.5 + jitter - floor(jitter)) * (start + span) / _TRACED
    return so_far + part, sample, 1.0 if matters else 0.0


@inlined
def _must_stop(k: Context) -> bool:
    now = reals(k.now)
    now[at.PEAK] = max(now[at.PEAK], now[at.SCORE])
    return (
        condition_holds(k)
        or reals(k.seen)[at.SEEN_TIED] > 0.0
        or not now[at.FLOOR] <= now[at.SCORE] < now[at.CEILING]
    )


@inlined
def _dwell_over(k: Context, end: float) -> None:
    now, start = reals(k.now), reals(k.now)[at.TIME]
    now[at.TIME] = 0.5 * (start + end)
    refresh(k)
    now[at.TIME] = start
    dwell(k, reals(k.seen)[at.SEEN_TARGET], end)


@compiled
def wait(k: Context, clock: float, luck: float) -> bool:
    """Go to the next event, and through it if it is spontaneous. False if there is none, ever."""
    now, limit = reals(k.now), k.horizon
    if k.pace:
        limit = min(limit, (floor(now[at.TIME] / k.pace + 1e-6) + 1.0) * k.pace)
    unit = k.horizon if k.horizon < math.inf else 1.0
    reach, stuck, traced = max(unit, now[at.TIME]), 1.0, (0.0, now[at.TIME], -1.0)
    for _ in range(_PIECES):
        start = now[at.TIME]
        if start > _FOREVER:
            return False
        nudge = stuck * at.NUDGE * max(start, _EARLIEST * unit)
        retreats = _integrate_plain_piece(k, min(start + max(reach, nudge), limit), nudge)
        if retreats < 0:
            return True
        end = reals(k.next)[at.TIME]
        span = end - start
        if retreats > 1:
            reach = 2.0 * span
        elif end == start + reach:
            reach *= 2.0 if k.horizon < math.inf else 16.0
        # A clock with a large offset moves in coarser grains than the time does.
        stuck = 2.0 * stuck if span <= 1.5 * nudge else 1.0
        fires = k.spontaneous > 0 and used(k, span) > now[at.CLOCK]
        share = locate(k) if fires else 1.0
        if k.moving_rates and is_traced(k):
            traced = _trace_piece(k, share, nudge, traced)
        end = start + share * span if share < 1.0 else end
        if k.steady:
            _dwell_over(k, end)
        charge(k, share * span)
        now[at.TIME] = end
        if fires:
            jump = choose_located(k, luck)
            if k.moving_score or jump < 0:
                refresh(k)
                now[at.PEAK] = max(now[at.PEAK], now[at.SCORE])
            fire(k, jump, clock)
            return True
        now[at.STEPS] += 1
        if end >= limit:
            break
        if (k.margins or k.moving_score) and (not refresh(k) or _must_stop(k)):
            return True
    if refresh(k):
        now[at.PEAK] = max(now[at.PEAK], now[at.SCORE])
    return True
