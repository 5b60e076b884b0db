"""Eight aircraft by several methods, failure class by failure class.

Under a communication outage nobody acts, so the eight pairs of neighbours are eight copies of one
pair at 45 degrees. That pair is cheap, and gives the main route a value of its own.
"""

import math
from collections import defaultdict
from typing import Any

import rare_hpc as rh
from analysis.common import number, show
from analysis.free_flight import estimate
from rare_hpc.models.free_flight import FAILURE_CLASSES

OUTAGES: dict[str, Any] = {"branches": {"initial communication/2": 1e4}}
PRECISION, PAIR_PRECISION = 0.05, 0.015


def by_class(result: rh.Result, copies: int = 1) -> list[str]:
    """Pairs are hit by different paths, so their errors are added as independent."""
    found = defaultdict(list)
    for route in result.routes:
        found[int(route.name.rpartition(" ")[2])].append(route)
    cells = []
    for routes in (found[k] for k in range(len(FAILURE_CLASSES))):
        risk, error = sum(x.estimate for x in routes), math.hypot(*(x.std_error for x in routes))
        cells.append(f"{number(copies * risk)} ± {196 * error / risk:.0f}%" if risk else "-")
    return [*cells, f"{number(copies * result.estimate)} ± {result.precision:.1%}"]


def main() -> None:
    pair = estimate(2, {"splitting": "fas", "precision": PAIR_PRECISION} | OUTAGES, 1, angle=45.0)
    rows = [["8 times the pair, outages made common", *by_class(pair, 8)]]
    methods = {
        "rms-mode": {"splitting": "rms-mode"},
        "FAS, outages made common": {"splitting": "fas"} | OUTAGES,
    }
    for seed, (name, method) in enumerate(methods.items(), start=2):
        rows.append([name, *by_class(estimate(8, method | {"precision": PRECISION}, seed))])
    show("Eight aircraft, by the class at the collision", ["method", *FAILURE_CLASSES, "all"], rows)


if __name__ == "__main__":
    main()
