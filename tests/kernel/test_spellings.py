"""Random small models, each written in two equivalent ways, must give one answer."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import rare_hpc as rh
from tests.helpers import assert_same, monte_carlo

MONOTONE = [
    lambda x: x**3,
    lambda x: rh.maximum(x, 0),
    lambda x: rh.tanh(40 * x),
    lambda x: rh.exp(9 * x) - 1,
    lambda x: rh.ceil(x),
]


@dataclass(frozen=True)
class Spelling:
    own_clock: bool = False
    drawn: bool = False
    disguised: bool = False
    dt: float = 0.05


def random_model(seed, spelling):
    """A pump wears out, is found at a periodic inspection and mended after a fixed time. While it
    is down a level rises, and in a short window of each period the level gets a push."""
    rng, m = np.random.default_rng(seed), rh.Model()
    shape, scale = rng.choice([0.4, 0.7, 1.5, 3.0]), rng.uniform(0.8, 2)
    period, mending, width = (
        rng.choice([0.1, 0.3, 0.6]),
        rng.choice([0.1, 0.3]),
        rng.uniform(0.002, 0.02),
    )
    opens, disguise = rng.uniform(0, 0.07), MONOTONE[rng.integers(len(MONOTONE))]
    rise, noise, pull = rng.uniform(1, 3), rng.choice([0.3, 0.6]), rng.uniform(0, 0.5)

    pump, level = m.mode("pump", ["up", "down", "mending"]), m.state("level")
    since, visits, now = m.state("since"), m.state("visits"), m.time
    if spelling.own_clock:
        m.flow(now := m.state("clock"), drift=1.0)
    push = rh.where(
        (now % period > opens) & (now % period < opens + width), 0.3 * period / width, 0
    )
    m.flow(level, drift=rise * (pump != "up") + push - pull * level, diffusion=noise)
    if spelling.drawn:
        m.jump("fails", when=pump == "up", after=rh.weibull(shape, scale), then={pump: "down"})
        m.jump("mended", when=pump == "mending", after=mending, then={pump: "up"})
    else:
        hazard = shape / scale * ((now - since) / scale) ** (shape - 1)
        m.jump("fails", when=pump == "up", rate=hazard, then={pump: "down"})
        mended = (pump == "mending") & (now - since >= mending)
        m.jump("mended", when=mended, then={pump: "up", since: now})
    found = {pump: rh.where(pump == "down", "mending", pump), visits: visits + 1}
    found[since] = rh.where(pump == "down", now, since)
    m.jump("inspected", when=now >= (visits + 1) * period, then=found)
    m.target(disguise(level - 1.2) > 0 if spelling.disguised else level > 1.2)
    return m


@pytest.mark.parametrize("seed", range(4))
def test_every_spelling_gives_one_answer(seed):
    def estimate(spelling, stream):
        return monte_carlo(random_model(seed, spelling), 1.8, spelling.dt, 15_000, stream)

    first = estimate(Spelling(), 0)
    changes = [{"own_clock": True}, {"drawn": True}, {"disguised": True}, {"dt": math.pi / 25}]
    for stream, change in enumerate(changes, start=1):
        assert_same(first, estimate(replace(Spelling(), **change), stream), 0.04)
