"""Models whose risk is known at any value of their parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

import rare_hpc as rh
from analysis.references import gbm_exact
from jobs.remainder.problems import vertical_overlap
from rare_hpc.models.gbm import gbm


def overlap_exact(separation=1000.0, core=30.0, tail=90.0, share=1e-4):
    """The difference of two Laplace draws has a tail in closed form."""

    def beyond(x, a, b):
        if a is b:
            return np.exp(-x / a) * (2 + x / a) / 4
        return (a * a * np.exp(-x / a) - b * b * np.exp(-x / b)) / (2 * (a * a - b * b))

    laws = (1 - share, core), (share, tail)
    return sum(
        p * q * (beyond(separation - 55, a, b) - beyond(separation + 55, a, b))
        for p, a in laws
        for q, b in laws
    )


def two_routes(strength: float = 5.0, fault: float = 1e-10) -> rh.Model:
    """A load exceeds the strength, or a fault occurs. Either route can be all of the risk."""
    m = rh.Model()
    load, unit = m.state("load", rh.normal()), m.mode("unit", ["up", "down"])
    m.jump("fault", when=unit == "up", rate=fault, then={unit: "down"})
    m.target((load >= strength) | (unit == "down"))
    return m


def two_routes_exact(strength=5.0, fault=1e-10):
    return stats.norm.sf(strength) - np.expm1(-fault) * stats.norm.cdf(strength)


def pumps(failure: float = 1e-3, needed: int = 3, hours: float = 1.0) -> rh.Model:
    """So many of a fleet of eight pumps fail, without repair."""
    m = rh.Model()
    fleet = m.fleet("pump", 8)
    state = fleet.mode("state", ["up", "down"])
    fleet.jump("fails", when=state == "up", rate=failure, then={state: "down"})
    m.target(rh.sum_over(fleet, rh.where(state == "down", 1.0, 0.0)) >= needed)
    m.exposure(hours, "hour")
    return m


def pumps_exact(failure=1e-3, needed=3, hours=1.0):
    return stats.binom.sf(needed - 1, 8, -np.expm1(-failure))


@dataclass(frozen=True)
class Case:
    function: Callable[..., Any]
    exact: Callable[..., Any]
    dt: float | None = None

    def slope(self, name: str, value: float) -> float:
        up, down = (self.exact(**{name: value * math.exp(h)}) for h in (1e-5, -1e-5))
        return math.log(up / down) / 2e-5

    def root(self, name: str, between: tuple[float, float], limit: float) -> float:
        return optimize.brentq(
            lambda x: math.log(self.exact(**{name: x}) / limit), *between, xtol=1e-15
        )

    def risks(self, laws: Mapping[str, Any]) -> np.ndarray:
        """At evenly spread draws from SciPy's laws."""
        uniforms = stats.qmc.Sobol(len(laws), seed=1).random_base2(18).T
        return self.exact(**{name: x.ppf(u) for (name, x), u in zip(laws.items(), uniforms)})


OVERLAP, TWO_ROUTES = Case(vertical_overlap, overlap_exact), Case(two_routes, two_routes_exact)
PUMPS, GBM = Case(pumps, pumps_exact), Case(gbm, np.vectorize(gbm_exact), 0.01)
