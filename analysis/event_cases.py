"""Small models in which an event is easy to miss or to misplace, with their exact answers.

Each is made twice: rare, for `auto`, and common, for Monte Carlo. `python -m analysis.event_cases`
prints both estimates of each.
"""

import copy
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import rare_hpc as rh
from analysis.references import normal_tail


class Case(NamedTuple):
    model: rh.Model
    horizon: float
    dt: float | None
    exact: float


CASES: dict[str, Callable[[bool], Case]] = {}


def case(function: Callable[[bool], Case]) -> Callable[[bool], Case]:
    CASES[function.__name__] = function
    return function


def unit(rate: Callable[[rh.Expr], rh.Expr]) -> rh.Model:
    """One part that fails at a rate that depends on the time."""
    m = rh.Model()
    s = m.mode("s", ["up", "lost"])
    m.jump("fails", when=s == "up", rate=rate(m.time), then={s: "lost"})
    m.target(s == "lost")
    return m


def failing(
    rate: Callable[[rh.Expr], rh.Expr], hazard: float, rare: bool, horizon: float, dt: float | None
) -> Case:
    """`hazard` is the integral of `rate` up to the horizon."""
    scale = 1.0 if rare else 1 / hazard
    return Case(unit(lambda t: scale * rate(t)), horizon, dt, -math.expm1(-scale * hazard))


def walk(unsafe: Callable[[rh.Expr, rh.Expr], rh.Expr]) -> rh.Model:
    """Brownian motion, and a state that is a clock."""
    m = rh.Model()
    x, clock = m.state("x"), m.state("clock")
    m.flow(x, diffusion=1.0)
    m.flow(clock, drift=1.0)
    m.target(unsafe(x, clock))
    m.score(x)
    return m


@case
def short_window(rare: bool) -> Case:
    """A year in hours, with one risky operation of two hours."""
    return failing(
        lambda t: 1e-10 + rh.where((t >= 100) & (t < 102), 1e-4, 0.0), 2.00876e-4, rare, 8760, None
    )


@case
def day_shift(rare: bool) -> Case:
    return failing(
        lambda t: rh.where((t % 24 >= 8) & (t % 24 < 16), 1e-8, 1e-10), 1.632e-4, rare, 48000, None
    )


@case
def daily_cycle(rare: bool) -> Case:
    return failing(
        lambda t: 1e-9 * (1.1 - rh.cos(2 * math.pi * t / 24)), 2.64e-5, rare, 24000, None
    )


@case
def infant(rare: bool) -> Case:
    """A Weibull hazard of shape 0.5, infinite at age 0."""
    return failing(lambda t: 0.5e-6 / rh.sqrt(t), 1e-6, rare, 1, 0.01)


@case
def infant_with_offset(rare: bool) -> Case:
    return failing(lambda t: 0.5e-6 / rh.sqrt(t + 1e-12), 1e-6, rare, 1, 0.01)


@case
def copied(rare: bool) -> Case:
    return copy.deepcopy(failing(lambda t: 1e-6 * (1 + t), 6e-5, rare, 10, 1.0))


@case
def pulse(rare: bool) -> Case:
    m, level = rh.Model(), 4 if rare else 1
    x = m.state("x", rh.normal())
    m.flow(x, drift=rh.where((m.time >= 1.01) & (m.time <= 1.03), 100.0, 0.0))
    m.target(x >= level + 2)
    return Case(m, 3, 0.1, normal_tail(level))


@case
def clipped(rare: bool) -> Case:
    level = 4 if rare else 1
    return Case(walk(lambda x, _: rh.maximum(x - level, 0) > 0), 1, 0.1, 2 * normal_tail(level))


@case
def cubed(rare: bool) -> Case:
    level = 4 if rare else 1
    return Case(walk(lambda x, _: (x - level) ** 3 >= 0), 1, 0.02, 2 * normal_tail(level))


@case
def own_clock(rare: bool) -> Case:
    level = 4 if rare else 1
    return Case(walk(lambda x, clock: (clock >= 1) & (x >= level)), 1, 0.1, normal_tail(level))


