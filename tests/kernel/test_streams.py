import math

import numba
import numpy as np
import pytest
from scipy import stats

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled import streams
from rare_hpc.kernel.compiled.intrinsics import reals
from rare_hpc.particles import stream_key

MASK = 2**64 - 1
LEAST_P = 1e-4


@numba.njit
def lane_normals(key, replicate, level, first, rows):
    """Rows of normals, as the driver makes them, for 64 consecutive particles."""
    state, one = np.zeros((4, at.STRIDE)), np.zeros(4)
    for lane in range(at.LANES):
        streams.seed(reals(one.ctypes.data), key, replicate, level, first + lane, 0)
        state[:, lane] = one
    out = np.zeros((rows + 2, at.LANES))
    streams.fill_normals(reals(state.ctypes.data), reals(out.ctypes.data), rows)
    return out[:rows], state, one  # the buffers must outlive their addresses


def normals(seed=1, purpose="test", replicate=0, level=0, first=0, rows=4):
    return lane_normals(stream_key(seed, purpose), replicate, level, first, rows)[0]


@numba.njit
def scalar_draws(state, count):
    stream, out = reals(state.ctypes.data), np.zeros((3, count))
    for i in range(count):
        out[:, i] = streams.uniform(stream), streams.exponential(stream), streams.normal(stream)
    return out


@numba.njit
def words(state, count):
    return [streams.next_word(reals(state.ctypes.data)) for _ in range(count)]


@numba.njit
def pairs(first, second):
    out = np.empty((len(first), 2))
    for i in range(len(first)):
        out[i] = streams.normals_of(first[i], second[i])
    return out


def test_generator_is_xoshiro256_plus_plus():
    def rotate(x, k):
        return (x << k | x >> 64 - k) & MASK

    s, expected = [1, 2, 3, 4], []
    for _ in range(100):
        expected.append((rotate((s[0] + s[3]) & MASK, 23) + s[0]) & MASK)
        shifted = s[1] << 17 & MASK
        for to, other in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[to] ^= s[other]
        s[2], s[3] = s[2] ^ shifted, rotate(s[3], 45)
    assert expected[0] == 41943041
    assert words(np.array([1, 2, 3, 4], dtype=np.uint64), 100) == expected


def test_lane_normals_are_normal():
    z = normals(rows=400_000).ravel()
    edges = np.array([-np.inf, *np.arange(-4.5, 4.6, 0.05), np.inf])
    assert (
        stats.chisquare(np.histogram(z, edges)[0], len(z) * np.diff(stats.norm.cdf(edges)))[1]
        > LEAST_P
    )
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(z**power) - mean) < 4 * math.sqrt(variance / len(z))


def test_scalar_draws_have_their_laws():
    for sample, law in zip(scalar_draws(stream_key(1, "x"), 500_000), ("uniform", "expon", "norm")):
        assert stats.kstest(sample, law).pvalue > LEAST_P


@pytest.mark.parametrize("depth", [5, 6, 7, 8, 8.5])
def test_far_tails(depth):
    """Only a first word below 2^64 exp(-depth^2 / 2) can get that far, so sample those alone."""
    rng, size = np.random.default_rng(2), 2_000_000
    limit = int(2**64 * math.exp(-(depth**2) / 2)) + 2
    z = pairs(rng.integers(0, limit, size, np.uint64), rng.integers(0, 2**64, size, np.uint64))
    for tail in (z[:, 0] > depth, z[:, 0] < -depth, z[:, 1] > depth, z[:, 1] < -depth):
        ratio = tail.mean() * limit / 2**64 / stats.norm.sf(depth)
        assert abs(ratio - 1) < 4 / math.sqrt(tail.sum())


def test_box_muller_against_libm():
    first, second = np.random.default_rng(3).integers(0, 2**64, (2, 100_000), np.uint64)
    first >>= np.arange(len(first), dtype=np.uint64) % 60 + 1
    z = pairs(first, second).astype(float)
    radius = np.sqrt(-2 * np.log((first | 1).astype(float) / 2**64))
    angle = ((second & 2**32 - 1) >> 9) / 2**23 * math.pi / 2
    assert np.max(np.abs(np.abs(z) / radius[:, None] - np.c_[np.cos(angle), np.sin(angle)])) < 4e-7


@pytest.mark.parametrize(
    "change", [{"seed": 2}, {"purpose": "other"}, {"replicate": 1}, {"level": 1}, {"shift": 1}]
)
def test_neighbouring_keys_are_independent(change):
    """On the first draws, where a weak seeding would show."""
    change, starts = dict(change), range(0, 200_000, at.LANES)
    shift = change.pop("shift", 0)
    a = np.hstack([normals(first=first) for first in starts])
    b = np.hstack([normals(first=first + shift, **change) for first in starts])
    assert stats.kstest(a[0], "norm").pvalue > LEAST_P
    for transform in (np.positive, np.square):
        correlation = np.corrcoef(transform(np.vstack([a, b]))) - np.eye(8)
        assert np.abs(correlation).max() < 4.5 / math.sqrt(a.shape[1])


def test_coordinates_do_not_trade_off():
    firsts = {
        tuple(normals(seed=s, replicate=r, level=k, first=i)[:, 0])
        for s in range(6)
        for r in range(6)
        for k in range(6)
        for i in range(6)
    }
    assert len(firsts) == 6**4
