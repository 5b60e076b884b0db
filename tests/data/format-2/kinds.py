"""The models of the folders beside this file, each with its job and its exact answer."""

import math

import numpy as np
from scipy import stats

import rare_hpc as rh


def fleet():
    m = rh.Model()
    units = m.fleet("unit", 4)
    health, x = units.mode("health", ["up", "down"]), units.state("x")
    units.jump("fails", when=health == "up", rate=1e-5, then={health: "down"})
    units.flow(x, diffusion=1.0)
    m.target(rh.any_over(units, (health == "down") & (m.time >= 1) & (x >= 0)))
    return m


def step(state, rng):
    state[0] += 1.0 if rng.random() < 1 / 3 else -1.0


def simulator():
    return rh.Simulator(
        lambda rng: np.ones(1), step, lambda s: s[0], target=16.0, abandon=lambda s: s[0] <= 0
    )


def network():
    m = rh.Model()
    x = m.state("x")
    m.flow(x, diffusion=1.0)
    m.target(x >= 5)
    return m


def odds():
    m = rh.Model()
    down = [m.state(f"unit {k}") for k in range(6)]
    for x in down:
        m.jump("fails", when=x == 0, rate=0.01, then={x: 1})
    m.target(sum(down) >= 4)
    return m


METHOD = {"particles": 100, "replicates": 4}
# The model, its horizon, its step and its answer.
KINDS = {
    "fleet": (fleet, 1.0, 0.25, 2e-5),
    "simulator": (simulator, 1000, None, 1 / 65535),
    "network": (network, 1.0, 0.02, 2 * stats.norm.sf(5)),
    "odds": (odds, 1.0, None, stats.binom.sf(3, 6, -math.expm1(-0.01))),
}
