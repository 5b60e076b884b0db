"""The draws of one outcome from a mixture, so that one change of law covers several routes.

Each draw is a function of a standard normal z. The vector y comes from a mixture of Gaussians,
z is y plus the draws' tilts, and the weight is phi(z) / q(y), where q is the density of the whole
mixture. A component lists only the entries that it changes, leaders first.
"""

import math

from rare_hpc import particles
from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.addressed import drawn_normal, variate
from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    compiled,
    inlined,
    integers,
    offset,
    reals,
)
from rare_hpc.kernel.compiled.records import trace
from rare_hpc.kernel.compiled.streams import normal, uniform
from rare_hpc.kernel.compiled.vmath import exp, log

_NEGLIGIBLE = 40.0  # a term this far below the largest, in logs, is under one rounding error


@inlined
def _component(k: Context, number: int) -> Reals:
    return offset(reals(k.components), number * at.COMPONENT_WIDTH)


@inlined
def _entry(k: Context, number: int) -> Reals:
    return offset(reals(k.entries), number * at.ENTRY_WIDTH)


@inlined
def _mean(entry: Reals, y: Reals) -> float:
    return entry[at.ENTRY_MEAN] + entry[at.ENTRY_SLOPE] * y[int(entry[at.ENTRY_LEADER])]


@inlined
def _log_density_ratio(k: Context, y: Reals, first: int, end: int) -> float:
    """log q(y) / phi(y)."""
    top, total = -math.inf, 0.0
    for number in range(first, end):
        component = _component(k, number)
        term = component[at.LOG_HEIGHT]
        for i in range(int(component[at.FIRST_ENTRY]), int(component[at.END_ENTRY])):
            entry = _entry(k, i)
            value = y[int(entry[at.ENTRY_DRAW])]
            gap = (value - _mean(entry, y)) * entry[at.ENTRY_SHARPNESS]
            term += 0.5 * (value - gap) * (value + gap)
        if term > top:
            top, total = term, total * exp(top - term) + 1.0
        elif term > top - _NEGLIGIBLE:
            total += exp(term - top)
    return top + log(total)


@inlined
def _sample(k: Context, y: Reals, size: int, first: int, end: int) -> None:
    stream = offset(reals(k.now), at.EVENT_STREAM)
    point, chosen = uniform(stream), first
    while chosen < end - 1 and _component(k, chosen)[at.CUMULATIVE] <= point:
        chosen += 1
    for i in range(size):
        y[i] = normal(stream)
    component = _component(k, chosen)
    for i in range(int(component[at.FIRST_ENTRY]), int(component[at.END_ENTRY])):
        entry = _entry(k, i)
        place = int(entry[at.ENTRY_DRAW])
        y[place] = _mean(entry, y) + y[place] / entry[at.ENTRY_SHARPNESS]


@compiled
def draw_from_mixture(k: Context, jump: int, outcome: int) -> None:
    first, end = integers(k.first_component)[outcome], integers(k.first_component)[outcome + 1]
    start, stop = integers(k.first_draw)[outcome], integers(k.first_draw)[outcome + 1]
    now, y = reals(k.now), offset(reals(k.draws), start)
    if k.sources:
        for i in range(stop - start):
            y[i] = drawn_normal(k, jump, start + i) - reals(k.tilts)[k.outcomes + start + i]
    else:
        _sample(k, y, stop - start, first, end)
    now[at.LOG_WEIGHT] -= _log_density_ratio(k, y, first, end)
    for i in range(stop - start):
        tilt = reals(k.tilts)[k.outcomes + start + i]
        now[at.LOG_WEIGHT] -= tilt * (0.5 * tilt + y[i])
        y[i] = variate(integers(k.draw_kinds)[start + i], y[i] + tilt)
        trace(k, particles.DREW, start + i, y[i])