@case
def last_demand(rare: bool) -> Case:
    """Demands at times 1, 2 and 3. The last falls on the horizon, and counts."""
    m, p = rh.Model(), 1e-6 if rare else 0.2
    s, clock = m.mode("s", ["up", "lost"]), m.state("clock")
    m.flow(clock, drift=1.0)
    m.jump("demand", when=clock >= 1, then=[(1 - p, {clock: 0}), (p, {s: "lost", clock: 0})])
    m.target(s == "lost")
    return Case(m, 3, 0.1, 1 - (1 - p) ** 3)


@case
def daily_demand(rare: bool) -> Case:
    m, p = rh.Model(), 1e-6 if rare else 0.02
    s, armed, hour = m.mode("s", ["up", "lost"]), m.state("armed"), m.time % 24
    m.jump("arm", when=(armed == 0) & (hour > 12), then={armed: 1})
    m.jump("demand", when=(armed == 1) & (hour < 0.1), then=[(1 - p, {armed: 0}), (p, {s: "lost"})])
    m.target(s == "lost")
    return Case(m, 730, 0.9, 1 - (1 - p) ** 30)


@case
def tie(rare: bool) -> Case:
    """A repair of two half hours ties with a battery of one hour, and is declared first."""
    m, p = rh.Model(), 1e-6 if rare else 0.3
    s = m.mode("s", ["up", "finding", "mending", "fixed", "lost"])
    due, empty, t = m.state("due"), m.state("empty"), m.time
    m.jump("fault", when=s == "up", rate=0.1, then={s: "finding", due: t + 0.5, empty: t + 1})
    m.jump("found", when=(s == "finding") & (t >= due), then={s: "mending", due: t + 0.5})
    outcomes = [(1 - p, {s: "fixed"}), (p, {s: "lost"})]
    m.jump("mended", when=(s == "mending") & (t >= due), then=outcomes)
    m.jump("battery empty", when=(s == "mending") & (t >= empty), then={s: "lost"})
    m.target(s == "lost")
    return Case(m, 10, 0.1, -math.expm1(-0.9) * p)


@case
def idle_branches(rare: bool) -> Case:
    """A branch probability is 0/0, but only where the jump cannot fire."""
    m, top = rh.Model(), 8 if rare else 2
    n = m.state("n")
    m.jump("arrive", rate=1.0, then={n: n + 1})
    m.jump("leave", when=n > 0, rate=3 * n, then=[(1 / n, {n: 0}), (1 - 1 / n, {n: n - 1})])
    m.target(n >= top)
    rates = np.diag(np.ones(top), 1)
    for k in range(1, top):
        rates[k, 0] += 3
        rates[k, k - 1] += 3 * (k - 1)
    return Case(m, 2, None, linalg.expm(2 * (rates - np.diag(rates.sum(axis=1))))[0, top])


def cox_ingersoll_ross(volatility: float, level: float, dt: float) -> Case:
    """The event is v(1) >= level, a noncentral chi-square tail."""
    m = rh.Model()
    v = m.state("v", 0.04)
    m.flow(v, drift=2 * (0.04 - v), diffusion=volatility * rh.sqrt(v))
    m.target((m.time >= 1) & (v >= level))
    scale = volatility**2 * -math.expm1(-2) / 8
    return Case(
        m, 1, dt, stats.ncx2.sf(level / scale, 0.32 / volatility**2, 0.04 / math.e**2 / scale)
    )


@case
def square_root(rare: bool) -> Case:
    """Feller's condition is only just met, so the state comes near zero."""
    return cox_ingersoll_ross(0.39, 0.3 if rare else 0.06, 0.01)


@case
def stiff(rare: bool) -> Case:
    """A unit Ornstein-Uhlenbeck process whose time constant is shorter than the step."""
    m, level = rh.Model(), 4 if rare else 1
    x = m.state("x")
    m.flow(x, drift=-150 * x, diffusion=math.sqrt(300))
    m.target((m.time >= 1) & (x >= level))
    return Case(m, 1, 0.01, normal_tail(level))


def main(names: list[str]) -> None:
    for name in names or CASES:
        for method in ("auto", {"name": "mc", "particles": 1000, "replicates": 100}):
            model, horizon, dt, exact = CASES[name](method == "auto")
            result = rh.estimate(model, horizon, dt, method, seed=1)
            ratio, error = (result.estimate or 0.0) / exact, (result.std_error or 0.0) / exact
            label = "auto" if method == "auto" else "mc"
            print(
                f"{name:20}{label:5}{exact:9.3g} {ratio:.3f} +- {error:.3f} {result.seconds:.1f} s"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
