"""What the driver tells Python: survivors, the census, traces and faults."""

import math

from numba import float64, uint64

from rare_hpc import particles
from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    compiled,
    copy,
    inlined,
    integers,
    offset,
    reals,
    to_bits,
)
from rare_hpc.kernel.compiled.streams import mix


@inlined
def _claim(k: Context, sink: int) -> Reals:
    """The next row of a sink. A full one goes on counting, which tells Python to enlarge it."""
    fields = integers(k.sinks + 32 * sink)
    row = min(fields[at.SINK_COUNT], fields[at.SINK_CAPACITY] - 1)
    fields[at.SINK_COUNT] += 1
    return offset(reals(fields[at.SINK_ADDRESS]), row * fields[at.SINK_WIDTH])


@inlined
def must_pause(k: Context) -> bool:
    fields = integers(k.sinks)
    pause = k.fault != at.NO_FAULT
    for sink in range(3):
        pause |= 2 * fields[4 * sink + at.SINK_COUNT] > fields[4 * sink + at.SINK_CAPACITY]
    return pause


@inlined
def fault(k: Context, code: int, subject: int, value: float) -> bool:
    """Report the first fault. Returns False, so that callers can return it."""
    if k.fault == at.NO_FAULT:
        k.fault, k.fault_subject, k.fault_value = code, subject, value
    return False


@inlined
def digest(k: Context) -> float:
    """The clock tells particles apart only while it runs down toward a jump of the model."""
    now, clock = reals(k.now), 0.0
    for jump in range(0 if k.clock == at.THINNING else k.spontaneous):
        clock = now[at.CLOCK] if reals(k.seen)[at.SEEN_RATES + jump] > 0.0 else clock
    hashed = mix(mix(to_bits(now[at.TIME])) + to_bits(clock))
    for i in range(k.variables):
        hashed = mix(hashed + to_bits(now[at.STATE + i]))
    return float64(hashed >> uint64(11))


@compiled
def emit(k: Context, passed: float) -> None:
    now = reals(k.now)
    now[at.PASSED], now[at.DIGEST] = passed, digest(k)
    copy(offset(now, at.PARTICLE), _claim(k, at.SURVIVORS), particles.STATE + k.variables)


@compiled
def keep_end(k: Context, peak: float) -> None:
    """Where randomness is addressed, every path leaves its last row, with its peak score."""
    now, width = reals(k.now), particles.STATE + k.variables
    row = offset(reals(k.ends), int(now[at.ID]) * width)
    copy(offset(now, at.PARTICLE), row, width)
    row[particles.GUIDE] = peak


@inlined
def is_traced(k: Context) -> bool:
    return k.trace != 0 and int(reals(k.now)[at.ID]) % k.trace_every == 0


@inlined
def trace_row(k: Context, source: Reals, event: int, subject: int, value: float) -> None:
    row, width = _claim(k, at.TRACE), particles.STATE + k.variables
    copy(offset(source, at.PARTICLE), row, width)
    row[width], row[width + 1], row[width + 2] = event, subject, value


@inlined
def trace(k: Context, event: int, subject: int, value: float) -> None:
    if is_traced(k):
        trace_row(k, reals(k.now), event, subject, value)


@inlined
def bank_dwell(now: Reals, weight: float) -> None:
    now[at.DWELT] += now[at.DWELL] * weight
    now[at.DWELL] = 0.0


@compiled
def enter_in_census(k: Context, reached: bool) -> None:
    now = reals(k.now)
    if now[at.ID] < k.census:
        row = _claim(k, at.CENSUS)
        row[particles.ID] = now[at.ID]
        row[particles.END_PEAK] = math.inf if reached else now[at.PEAK]
        row[particles.END_LOG_WEIGHT] = now[at.LOG_WEIGHT]
        row[particles.END_DIGEST] = digest(k)
        row[particles.BIRTH_DIGEST] = now[at.BIRTH_DIGEST]
