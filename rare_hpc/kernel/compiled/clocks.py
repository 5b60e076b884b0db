"""A clock for each spontaneous jump, where randomness is addressed (Anderson 2007, the modified
next reaction method). A change to one jump's noise then leaves the others' times alone.

Clocks run at the model's own rates. A change of law only adds its likelihood ratio to the weight.
"""

import math

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.addressed import clock_of
from rare_hpc.kernel.compiled.hazards import integrate, locate
from rare_hpc.kernel.compiled.intrinsics import Context, compiled, inlined, reals, sqrt
from rare_hpc.kernel.compiled.jumps import factor, rate_at_end


@inlined
def linear_share(left: float, start: float, end: float) -> float:
    """The share of a piece of length 1 at which a linear rate has used up the hazard `left`."""
    speed = start + sqrt(max(start * start + 2.0 * (end - start) * left, 0.0))
    return min(max(2.0 * left / speed, 1e-14), 1.0) if speed > 0.0 else 1.0


@inlined
def _is_integrated(k: Context) -> bool:
    return bool(k.curved_rates or k.waiting)


@inlined
def _hazard(k: Context, jump: int, span: float) -> float:
    if _is_integrated(k):
        return reals(k.hazards)[jump]
    start = reals(k.seen)[at.SEEN_RATES + jump]
    return (0.5 * (start + rate_at_end(k, jump)) if k.stepping else start) * span


@compiled
def first_due(k: Context, span: float) -> float:
    """The share of the piece at which the first clock runs out, with its jump in `k.due`; infinity
    if none does. Rates that are integrated are left integrated up to there."""
    first, earliest = 0, math.inf
    for jump in range(k.spontaneous):
        hazard = _hazard(k, jump, span)
        if hazard > 0.0 and hazard > clock_of(k, jump):
            if _is_integrated(k):
                k.due, reals(k.now)[at.CLOCK] = jump, clock_of(k, jump)
                share = locate(k)
                integrate(k, 1.0)
            else:
                start = reals(k.seen)[at.SEEN_RATES + jump]
                share = linear_share(clock_of(k, jump) / span, start, rate_at_end(k, jump))
            if share < earliest:
                first, earliest = jump, share
    k.due = first
    if earliest < 1.0 and _is_integrated(k):
        integrate(k, earliest)
    return earliest


@compiled
def shortest_wait(k: Context) -> float:
    """Under constant rates, with its jump in `k.due`."""
    shortest = math.inf
    for jump in range(k.spontaneous):
        rate = reals(k.seen)[at.SEEN_RATES + jump]
        if rate > 0.0 and clock_of(k, jump) < shortest * rate:
            k.due, shortest = jump, clock_of(k, jump) / rate
    return shortest


@compiled
def run_down(k: Context, span: float) -> float:
    """Charge a piece to every clock. Returns what the log-weight gains."""
    excess = 0.0
    for jump in range(k.spontaneous):
        hazard = _hazard(k, jump, span)
        if hazard > 0.0:
            hazard = min(hazard, clock_of(k, jump))
            reals(k.now)[k.clocks + jump] -= hazard
            excess += (factor(k, jump) - 1.0) * hazard
    return excess
