"""The free-flight model: against quadrature, against Monte Carlo, and at realistic rates."""

import math
from typing import Any

import numpy as np
from scipy import linalg, stats

import rare_hpc as rh
from analysis.common import comm, number, show, variance_times_seconds, with_interval
from rare_hpc.models.free_flight import Settings, free_flight

UNRESOLVED = {"resolution": False, "planned_miss": 5500.0}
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
    flow, noise = (
        np.array([[-pull, 1], [0, -1 / s.wind_time]]),
        np.diag([0, 2 * wind**2 / s.wind_time]),
    )
    blocks = linalg.expm(np.block([[-flow, noise], [np.zeros((2, 2)), flow.T]]) * time)
    return math.sqrt(2 * (blocks[2:, 2:].T @ blocks[:2, 2:])[0, 0])  # Van Loan's formula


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


def _realistic(label: str, aircraft: int, methods: dict[str, Any], **settings: Any) -> list[Any]:
    rows = []
    for seed, (name, method) in enumerate(methods.items(), start=1):
        result = estimate(aircraft, method, seed, **settings)
        merit = f"{variance_times_seconds(result):.2g}" if result.estimate else "-"
        warned = ", with warnings" * bool(result.warnings)
        ancestors = round(result.effective_ancestors)
        rows.append(
            [label, name, with_interval(result) + warned, ancestors, round(result.seconds), merit]
        )
    return rows


def main() -> None:
    result = estimate(2, {"precision": 0.02}, **UNRESOLVED)
    exact = head_on_by_quadrature(Settings(**UNRESOLVED))  # type: ignore[arg-type]
    show("Resolution off", ["quadrature", "ours"], [[number(exact, 4), with_interval(result, 4)]])

    rows = []
    for aircraft, paths, particles in ((2, 8000, 500), (8, 500, 100)):
        plain = estimate(aircraft, {"name": "mc", "particles": paths}, **RAISED)
        size = {"particles": particles, "replicates": 60}
        others = [estimate(aircraft, method | size, **RAISED) for method in RAISED_METHODS.values()]
        rows.append([aircraft, plain.levels[-1].survivors, *map(with_interval, [plain, *others])])
    show("Raised failure rates", ["aircraft", "MC hits", "MC", *RAISED_METHODS], rows)

    header = ["encounter", "method", "estimate", "ancestors", "seconds", "variance times seconds"]
    methods = {"auto": {"precision": 0.2}, "rms-mode": {"splitting": "rms-mode", "precision": 0.2}}
    fas = {"splitting": "fas", "pilot_particles": 5000, "particles": 20_000, "replicates": 10}
    show("Realistic rates", header, _realistic("head-on", 2, methods | {"IPS-FAS": fas}))
    show("Realistic rates", header, _realistic("crossing", 2, methods, angle=90.0))
    show("Realistic rates", header, _realistic("eight", 8, methods))


if __name__ == "__main__":
    main()
