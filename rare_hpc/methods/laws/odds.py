"""New odds for each jump of a chain: (a + b g) times its rate, plus c + d g while it is enabled.

The haste g grows as the time left shrinks. So the family holds plain tilts, balanced failure
biasing, and forcing. A branch of chance p gets the odds a p + c. Without a horizon the total rate
stays as it is, since changing it would only add noise to the weights.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rare_hpc.kernel.options import Steering
from rare_hpc.language.graph import ONE, TIME, ZERO, Expr, real, select, total
from rare_hpc.methods.backward import within
from rare_hpc.methods.laws import limits
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.tilts import neutral
from rare_hpc.particles import Array

_GRACE = 0.02  # of the horizon: added to the time left, which bounds the haste


def haste(time: Any, horizon: float) -> Any:
    return 1 / (1 + _GRACE - time * (1 / horizon))


def steering(arrays: Mapping[str, Array], problem: Problem) -> Steering:
    """`rates` has a, c, b, d for each spontaneous jump, and `branches` a, c for each outcome."""
    system, timed = problem.system, problem.horizon < math.inf
    hurry = haste(TIME, problem.horizon) if timed else ZERO

    def factor(odds: Expr, a: float, c: float, b: float = 0.0, d: float = 0.0) -> Expr:
        return real(a) + b * hurry + select(odds > ZERO, (real(c) + d * hurry) / odds, ZERO)

    factors = [factor(rate, *row) for rate, row in zip(system.rates, arrays["rates"].tolist())]
    if not timed:
        scale = total(system.rates) / total(x * rate for x, rate in zip(factors, system.rates))
        factors = [x * scale for x in factors]
    return replace(
        neutral(system),
        rates=[within(x, limits.LEAST_FACTOR, limits.MOST_FACTOR) for x in factors],
        branches=[
            factor(branch.probability, *row) if len(jump.branches) > 1 else ONE
            for (jump, branch), row in zip(system.outcomes, arrays["branches"].tolist())
        ],
        in_flight=True,
    )
