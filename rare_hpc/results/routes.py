"""The estimate, route by route."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rare_hpc.population import Tally, log_sums
from rare_hpc.results.result import Route


def _name(number: int, names: dict[str, Any]) -> str:
    if agents := names.get("agents"):
        return " and ".join(agents[k] for k in dict.fromkeys(divmod(number, len(agents))))
    part, group = divmod(number, len(names["groups"]))
    return ", ".join(filter(None, [names["parts"][part], names["groups"][group]]))


def routes_of(tallies: Sequence[Tally], names: dict[str, Any]) -> list[Route]:
    """From the last level of each batch; none if a batch or the plan did not record them."""
    tables = [tally.routes for tally in tallies if tally.routes is not None]
    if not names or len(tables) < len(tallies):
        return []
    rows, count = np.concatenate(tables), sum(tally.replicates for tally in tallies)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    numbers, label = np.unique(rows[:, 0].astype(np.int64), return_inverse=True)
    log_total, log_squares = (log_sums(rows[:, k], label, len(numbers)) for k in (1, 2))
    routes = []
    for number, first, second in zip(numbers, log_total, log_squares):
        name = _name(int(number), names)
        mean, excess = math.exp(first) / count, max(count * math.exp(second - 2 * first) - 1, 0.0)
        routes.append(
            Route(name, mean, mean * math.sqrt(excess / (count - 1)) if count > 1 else None)
        )
    return sorted(routes, key=lambda route: -route.estimate)
