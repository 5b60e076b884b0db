"""A memory of stretches of waiting, so that a thousand shifts or cycles are integrated once.

What a stretch takes from the clock depends only on its start, the state and the factors. Long
stretches end on round times, so paths that began to wait at different times soon share them. A
stretch that was walked is applied from its entry too, so the memory changes no bit of any path.
"""

from numba import float64, int64, uint64

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    Word,
    floor,
    from_bits,
    inlined,
    offset,
    reals,
    to_bits,
)
from rare_hpc.kernel.compiled.streams import mix

_KEY, _END, _SPENT, _EXCESS, _PIECES = range(at.STRETCH_WIDTH)
_EXPONENT_BITS = 0x7FF << 52
_SURE = 1 - 1e-9  # of the clock: what is less cannot run it out, however it is summed


@inlined
def round_time(began: float, time: float) -> float:
    """The next multiple of the largest power of two within the stretch so far."""
    unit = from_bits(to_bits(time - began) & uint64(_EXPONENT_BITS))
    return (floor(time / unit) + 1.0) * unit


@inlined
def entry_for(k: Context) -> tuple[Reals, Word]:
    now = reals(k.now)
    key = mix(to_bits(now[at.TIME]) + uint64(1))
    for column in range(at.STATE, k.row_width):
        key = mix(key + to_bits(now[column]))
    place = int64(key % uint64(at.STRETCH_ENTRIES))
    return offset(reals(k.stretches), place * at.STRETCH_WIDTH), key


@inlined
def is_known(k: Context, entry: Reals, key: Word) -> bool:
    """Whether the entry holds this stretch, and no jump comes within it."""
    passes = entry[_SPENT] <= _SURE * reals(k.now)[at.CLOCK]
    return passes and to_bits(entry[_KEY]) == key


@inlined
def remember(entry: Reals, key: Word, end: float, spent: float, excess: float, pieces: int) -> None:
    entry[_KEY], entry[_END], entry[_PIECES] = from_bits(key), end, float64(pieces)
    entry[_SPENT], entry[_EXCESS] = spent, excess


@inlined
def go_through(k: Context, entry: Reals) -> None:
    now = reals(k.now)
    now[at.TIME], now[at.CLOCK] = entry[_END], max(now[at.CLOCK] - entry[_SPENT], 0.0)
    now[at.LOG_WEIGHT] += entry[_EXCESS]
    now[at.STEPS] += entry[_PIECES]
