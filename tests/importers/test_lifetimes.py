"""Weibull and lognormal events, against lifetimes that are drawn and combined directly."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import SIGMAS
from tests.importers.building import simulated

PATHS, SAMPLE = 20_000, 400_000
WEIBULL, LOGNORMAL = "shape=2.5 scale=0.8", "mu=-0.5 sigma=0.7"


def weibull(rng):
    return 0.8 * rng.weibull(2.5, SAMPLE)


def lognormal(rng):
    return rng.lognormal(-0.5, 0.7, SAMPLE)


def cold_and_hot(rng):
    return np.maximum(weibull(rng) + lognormal(rng), weibull(rng))


def warm(rng):
    first, spare = lognormal(rng), weibull(rng)
    return first + np.maximum(spare - 0.4 * first, 0)


def in_sequence(rng):
    return weibull(rng) + lognormal(rng)


def inspected(rng):
    """The inspection at 0.6 renews both if one has failed, and else leaves their ages."""
    a, b = weibull(rng), lognormal(rng)
    renewed = 0.6 + np.maximum(weibull(rng), lognormal(rng))
    return np.where((np.minimum(a, b) < 0.6) & (np.maximum(a, b) > 0.6), renewed, np.maximum(a, b))


@pytest.mark.parametrize(
    ("text", "lifetime"),
    [
        (
            f"T and G C; G csp A B; A {WEIBULL}; B {LOGNORMAL} dorm=0; C shape=2.5 rate=0.8;",
            cold_and_hot,
        ),
        (f"T wsp A B; A mean=-0.5 stddev=0.7; B {WEIBULL} dorm=0.4;", warm),
        (f"T or B; S seq A B; A {WEIBULL}; B {LOGNORMAL};", in_sequence),
        (f"T and A B; I insp0.6 A B; A {WEIBULL}; B {LOGNORMAL};", inspected),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_lifetimes(text, lifetime, tmp_path):
    result = simulated(tmp_path, f"toplevel T; {text}", PATHS, horizon=1.0)
    failed = lifetime(np.random.default_rng(1)) <= 1
    error = np.hypot(result.std_error, stats.sem(failed))
    assert abs(result.estimate - failed.mean()) < SIGMAS * error < 0.02
