import math

import numba
import numpy as np
import pytest
from scipy import special

from rare_hpc.kernel.compiled import gamma, vmath

RNG = np.random.default_rng(1)
SIZE = 100_000
WIDE = np.exp(RNG.uniform(-740, 709, SIZE))
SIGNED = RNG.normal(size=SIZE) * 10 ** RNG.uniform(-8, 2, SIZE)
SPECIAL = np.array([0.0, 1.0, -1.0, 5e-324, 1e308, -1e308, math.inf, -math.inf, math.nan])


def apply(function, *arrays):
    call = function if len(arrays) == 2 else numba.njit(lambda x, _: function(x))

    @numba.njit(error_model="numpy")
    def loop(a, b):
        out = np.empty_like(a)
        for i in range(len(a)):
            out[i] = call(a[i], b[i])
        return out

    return loop(arrays[0], arrays[-1])


@pytest.mark.parametrize(
    ("name", "x", "ulps"),
    [
        ("exp", RNG.uniform(-745, 709.7, SIZE), 2),
        ("log", np.append(WIDE, 1 + SIGNED[abs(SIGNED) < 0.5]), 3),
        ("sin", np.append(SIGNED, 1e4 * SIGNED), 2),
        ("cos", np.append(SIGNED, 1e4 * SIGNED), 2),
        ("tanh", SIGNED, 6),
    ],
)
def test_against_libm(name, x, ulps):
    exact = np.array([getattr(math, name)(value) for value in x])
    edges = SPECIAL[~(np.abs(SPECIAL) == 1e308)] if name in ("sin", "cos") else SPECIAL
    ours = apply(getattr(vmath, name), np.append(x, edges))
    assert np.max(np.abs(ours[: len(x)] - exact) / np.spacing(np.abs(exact))) <= ulps
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours[len(x) :], getattr(np, name)(edges), rtol=1e-15)


def test_atan2():
    y, x = np.append(SIGNED, [0, 0, 1, -1]), np.append(SIGNED[::-1], [0, -1, 0, 0])
    np.testing.assert_allclose(apply(vmath.atan2, y, x), np.arctan2(y, x), rtol=2e-15)


def test_power():
    x = np.append(np.abs(SIGNED), [0, 0, 0, -2, -2, -2, 1])
    y = np.append(RNG.uniform(-4, 4, SIZE), [0, 2.5, -1, 3, 2, 0.5, math.inf])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(apply(vmath.power, x, y), x**y, rtol=1e-13)


def test_log_tail():
    z = np.append(RNG.uniform(-30, 30, SIZE), [0.0, math.inf, -math.inf])
    np.testing.assert_allclose(apply(vmath.log_tail, z), special.log_ndtr(-z), rtol=1e-12)


def test_erf():
    x = np.append(SIGNED, SPECIAL)
    np.testing.assert_allclose(apply(vmath.erf, x), special.erf(x), rtol=1e-13)


def test_both_far_tails_of_the_gamma_law():
    shape, hazard = 10 ** RNG.uniform(-1, 4, 5000), 10 ** RNG.uniform(-25, 2.5, 5000)
    below, above = -np.expm1(-hazard), np.exp(-hazard)
    exact = np.where(
        hazard < 1, special.gammaincinv(shape, below), special.gammainccinv(shape, above)
    )
    np.testing.assert_allclose(apply(gamma.gamma_quantile, shape, hazard), exact, rtol=1e-9)
    np.testing.assert_allclose(apply(gamma.gamma_log_tail, shape, exact), -hazard, rtol=1e-8)
