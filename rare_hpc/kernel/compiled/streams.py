"""Keyed random streams: xoshiro256++ (Blackman and Vigna 2021), with Box-Muller normals.

A stream's four words lie in a float64 buffer, `stride` apart, as bit patterns.

Normals are computed in single precision, twice as many at a time. Each is right to about 1e-7 of
the pair's radius, which moves a tail probability at 8 standard deviations by about 1e-5 of itself.
"""

import math
from typing import Any

from numba import float32, float64, int32, uint32, uint64

from rare_hpc.kernel.compiled.intrinsics import (
    Reals,
    Word,
    as_singles,
    compiled,
    fma,
    from_bits,
    inlined,
    offset,
    polynomial,
    single_fma,
    single_from_bits,
    single_sqrt,
    single_to_bits,
    to_bits,
    where,
)
from rare_hpc.kernel.compiled.vmath import split_for_log
from rare_hpc.kernel.layout import LANES, NOISE_STREAM, RUNNING, STATUS, STRIDE

State = tuple[Word, Word, Word, Word]
Single = Any  # float32

_QUARTER_TURN = [(-1) ** (k // 2) * (math.pi / 2) ** k / math.factorial(k) for k in range(10)]
_sin_series = polynomial(_QUARTER_TURN[1::2], single=True)
_cos_series = polynomial(_QUARTER_TURN[0::2], single=True)
_single_minus_log = polynomial([-2 / k for k in range(1, 11, 2)], single=True)
_minus_log_series = polynomial([-2 / k for k in range(1, 21, 2)])
_ROOT_HALF_BITS = 0x3F3504F3
_MULTIPLIER_1, _MULTIPLIER_2 = uint64(0xBF58476D1CE4E5B9), uint64(0x94D049BB133111EB)


@inlined
def mix(x: Word) -> Word:
    """The SplitMix64 finaliser: a bijection in which every bit moves every other."""
    x = (x ^ (x >> uint64(30))) * _MULTIPLIER_1
    x = (x ^ (x >> uint64(27))) * _MULTIPLIER_2
    return x ^ (x >> uint64(31))


@inlined
def seed(stream: Reals, key: Any, replicate: int, level: int, particle: int, use: int) -> None:
    """Every step is invertible, so under one key no two coordinates share a starting state."""
    a = mix(uint64(key[0]) ^ uint64(replicate))
    b = mix((uint64(key[1]) ^ uint64(4 * level + use)) + a)
    c = mix((uint64(key[2]) ^ uint64(particle)) + b)
    stream[0] = from_bits(mix(a ^ c))
    stream[1] = from_bits(mix(b + c))
    stream[2] = from_bits(c)
    stream[3] = from_bits(mix(uint64(key[3]) ^ c))


@inlined
def _rotate(x: Word, by: int) -> Word:
    return (x << uint64(by)) | (x >> uint64(64 - by))


@inlined
def _load(stream: Reals, stride: int) -> State:
    a, b, c, d = stream[0], stream[stride], stream[2 * stride], stream[3 * stride]
    return to_bits(a), to_bits(b), to_bits(c), to_bits(d)


@inlined
def _store(stream: Reals, stride: int, state: State, wanted: bool) -> None:
    a, b, c, d = state
    stream[0] = where(wanted, from_bits(a), stream[0])
    stream[stride] = where(wanted, from_bits(b), stream[stride])
    stream[2 * stride] = where(wanted, from_bits(c), stream[2 * stride])
    stream[3 * stride] = where(wanted, from_bits(d), stream[3 * stride])


@inlined
def _next(state: State) -> tuple[Word, State]:
    a, b, c, d = state
    after = a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << uint64(17)), _rotate(d ^ b, 45)
    return _rotate(a + d, 23) + a, after


@inlined
def next_word(stream: Reals) -> Word:
    word, state = _next(_load(stream, 1))
    _store(stream, 1, state, True)
    return word


@inlined
def uniform_of(word: Word) -> float:
    """Strictly between 0 and 1."""
    return from_bits((word >> uint64(12)) | to_bits(1.0)) - (1.0 - 2.0**-53)


@inlined
def exponential_of(word: Word) -> float:
    """All 64 bits count, so the tail reaches 44."""
    exponent, s = split_for_log(float64(word | uint64(1)))
    return fma(64.0 - exponent, math.log(2), s * _minus_log_series(s * s))


@inlined
def _radial(word: Word) -> Single:
    """All 64 bits count: the tails reach 9.4 standard deviations."""
    return float32(word | uint64(1))


@inlined
def _angular(word: Word) -> Single:
    return single_from_bits(uint32(word))


@inlined
def _half_square_radius(radial: Single) -> Single:
    bits = uint32(single_to_bits(radial) + uint32(0x3F800000 - _ROOT_HALF_BITS))
    m = single_from_bits(uint32((bits & uint32(2**23 - 1)) + uint32(_ROOT_HALF_BITS)))
    s = (m - float32(1)) / (m + float32(1))
    halvings = float32(int32(127 + 64 - int32(bits >> uint32(23))))
    return single_fma(halvings, float32(math.log(2)), s * _single_minus_log(s * s))


@inlined
def _on_circle(half_square: Single, angular: Single) -> tuple[Single, Single]:
    """An angle within 45 degrees of the diagonal, and two signs, cover the circle."""
    radius, bits = single_sqrt(half_square), single_to_bits(angular)
    turn = single_from_bits(uint32((bits >> uint32(9)) | uint32(0x3F800000))) - float32(1.5)
    cosine, sine_over_turn = _cos_series(turn * turn), _sin_series(turn * turn)
    x = single_to_bits(radius * single_fma(-turn, sine_over_turn, cosine))
    y = single_to_bits(radius * single_fma(turn, sine_over_turn, cosine))
    x, y = uint32(x ^ (bits << uint32(31))), uint32(y ^ ((bits << uint32(30)) & uint32(2**31)))
    return single_from_bits(x), single_from_bits(y)


@inlined
def normals_of(first: Word, second: Word) -> tuple[Single, Single]:
    return _on_circle(_half_square_radius(_radial(first)), _angular(second))


@inlined
def uniform(stream: Reals) -> float:
    return uniform_of(next_word(stream))


@compiled
def exponential(stream: Reals) -> float:
    return exponential_of(next_word(stream))


@compiled
def normal(stream: Reals) -> float:
    return float64(normals_of(next_word(stream), next_word(stream))[0])


@inlined
def fill_normals(streams: Reals, noise: Reals, rows: int) -> None:
    """Rows of standard normals, a multiple of four, each lane from its own stream. The two rows
    after them are scratch."""
    for row in range(0, rows, 4):
        out = offset(noise, row * LANES)
        raw = as_singles(offset(out, 4 * LANES))
        # Several loops: short dependency chains let the processor overlap more lanes.
        for lane in range(LANES):
            first, state = _next(_load(offset(streams, lane), STRIDE))
            second, state = _next(state)
            angles, state = _next(state)
            _store(offset(streams, lane), STRIDE, state, True)
            raw[lane], raw[LANES + lane] = _radial(first), _radial(second)
            raw[2 * LANES + lane] = _angular(angles)
            raw[3 * LANES + lane] = _angular(angles >> uint64(32))
        for i in range(2 * LANES):
            raw[i] = _half_square_radius(raw[i])
        for i in range(2 * LANES):
            raw[i], raw[2 * LANES + i] = _on_circle(raw[i], raw[2 * LANES + i])
        for i in range(4 * LANES):
            out[i] = raw[i]


@inlined
def fill_events(lanes: Reals, noise: Reals) -> None:
    """A row of exponentials and one of uniforms. Only running lanes use up their streams."""
    for lane in range(LANES):
        stream = offset(lanes, NOISE_STREAM * STRIDE + lane)
        first, state = _next(_load(stream, STRIDE))
        second, state = _next(state)
        _store(stream, STRIDE, state, lanes[STATUS * STRIDE + lane] == RUNNING)
        noise[lane], noise[LANES + lane] = from_bits(first), uniform_of(second)
    for lane in range(LANES):
        noise[lane] = exponential_of(to_bits(noise[lane]))
