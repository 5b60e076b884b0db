"""The questions of a safety case against exact answers, with no settings.

Arguments choose among the parts, and `--seeds N` shortens those that count seeds.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import rare_hpc as rh
from analysis.common import comm, number, shared_out, show
from analysis.question_cases import GBM, OVERLAP, PUMPS, TWO_ROUTES, Case

SEEDS = 200
LAWS = {"tail": (90.0, 0.15), "share": (1e-4, 0.7)}  # of OVERLAP: median, and sigma of the log
_FINE = {"precision": 0.01}  # so that a run looks at its sample many times
_NORMAL_95 = 1.96


def verdict_is_right(case: Case, seed: int) -> bool:
    """With the limit at the risk itself, either decision is wrong for a risk a little off it."""
    limit = float(case.exact())
    result = rh.estimate(case.function, 1.0, case.dt, _FINE, seed, limit=limit)
    return result.verdict == "undecided"


def ratio_is_covered(case: Case, changes: dict[str, float], seed: int) -> bool:
    other = partial(case.function, **changes)
    low, high = rh.compare(case.function, other, 1.0, case.dt, seed=seed).interval or (0, 0)
    return bool(low <= case.exact(**changes) / case.exact() <= high)


def root_is_covered(case: Case, name: str, between: Any, limit: float, seed: int) -> bool:
    found = rh.solve(case.function, name, between, limit, 1.0, case.dt, seed=seed)
    low, high = found.interval or (0, 0)
    return bool(low <= case.root(name, between, limit) <= high)


def slope_is_covered(case: Case, name: str, value: float, seed: int) -> bool:
    result = rh.estimate(case.function, 1.0, case.dt, {"sensitivities": [name]}, seed)
    found = result.sensitivities[name]
    return abs(found.value - case.slope(name, value)) <= _NORMAL_95 * (found.std_error or 0.0)


TRIALS: dict[str, dict[str, Callable[[int], bool]]] = {
    "verdict": {
        "gbm": partial(verdict_is_right, GBM),
        "two routes": partial(verdict_is_right, TWO_ROUTES),
        "pumps": partial(verdict_is_right, PUMPS),
    },
    "compare": {
        "gbm, 2% more drift": partial(ratio_is_covered, GBM, {"mu": 1.02}),
        "gbm, half the level": partial(ratio_is_covered, GBM, {"level": 858.0}),
        "two routes, a new route": partial(ratio_is_covered, TWO_ROUTES, {"fault": 3e-8}),
        "pumps, 10% more failures": partial(ratio_is_covered, PUMPS, {"failure": 1.1e-3}),
    },
    "solve": {
        "gbm, level": partial(root_is_covered, GBM, "level", (500.0, 3000.0), 1e-9),
        "two routes, fault": partial(root_is_covered, TWO_ROUTES, "fault", (1e-10, 1e-4), 5e-7),
    },
    "sensitivity": {
        "gbm, level": partial(slope_is_covered, GBM, "level", 1717.25),
        "two routes, strength": partial(slope_is_covered, TWO_ROUTES, "strength", 5.0),
    },
}


def over_seeds(question: str, seeds: int) -> None:
    rows = [
        [name, f"{np.mean(shared_out(trial, range(1, seeds + 1))):.1%}"]
        for name, trial in TRIALS[question].items()
    ]
    show(f"{question}, over {seeds} seeds", ["case", "right, or covered"], rows)


def overlap() -> None:
    """On all the ranks together."""
    uncertain = {name: {"lognormal": [math.log(x), s]} for name, (x, s) in LAWS.items()}
    risks = OVERLAP.risks({name: stats.lognorm(s, scale=x) for name, (x, s) in LAWS.items()})
    began = time.process_time()
    found = rh.estimate(OVERLAP.function, comm=comm(), uncertain=uncertain).uncertainty
    middle, between = time.process_time(), (700.0, 1500.0)
    solution = rh.solve(OVERLAP.function, "separation", between, 1e-9, comm=comm())
    seconds = f"{middle - began:.0f} and {time.process_time() - middle:.0f} CPU seconds on rank 0"
    assert found and solution.value
    pairs = {"mean": (found.mean, risks.mean())}
    pairs |= {key: (x, np.quantile(risks, float(key))) for key, x in found.quantiles.items()}
    pairs["separation for 1e-9"] = solution.value, OVERLAP.root("separation", between, 1e-9)
    rows = [[k, number(x, 4), number(y, 4), f"{x / y - 1:+.2%}"] for k, (x, y) in pairs.items()]
    show(f"Vertical overlap, in {seconds}", ["", "found", "exact", "error"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of overlap, {', '.join(TRIALS)}")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    args = parser.parse_args()
    for part in args.parts or ["overlap", *TRIALS]:
        overlap() if part == "overlap" else over_seeds(part, args.seeds)


if __name__ == "__main__":
    main()
