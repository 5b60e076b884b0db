"""Elementary functions without calls or branches, so that LLVM vectorises loops over them.

Each reduces its argument and sums a Taylor series whose remainder is below one rounding error.
"""

import math

from numba import uint64

from rare_hpc.kernel.compiled.intrinsics import (
    copysign,
    fabs,
    floor,
    fma,
    from_bits,
    inlined,
    polynomial,
    to_bits,
    where,
)

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2, _LN2_REST = math.log(2), 2.3190468138462996e-17
_HALF_PI, _HALF_PI_REST = math.pi / 2, 6.123233995736766e-17
_MANTISSA, _ONE_BITS, _ROOT_HALF_BITS = 2**52 - 1, 0x3FF << 52, 0x3FE6A09E667F3BCD

_expm1_over_x = polynomial([1 / math.factorial(k + 1) for k in range(13)])
_atanh_tail = polynomial([2 / (2 * k + 1) for k in range(1, 11)])
_atan_over_x = polynomial([(-1) ** k / (2 * k + 1) for k in range(20)])
_sin_over_x = polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(8)])
_cos_of_square = polynomial([(-1) ** k / math.factorial(2 * k) for k in range(9)])
_erf_over_x = polynomial(
    [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(12)]
)
# Interpolates (z + 4) exp(z^2 / 2) P(Z > z) at the Chebyshev points of t = (z - 4) / (z + 4).
_scaled_tail = polynomial([
    0.7552851304157504, -0.6078966419718811, 0.3871374007424928, -0.18652185796069495,
    0.06039657487951071, -0.007540188941470282, -0.0034796921889222523, 0.0016308181893227448,
    0.00013334289700753818, -0.00023109341448002702, -1.9017398302540339e-06,
    3.5139645288703104e-05, 6.979627112323302e-07, -5.910091440554133e-06, -5.951332069493058e-07,
    1.0097172181131295e-06, 2.3050784277683832e-07, -1.4802262033227022e-07,
    -5.444873469085406e-08, 1.3051477219068438e-08, 6.30609246696847e-09,
])  # fmt: skip


@inlined
def _two_to(n: float) -> float:
    return from_bits((to_bits(n + _ROUNDER) + uint64(1023)) << uint64(52))


@inlined
def exp(x: float) -> float:
    x = where(x > 710.0, 710.0, where(x < -746.0, -746.0, x))
    n = fma(x, 1 / _LN2, _ROUNDER) - _ROUNDER
    r = fma(n, -_LN2_REST, fma(n, -_LN2, x))
    half = floor(0.5 * n)  # two factors reach overflow and the subnormal numbers
    return fma(_expm1_over_x(r), r, 1.0) * _two_to(half) * _two_to(n - half)


@inlined
def split_for_log(x: float) -> tuple[float, float]:
    """n and s with log x = n log 2 + 2 atanh s, for a finite, positive, normal number."""
    bits = to_bits(x) + uint64(_ONE_BITS - _ROOT_HALF_BITS)
    n = from_bits((bits >> uint64(52)) | to_bits(2.0**52)) - (2.0**52 + 1023)
    m = from_bits((bits & uint64(_MANTISSA)) + uint64(_ROOT_HALF_BITS))
    return n, (m - 1.0) / (m + 1.0)


@inlined
def log(x: float) -> float:
    tiny = x < 2.0**-1000
    n, s = split_for_log(where(tiny, x * 2.0**100, x))
    y = fma(n - where(tiny, 100.0, 0.0), _LN2, s * fma(s * s, _atanh_tail(s * s), 2.0))
    return where(x > 0.0, where(x < math.inf, y, x), where(x == 0.0, -math.inf, math.nan))


@inlined
def log_tail(z: float) -> float:
    """log P(Z > z) for a standard normal Z, to about 14 digits in both tails."""
    reach = 1.0 / (fabs(z) + 4.0)
    beyond = log(_scaled_tail(fma(-8.0, reach, 1.0)) * reach) - 0.5 * z * z
    other = exp(beyond)
    s = other / (other - 2.0)  # log(1 - other) is 2 atanh s, whose series keeps its digits
    near = where(other < 0.25, s * fma(s * s, _atanh_tail(s * s), 2.0), log(1.0 - other))
    return where(z < 0.0, near, beyond)


@inlined
def erf(x: float) -> float:
    far = copysign(1.0 - 2.0 * exp(log_tail(math.sqrt(2) * fabs(x))), x)
    return where(fabs(x) < 0.5, x * _erf_over_x(x * x), far)


@inlined
def power(x: float, y: float) -> float:
    size = where((y == 0.0) | (fabs(x) == 1.0), 1.0, exp(y * log(fabs(x))))
    signed = where(floor(y) == y, where(floor(0.5 * y) == 0.5 * y, size, -size), math.nan)
    return where(x < 0.0, signed, size)


@inlined
def _sine(x: float, quarter_turns: int) -> float:
    shifted = fma(x, 1 / _HALF_PI, _ROUNDER)
    n = shifted - _ROUNDER
    r = fma(n, -_HALF_PI_REST, fma(n, -_HALF_PI, x))
    quadrant = to_bits(shifted) + uint64(quarter_turns)
    y = where((quadrant & uint64(1)) == uint64(0), r * _sin_over_x(r * r), _cos_of_square(r * r))
    y = from_bits(to_bits(y) ^ ((quadrant & uint64(2)) << uint64(62)))
    return where(fabs(x) < 2.0**50, y, math.nan)


@inlined
def sin(x: float) -> float:
    return _sine(x, 0)


@inlined
def cos(x: float) -> float:
    return _sine(x, 1)


@inlined
def tanh(x: float) -> float:
    r = -2.0 * fabs(x)
    e = where(r > -0.34, r * _expm1_over_x(r), exp(r) - 1.0)
    return copysign(e / (e + 2.0), x)


@inlined
def atan2(y: float, x: float) -> float:
    steep = fabs(y) > fabs(x)
    small, large = where(steep, fabs(x), fabs(y)), where(steep, fabs(y), fabs(x))
    wide = small > (math.sqrt(2) - 1) * large
    t = where(wide, small - large, small) / where(wide, small + large, large)
    angle = where(large + small == 0.0, 0.0, t * _atan_over_x(t * t))
    angle += where(wide, math.pi / 4, 0.0)
    angle = where(steep, _HALF_PI - angle, angle)
    return copysign(where(x < 0.0, math.pi - angle, angle), y)
