"""The thesis's tables 2.2, 2.3, 3.3, 3.4, 4.3 and 5.3, and Krystul and Blom's figure."""

import math
import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rare_hpc as rh
from analysis import published
from analysis.common import (
    OUT,
    comm,
    error_per_run,
    leads,
    number,
    show,
    variance_times_seconds,
    with_interval,
)
from analysis.references import CAR_LEVELS, GBM_LEVELS, REFERENCES, SWITCHING, car_exact, gbm_exact
from jobs.models import single_queue
from rare_hpc.models.car import car
from rare_hpc.models.heated_room import heated_room

# About half of the particles pass each, as in Krystul and Blom's paper.
_SWITCHING_LEVELS = [5, 12, 22, 36, 55, 80, 120, 170, 240, 340, 490, 700, 1000, 1400, 1900, 2600]
_PER_MODE = {"splitting": "krystul-mode", "quotas": [500, 300, 200], "levels": _SWITCHING_LEVELS}
SWITCHING_METHODS: dict[str, dict[str, Any]] = {
    "MC": {"name": "mc", "initial": "per-mode"},
    "IPS": {"splitting": "mr", "levels": _SWITCHING_LEVELS},
    "HIPS1": _PER_MODE,
    "HIPS2": _PER_MODE | {"switching": 1 / 30},
}


def gbm_run(rule: str, dt: float, scheme: str = "grid", replicates: int = 1000) -> rh.Result:
    method = {"splitting": rule, "levels": GBM_LEVELS, "replicates": replicates}
    return REFERENCES["gbm"].estimate(method, dt=dt, scheme=scheme, comm=comm())


def car_run(variant: str, scale: float, noise: float = 0, replicates: int = 400) -> rh.Result:
    """`variant` is "mc", a clock or a splitting rule."""
    method: dict[str, Any] = {"levels": CAR_LEVELS[scale], "replicates": replicates}
    if variant == "mc":
        method = {"name": "mc", "replicates": replicates}
    elif variant == "thinning":
        method |= {"clock": variant, "rate_bound": (6 + noise) / scale**2}
    elif variant in ("refreshed", "carried"):
        method["clock"] = variant
    else:
        method["splitting"] = variant
        method |= {"groups": 6} if variant == "krystul-mode" else {}  # the thesis's six modes
    return rh.estimate(car(scale, noise), 30, 0.01, method, seed=1, comm=comm())


def room_runs(volatility: float, replicates: int = 100) -> tuple[rh.Result, rh.Result]:
    """Monte Carlo and the thesis's importance sampling, with 1e4 paths a replicate."""
    size = {"particles": 10_000, "replicates": replicates}
    methods = {"name": "mc"}, {"name": "is", "redundancy": {"a1": 0.915, "a2": 1.197}}
    for method in methods:  # so that no time goes to compiling
        rh.estimate(heated_room(volatility), 100, 0.1, method | {"replicates": 1}, comm=comm())
    plain, tilted = (
        rh.estimate(heated_room(volatility), 100, 0.1, method | size, seed=1, comm=comm())
        for method in methods
    )
    return plain, tilted


def error_per_1e5_paths(result: rh.Result) -> float:
    paths = result.replicates * result.method["particles"]
    return math.sqrt((paths / result.effective_sample_size - 1) / 1e5)


def switching_run(name: str, level: int, replicates: int = 1000) -> rh.Result:
    method = SWITCHING_METHODS[name] | {"replicates": replicates}
    return REFERENCES[f"switching {level}"].estimate(method, comm=comm())


def _pair(pair: tuple[float, float] | None) -> str:
    return f"{number(pair[0])}, {pair[1]:g}%" if pair else "no hit"


def _ours(result: rh.Result, exact: float, level: int = 0) -> str:
    row = result.levels[level - 1]
    error = round(100 * error_per_run(row, result.replicates, exact))
    return _pair((row.cumulative, error) if row.cumulative else None)


def gbm_tables() -> None:
    for name, (dt, rules) in zip(("2.2", "2.3"), published.GBM.items()):
        ours = {rule: gbm_run(rule, dt) for rule in rules}
        rows = []
        for level in rules["fas"]:
            exact = gbm_exact(GBM_LEVELS[level - 1])
            pairs = [(_pair(rules[r][level]), _ours(ours[r], exact, level)) for r in rules]
            rows.append([level, number(exact), *(cell for pair in pairs for cell in pair)])
        header = [f"{rule.upper()} {whose}" for rule in rules for whose in ("published", "ours")]
        show(f"Table {name}: dt = {dt}", ["level", "exact", *header], rows)
    method = {"name": "is", "drift": {"x": 6.5}, "particles": 10_000}
    runs = {
        s: REFERENCES["gbm"].estimate(method, scheme=s, comm=comm())
        for s in ("euler", "grid", "bridge")
    }
    rows = [
        [s, with_interval(r), f"{(r.estimate or 0) / gbm_exact() - 1:+.1%}"]
        for s, r in runs.items()
    ]
    show("Step bias at 1e-10, dt = 0.002", ["scheme", "estimate", "against exact"], rows)


