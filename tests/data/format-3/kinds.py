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


METHOD = {"particles": 20, "replicates": 3}
OWN = {"subset": {"name": "subset"}}
KINDS = {
    "subset": (subset, 1.0, None, 1e-5 + stats.norm.sf(7 / math.sqrt(3))),
    "mixture": (mixture, 1.0, None, 1e-8 + math.exp(-18)),
    "counts": (counts, 1.0, None, stats.binom.sf(2, 6, -math.expm1(-1e-3))),
}
