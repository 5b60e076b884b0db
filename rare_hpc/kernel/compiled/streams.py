"""Keyed random streams: xoshiro256++ (Blackman and Vigna 2021), with Box-Muller normals.

A stream's four words lie in a float64 buffer, `stride` apart, as bit patterns.
"""

import math
from typing import Any

from numba import float64, uint64

from rare_hpc.kernel.compiled.intrinsics import (
    Reals,
    Word,
    compiled,
    from_bits,
    inlined,
    offset,
    sqrt,
    to_bits,
)
from rare_hpc.kernel.compiled.vmath import cos_of_square, log_of_positive, sin_over_x
from rare_hpc.kernel.layout import LANES, STRIDE

_SIGN = uint64(1 << 63)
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
def next_word(stream: Reals, stride: int) -> Word:
    a, b = to_bits(stream[0]), to_bits(stream[stride])
    c, d = to_bits(stream[2 * stride]), to_bits(stream[3 * stride])
    stream[0] = from_bits(a ^ d ^ b)
    stream[stride] = from_bits(b ^ c ^ a)
    stream[2 * stride] = from_bits(c ^ a ^ (b << uint64(17)))
    stream[3 * stride] = from_bits(_rotate(d ^ b, 45))
    return _rotate(a + d, 23) + a


@inlined
def exponential_of(word: Word) -> float:
    """All 64 bits count, so the tail reaches 44 (9.4 standard deviations of a normal)."""
    return -log_of_positive(float64(word | uint64(1)) * 2.0**-64)


@inlined
def normals_of(first: Word, second: Word) -> tuple[float, float]:
    """An angle within 45 degrees of the diagonal, and two signs, cover the circle."""
    radius = sqrt(exponential_of(first))
    angle = (from_bits((second >> uint64(12)) | to_bits(1.0)) - 1.5) * (math.pi / 2)
    sine, cosine = angle * sin_over_x(angle * angle), cos_of_square(angle * angle)
    x = to_bits(radius * (cosine - sine)) ^ (second << uint64(63))
    y = to_bits(radius * (cosine + sine)) ^ ((second << uint64(62)) & _SIGN)
    return from_bits(x), from_bits(y)


@inlined
def uniform(stream: Reals) -> float:
    """Strictly between 0 and 1."""
    return (float64(next_word(stream, 1) >> uint64(12)) + 0.5) * 2.0**-52


@compiled
def exponential(stream: Reals) -> float:
    return exponential_of(next_word(stream, 1))


@compiled
def normal(stream: Reals) -> float:
    return normals_of(next_word(stream, 1), next_word(stream, 1))[0]


@inlined
def fill_normals(streams: Reals, noise: Reals, rows: int) -> None:
    """An even number of rows of standard normals, each lane from its own stream."""
    for row in range(0, rows, 2):
        out = offset(noise, row * LANES)
        # Two loops: short dependency chains let the processor overlap more lanes.
        for lane in range(LANES):
            out[lane] = from_bits(next_word(offset(streams, lane), STRIDE))
            out[LANES + lane] = from_bits(next_word(offset(streams, lane), STRIDE))
        for lane in range(LANES):
            out[lane], out[LANES + lane] = normals_of(
                to_bits(out[lane]), to_bits(out[LANES + lane])
            )
