"""The models of the folders beside this file, each with its job and its exact answer."""

import math

from scipy import stats

import rare_hpc as rh


def subset():
    m = rh.Model()
    power = m.mode("power", ["on", "off"])
    m.jump("fails", when=power == "on", rate=1e-5, then={power: "off"})
    units = m.fleet("unit", 3)
    m.target((power == "off") | (rh.sum_over(units, units.state("load", rh.normal())) >= 7))
    return m


def mixture():
    m = rh.Model()
    power = m.mode("power", ["on", "off"])
    m.jump("fails", when=power == "on", rate=1e-8, then={power: "off"})
    m.target((power == "off") | (m.state("load", -rh.log(rh.uniform())) >= 18))
    return m


def counts():
    m = rh.Model()
    units = m.fleet("unit", 6)
    health = units.mode("health", ["up", "down"])
    units.jump("fails", when=health == "up", rate=1e-3, then={health: "down"})
    m.target(rh.sum_over(units, health == "down") >= 3)
    return m


def strata():
    """Lines on the delays, under a shared failure or one of each agent of a pair."""
    m = rh.Model()
    signals = m.mode("signals", ["lit", "dark"], {"lit": 1 - 1e-6, "dark": 1e-6})
    trains = m.fleet("train", 3)
    arrives = trains.state("arrives", rh.normal())
    brake = trains.mode("brake", ["good", "worn"], {"good": 0.999, "worn": 0.001})
    a, b = trains.pairs()
    unguarded = (signals == "dark") | (a(brake == "worn") & b(brake == "worn"))
    gap = abs(a(arrives) - b(arrives))
    m.milestone("near", rh.any_over((a, b), unguarded & (gap <= 1e-2)))
    m.target(rh.any_over((a, b), unguarded & (gap <= 1e-3)))
    return m


def diagram():
    m = rh.Model()
    pump, valve = (
        m.mode("pump", ["up", "down"]),
        m.mode("valve", ["up", "down"], {"up": 0.999, "down": 0.001}),
    )
    m.jump("fails", when=pump == "up", rate=1e-5, then={pump: "down"})
    m.target((pump == "down") & (valve == "down"))
    return m


def function():
    return rh.Function(lambda rng: rng.exponential(2.0) + rng.exponential(2.0), target=30)


METHOD = {"particles": 20, "replicates": 3}
OWN = {"subset": {"name": "subset"}, "strata": {"name": "strata"}}
KINDS = {
    "subset": (subset, 1.0, None, 1e-5 + stats.norm.sf(7 / math.sqrt(3))),
    "mixture": (mixture, 1.0, None, 1e-8 + math.exp(-18)),
    "counts": (counts, 1.0, None, stats.binom.sf(2, 6, -math.expm1(-1e-3))),
    "strata": (strata, 1.0, None, 2e-6 * 3 * 2e-3 / math.sqrt(4 * math.pi)),
    "diagram": (diagram, 1.0, None, -1e-3 * math.expm1(-1e-5)),
    "function": (function, 1.0, None, 16 * math.exp(-15)),
}