def car_tables() -> None:
    tables = [("3.3", 0, published.CAR_CLOCKS[0]), ("3.4", 1, published.CAR_CLOCKS[1])]
    for name, noise, variants in [*tables, ("4.3", 0, published.CAR_RULES)]:
        rows = [["exact", "", *(number(car_exact(scale, noise)) for scale in CAR_LEVELS)]]
        for variant, pairs in variants.items():
            count = 100 if variant == "thinning" else 400
            ours = [
                _ours(car_run(variant, s, noise, count), car_exact(s, noise)) for s in CAR_LEVELS
            ]
            rows += [[variant, "published", *map(_pair, pairs)], ["", "ours", *ours]]
        show(f"Table {name}: noise {noise}", ["", "", *(f"scale {s}" for s in CAR_LEVELS)], rows)


def room_table() -> None:
    names = {0.0: "heated room", 0.01: "heated room 0.01", 0.5: "heated room 0.5"}
    rows = []
    for volatility, (pair, gain) in published.HEATED_ROOM.items():
        plain, tilted = room_runs(volatility)
        exact = REFERENCES[names[volatility]].exact if volatility in names else None
        error = error_per_1e5_paths(tilted)
        # Plain Monte Carlo sees too few hits to show its variance, which is 1 / P a path.
        ours = plain.seconds / (exact or tilted.estimate or 1) / (1e5 * error**2 * tilted.seconds)
        warned = " (warns)" * bool(tilted.warnings)
        rows.append(
            [volatility, number(exact, 4), with_interval(plain), _pair(pair),
             f"{number(tilted.estimate, 4)}, {error:.2%}{warned}", gain or "-", f"{ours:.2g}"]
        )  # fmt: skip
    header = ["volatility", "reference", "MC ours", "IS published", "IS ours"]
    show("Table 5.3", [*header, "gain published", "gain ours"], rows)
    rows = []
    for name in ("heated room 95", "heated room"):
        method = {"name": "is", "redundancy": {"failed": "group"}, "particles": 5000}
        result = REFERENCES[name].estimate(method, comm=comm())
        fitted = "{a1}, {a2}".format(**result.method["redundancy"])
        reference, error = REFERENCES[name], f"{error_per_1e5_paths(result):.2%}"
        rows.append(
            [reference.horizon, number(reference.exact, 5), with_interval(result, 5), fitted, error]
        )
    show("Cross-entropy from a1 = a2 = 0", ["horizon", "exact", "ours", "a1, a2", "error"], rows)


def _typical(result: rh.Result) -> float:
    """The median of runs of 100 replicates. One lucky path may carry the mean."""
    return float(np.median(np.reshape(result.estimates, (-1, 100)).mean(axis=1)))


def switching_figure() -> None:
    runs = {name: [switching_run(name, level) for level in SWITCHING] for name in SWITCHING_METHODS}
    runs["HIPS2"][-1] = switching_run("HIPS2", 3550, 10_000)
    rows = [["exact", *map(number, SWITCHING.values()), ""]]
    for name, results in runs.items():
        rows.append([name, *map(with_interval, results), number(_typical(results[-1]))])
    show("Krystul and Blom's figure", ["level", *map(str, SWITCHING), "typical at 3550"], rows)
    if leads():
        axes = Figure(figsize=(6, 3.6), layout="constrained").subplots()
        axes.plot(list(SWITCHING), list(SWITCHING.values()), c="0.8", lw=6, label="exact")
        for (name, results), style in zip(runs.items(), ("s:", "x--", "v-.", "o-")):
            axes.plot(
                list(SWITCHING), [_typical(r) or math.nan for r in results], style, label=name
            )
        axes.set(yscale="log", xlabel="level", ylabel="median estimate")
        axes.legend(frameon=False)
        OUT.mkdir(parents=True, exist_ok=True)
        axes.figure.savefig(OUT / "switching.png", dpi=110)


def other_methods() -> None:
    rows = []
    for name in ("shared noise 7", "shared noise 8"):
        reference = REFERENCES[name]
        for carried in (False, True):
            method = {"levels": [k / 2 for k in range(2, 16)], "marginalise": carried}
            reference.estimate(method | {"replicates": 1}, comm=comm())
            result = reference.estimate(method | {"particles": 10_000}, comm=comm())
            error = error_per_run(result.levels[-1], result.replicates, reference.exact)
            case = [name[-1], number(reference.exact), "Wonham" if carried else "sampled"]
            cost = [f"{result.seconds:.1f}", f"{variance_times_seconds(result):.2g}"]
            rows.append([*case, with_interval(result), f"{error:.0%}", *cost])
    header = ["level", "exact", "mode", "ours", "error per run", "seconds"]
    show("Marginalisation", [*header, "variance times seconds"], rows)
    method = {"name": "restart", "steady_state": True, "warmup": 100, "particles": 100}
    method |= {"levels": list(range(2, 32, 2)), "copies": 4}
    runs = [
        rh.estimate(single_queue(), 1100, None, method, seed, comm=comm()) for seed in (1, 2, 3)
    ]
    row = [number(0.5**30, 4), *(with_interval(result, 4) for result in runs)]
    show("RESTART on M/M/1", ["exact", "seed 1", "seed 2", "seed 3"], [row])


if __name__ == "__main__":
    began = time.monotonic()
    for study in (gbm_tables, car_tables, room_table, switching_figure, other_methods):
        study()
    show("In all", ["seconds"], [[round(time.monotonic() - began)]])
