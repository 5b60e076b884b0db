"""Small models with known answers, for the jobs beside this file."""

import math

import rare_hpc as rh


def ornstein_uhlenbeck(level: float = 7.0) -> rh.Model:
    m = rh.Model()
    x = m.state("x", initial=0.0)
    m.flow(x, drift=-x, diffusion=math.sqrt(2))
    m.target(x >= level)
    return m


def jump_diffusion(level: float = 8.0) -> rh.Model:
    m = rh.Model()
    x = m.state("x", initial=0.0)
    m.flow(x, drift=-0.5, diffusion=0.5)
    up, down = {x: x + rh.exponential(1 / 3)}, {x: x - rh.exponential(1 / 2)}
    m.jump("shock", rate=1.0, then=[(0.4, up), (0.6, down)])
    m.target(x >= level)
    return m


def shared_noise(level: float = 7.0) -> rh.Model:
    m = rh.Model()
    regime = m.mode("regime", [1, 2, 3])
    x = m.state("x", initial=0.0)
    m.flow(x, drift=rh.where(regime == 1, 1.0, rh.where(regime == 2, 4.0, 3.0)), diffusion=1.0)
    rates = {(1, 2): 0.01, (1, 3): 0.001, (2, 1): 0.5, (2, 3): 0.1, (3, 1): 0.5, (3, 2): 0.1}
    for (old, new), rate in rates.items():
        m.jump(f"{old}>{new}", when=regime == old, rate=rate, then={regime: new})
    m.target(x >= level)
    return m


def single_queue(load: float = 0.5, level: int = 30) -> rh.Model:
    """M/M/1. It holds `level` customers or more for a share load**level of the time."""
    m = rh.Model()
    length = m.state("length", initial=0)
    m.jump("arrival", rate=load, then={length: length + 1})
    m.jump("service", when=length > 0, rate=1.0, then={length: length - 1})
    m.target(length >= level)
    return m
