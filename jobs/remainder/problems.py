"""Problems with a route that is easy to overlook, or with no likelihood ratio to speak of.

They are for the jobs beside this file, and have no score or group. analysis/references.py has
their answers.
"""

import math

import numba
import numpy as np

import rare_hpc as rh


def _shared_failure(m: rh.Model, name: str, rate: float) -> rh.Expr:
    part = m.mode(name, ["good", "failed"])
    m.jump(f"{name} fails", when=part == "good", rate=rate, then={part: "failed"})
    return part == "failed"


def common_cause(down: int = 7, shared: float = 5e-11) -> rh.Model:
    """Of 50 repairable units, so many are out at once. A loss of power takes out all."""
    m = rh.Model()
    dark, units = _shared_failure(m, "power", shared), m.fleet("unit", 50)
    health = units.mode("health", ["up", "down"])
    for name, old, new, rate in (("fails", "up", "down", 2e-3), ("repaired", "down", "up", 1.0)):
        units.jump(name, when=health == old, rate=rate, then={health: new})
    m.target(rh.sum_over(units, (health == "down") | dark) >= down)
    return m


def three_loads(shared: float = 1e-8) -> rh.Model:
    """Three of 20 normal loads exceed 3.5, or the supply of all fails."""
    m = rh.Model()
    lost, agents = _shared_failure(m, "supply", shared), m.fleet("agent", 20)
    m.target(rh.sum_over(agents, lost | (agents.state("load", rh.normal()) >= 3.5)) >= 3)
    return m


def triple_near() -> rh.Model:
    """One of 12 radios has two others within 1e-5 of its frequency, or their clock fails."""
    m = rh.Model()
    lost, radios = _shared_failure(m, "clock", 1e-7), m.fleet("radio", 12)
    frequency, (own, other) = radios.state("f", rh.uniform(0.0, 1.0)), radios.pairs()
    neighbours = rh.sum_over(other, rh.abs(own(frequency) - other(frequency)) <= 1e-5)
    m.target(lost | rh.any_over(radios, neighbours >= 2))
    return m


def triple_near_unrolled() -> rh.Model:
    return triple_near().unrolled()


@numba.njit
def _start(rng):
    return np.zeros(2)


@numba.njit
def _step(state, rng):
    if rng.random() < 2e-9:
        state[1] = 1.0
    grows = rng.random() < 0.3 + 0.4 * state[1]
    state[0] = max(state[0] + (1.0 if grows else -1.0), 0.0)


@numba.njit
def _backlog(state):
    return state[0]


def hidden_regime() -> rh.Simulator:
    """A backlog reaches 22: by bad luck, or after a rare change that makes it grow."""
    return rh.Simulator(_start, _step, _backlog, target=22.0)


def vertical_overlap(
    separation: float = 1000.0, core: float = 30.0, tail: float = 90.0, share: float = 1e-4
) -> rh.Model:
    """Aircraft of 55 ft overlap. Height errors are mixtures of Laplace laws, by inversion."""
    m = rh.Model()

    def error(name: str) -> rh.Expr:
        u = rh.uniform(-0.5, 0.5)
        scale = rh.where(rh.uniform(0.0, 1.0) < share, tail, core)
        return m.state(name, -scale * rh.sign(u) * rh.log(1 - 2 * rh.abs(u)))

    m.target(rh.abs(separation + error("upper") - error("lower")) <= 55.0)
    return m


def two_given() -> rh.Model:
    """Of 20 ships, the two tankers lose their radar and come within 0.1 of each other."""
    m = rh.Model()
    ships, number = m.fleet("ship", 20), np.arange(20.0)
    is_tanker = ships.parameter("tanker", (number == 6) | (number == 9)) > 0
    x, radar = (
        ships.state("x", ships.parameter("start", number)),
        ships.mode("radar", ["on", "off"]),
    )
    ships.flow(x, diffusion=1.0)
    ships.jump("fails", when=radar == "on", rate=2e-3, then={radar: "off"})
    (a, b), blind = ships.pairs(), is_tanker & (radar == "off")
    m.target(rh.any_over((a, b), a(blind) & b(blind) & (rh.abs(a(x) - b(x)) <= 0.1)))
    return m


def fleet_mean() -> rh.Model:
    """The mean of 50 coupled Ornstein-Uhlenbeck processes reaches 0.6."""
    m = rh.Model()
    agents = m.fleet("agent", 50)
    mean = rh.sum_over(agents, x := agents.state("x")) / 50
    agents.flow(x, drift=0.5 * (mean - x) - x, diffusion=1.0)
    m.target(mean >= 0.6)
    return m


def t_copula() -> rh.Model:
    """45 of 100 obligors default, in the portfolio of Bassamboo, Juneja and Zeevi (2008)."""
    m, loading = rh.Model(), 0.25
    market, chi = m.state("z", rh.normal()), m.state("chi", rh.gamma(8.0, 2.0))
    limit, own = 5 * rh.sqrt(chi / 16), math.sqrt(1 - loading**2)
    shocks = (m.state(f"e{k}", rh.normal(0.0, 3.0)) for k in range(100))
    m.target(sum(loading * market + own * x > limit for x in shocks) >= 45)
    return m


def long_walk() -> rh.Model:
    """A uniform draw is added each unit of time, and the sum reaches 95."""
    m = rh.Model()
    total = m.state("x")
    m.jump("adds", after=1.0, then={total: total + rh.uniform(0.0, 1.0)})
    m.target(total >= 95)
    return m


def _brownian(m: rh.Model, name: str = "x", size: rh.Expr | float = 1.0) -> rh.Expr:
    m.flow(x := m.state(name), diffusion=size)
    return x


def tube() -> rh.Model:
    """A Brownian motion stays between -1 and 1 for a time of 16."""
    m = rh.Model()
    m.abandon(rh.abs(_brownian(m)) >= 1)
    m.target(m.time >= 16)
    return m


def a_then_b() -> rh.Model:
    """A Brownian motion rises to 2, and later falls to -2."""
    m = rh.Model()
    armed, x = m.mode("armed", ["no", "yes"]), _brownian(m)
    m.jump("arms", when=(armed == "no") & (x >= 2), then={armed: "yes"})
    m.target((armed == "yes") & (x <= -2))
    return m


def small_ball() -> rh.Model:
    """At time 1, a Brownian motion in four dimensions is within 0.03 of the point of ones."""
    m = rh.Model()
    m.target((m.time >= 1) & (rh.norm(*(_brownian(m, f"x{k}") - 1 for k in range(4))) <= 0.03))
    return m


def noise_burst() -> rh.Model:
    """All the noise comes in a peak of width 0.4. The barrier is at 3 standard deviations."""
    m = rh.Model()
    size = rh.interp(m.time, [0, 41.3, 41.5, 41.7, 100], [0, 0, 3, 0, 0])
    m.target(_brownian(m, size=size) >= 3 * math.sqrt(1.2))
    return m


def noise_window() -> rh.Model:
    """The noise is on for 0.4 of the time. The barrier is at 5 standard deviations."""
    m = rh.Model()
    size = rh.where((m.time >= 41.3) & (m.time < 41.7), 1.0, 0.0)
    m.target(_brownian(m, size=size) >= 5 * math.sqrt(0.4))
    return m
