"""The free-flight model: against quadrature, against Monte Carlo, and at realistic rates."""

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

import rare_hpc as rh
from analysis.common import comm, number, show, variance_times_seconds, with_interval
from rare_hpc.models.free_flight import Settings, free_flight

UNRESOLVED = {"resolution": False, "planned_miss": 5300.0}
# The likeliest way to close that gap: cross winds that blow until just before the passage.
_PUSH = "0.3 * maximum(1 - exp((time - 300) / 60), 0)"
CROSS_WINDS = {"name": "is", "drift": {"ac1 wind y": _PUSH, "ac2 wind y": f"-{_PUSH}"}}
RAISED = {"failure_scale": 100.0, "planned_miss": 1000.0}
RAISED_METHODS: dict[str, dict[str, Any]] = {
    "IPS-FAS": {"splitting": "fas"},
    "rms-mode": {"splitting": "rms-mode"},
    "importance switching": {"splitting": "rms-mode", "switching": 1e-4},
}


def estimate(aircraft: int, method: dict[str, Any], seed: int = 1, **settings: Any) -> rh.Result:
    return rh.estimate(free_flight(aircraft, **settings), 360, 1.0, method, seed, comm=comm())


def _difference_sd(time: float, pull: float, wind: float, s: Settings) -> float:
    """Of two aircraft's errors e, with de = (w - pull e) dt for a Gauss-Markov wind w."""

    def response(lag: float) -> float:
        return (math.exp(-lag / s.wind_time) - math.exp(-pull * lag)) / (pull - 1 / s.wind_time)

    integral = integrate.quad(lambda lag: response(lag) ** 2, 0, time)[0]
    return math.sqrt(2 * (2 * wind**2 / s.wind_time) * integral)


def head_on_by_quadrature(s: Settings) -> float:
    """Without resolution the gaps are independent Gaussians at the moment of passing. This leaves
    out what they move during the 0.2 s of the passage, about 0.5% of the answer."""
    jitter = _difference_sd(s.lead_time, 0, s.local_wind, s) / (2 * s.speed)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    total = 0.0
    for time, weight in zip(s.lead_time + jitter * nodes, weights / weights.sum()):
        across = stats.norm(s.planned_miss, _difference_sd(time, 0, s.local_wind, s))
        up = stats.norm(0, _difference_sd(time, 1 / s.altitude_time, s.vertical_wind, s))
        inside = across.cdf(s.horizontal) - across.cdf(-s.horizontal)
        total += weight * inside * (2 * up.cdf(s.vertical) - 1)
    return total


def _realistic(label: str, aircraft: int, plain_particles: int, **settings: Any) -> None:
    """Plain FAS gets a fixed budget, and the levels of rms-mode's pilot: its own pilot stalls."""
    rms_mode = estimate(aircraft, {"splitting": "rms-mode", "precision": 0.2}, 1, **settings)
    fas = {"splitting": "fas", "levels": rms_mode.method["levels"]}
    methods = {
        "FAS, outages made common": fas | {"branches": {"initial communication/2": 1e4}},
        "`auto`": {},
    }
    results = {"rms-mode": rms_mode}
    for seed, (name, method) in enumerate(methods.items(), start=2):
        results[name] = estimate(aircraft, method | {"precision": 0.2}, seed, **settings)
    if plain_particles:
        budget = {"particles": plain_particles, "replicates": 10}
        results["plain FAS"] = estimate(aircraft, fas | budget, 4, **settings)
    rows = []
    for name, result in results.items():
        merit = f"{variance_times_seconds(result):.2g}" if result.estimate else "-"
        answer, ancestors = with_interval(result), round(result.effective_ancestors)
        rows.append([label, name, answer, ancestors, round(result.seconds), merit])
    header = ["encounter", "method", "estimate", "ancestors", "seconds", "variance times seconds"]
    show("Realistic rates", header, rows)


def main() -> None:
    methods = {"drift by hand": CROSS_WINDS | {"precision": 0.01}, "`auto`": {}}
    found = [with_interval(estimate(2, method, **UNRESOLVED), 4) for method in methods.values()]
    exact = head_on_by_quadrature(Settings(**UNRESOLVED))  # type: ignore[arg-type]
    show("Resolution off", ["quadrature", *methods], [[number(exact, 4), *found]])

    rows = []
    for aircraft, paths, particles in ((2, 8000, 500), (8, 500, 100)):
        plain = estimate(aircraft, {"name": "mc", "particles": paths}, **RAISED)
        size = {"particles": particles, "replicates": 60}
        others = [estimate(aircraft, method | size, **RAISED) for method in RAISED_METHODS.values()]
        rows.append([aircraft, plain.levels[-1].survivors, *map(with_interval, [plain, *others])])
    show("Raised failure rates", ["aircraft", "MC hits", "MC", *RAISED_METHODS], rows)

    _realistic("head-on", 2, 30_000)
    _realistic("crossing", 2, 0, angle=90.0)
    _realistic("eight", 8, 3000)


if __name__ == "__main__":
    main()
