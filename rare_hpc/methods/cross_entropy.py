"""Cross-entropy: the change of law under which the paths that reach the target are most likely.

A round runs a pilot under the present law, weights the paths that got furthest, and maximises
their weighted log-likelihood (Rubinstein and Kroese). Splitting inside the pilot lets the first
round get far from a neutral start.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.job.method import Method
from rare_hpc.language.calculus import is_zero
from rare_hpc.language.graph import ONE, ZERO, real
from rare_hpc.language.parse import parse
from rare_hpc.language.system import System
from rare_hpc.methods.paths import Paths, effective_size, paths_of
from rare_hpc.methods.pilot import Pilot, Trial
from rare_hpc.methods.tilts import redundancy_gains
from rare_hpc.particles import Array

_ROUNDS = 8
_SIGNIFICANT = 2.5  # standard errors; a tilt with less evidence is left out
# A rare jump that no pilot path took may still open a route, so it keeps this many expected
# occurrences a path, shared among all such jumps. That costs a factor exp(0.3) in variance.
_DEFENCE, _MOST_DEFENCE = 0.3, 0.05
_EXPLORATION, _MOST_EXPLORATION = 3.0, 0.3


def tidy(value: float) -> float:
    return float(f"{value:.4g}")


def _exposures(paths: Paths) -> tuple[Array, Array]:
    """Under the model's own law along these paths: the expected number of each spontaneous jump,
    and of each outcome given the jumps that happened."""
    system = paths.system
    rows, outcomes = paths.events(p.JUMPING)
    expected, first = np.zeros(len(system.outcomes)), 0
    for jump in system.jumps:
        end = first + len(jump.branches)
        taken = rows[(outcomes >= first) & (outcomes < end)]
        chances = paths.at([branch.probability for branch in jump.branches], taken)
        expected[first:end] = [np.sum(paths.weight[taken] * chance) for chance in chances]
        first = end
    return paths.integrals(system.rates), expected


def _by_jump(system: System, per_outcome: Array) -> Array:
    sizes = [len(jump.branches) for jump in system.jumps]
    return np.add.reduceat(per_outcome, np.cumsum(sizes) - sizes)


def _floors(paths: Paths, rates: Array, outcomes: Array, share: float, most: float) -> list[Array]:
    """The least factors that keep every jump and branch in sight."""
    system = paths.system
    sizes = [len(jump.branches) for jump in system.jumps]
    jumps = np.repeat(_by_jump(system, outcomes), sizes)
    *enabled, duration = paths.integrals([*(real(rate > ZERO) for rate in system.rates), ONE])
    with np.errstate(all="ignore"):
        # A jump that is seldom enabled is not rare. Raising it would leave no path without it.
        rates = rates * duration / np.array(enabled)
        rare_rates, rare_branches = rates < most, (outcomes > 0) & (outcomes < most * jumps)
        each = min(share / max(rare_rates.sum() + rare_branches.sum(), 1), most)
        least = np.where(rare_branches, each, most) * np.minimum(jumps, 1.0)
        return [
            np.where(rates < each, each / rates, 0.0),
            np.where(outcomes > 0, least / outcomes, 0.0),
        ]


def _with_factors(method: Method, system: System, rates: Array, branches: Array) -> Method:
    # Every entry is written, even a 1, so that all rounds share one compiled kernel.
    choices = [len(jump.branches) > 1 for jump, _ in system.outcomes]
    return replace(
        method,
        rates={jump.name: tidy(x) for jump, x in zip(system.spontaneous, rates)},
        branches={n: tidy(x) for n, x, c in zip(system.outcome_names, branches, choices) if c},
    )


def exploring(pilot: Pilot, method: Method) -> Method:
    """`method` with every rare jump and branch made common, to find the routes that they open."""
    system = pilot.problem.system
    if not (system.spontaneous or any(len(jump.branches) > 1 for jump in system.jumps)):
        return method
    factors = [np.ones(len(system.spontaneous)), np.ones(len(system.outcomes))]
    unseen = [np.ones(len(factor), dtype=bool) for factor in factors]
    tilted = method
    for _ in range(3):  # some jumps are possible only after others
        rows = pilot.sample(tilted)
        count = rows[-1, p.ID] + 1
        paths = Paths(system, rows, np.full(len(rows), 1 / count), count)
        exposures = _exposures(paths)
        floors = _floors(paths, *exposures, _EXPLORATION, _MOST_EXPLORATION)
        raised = False
        for factor, floor, new, exposure in zip(factors, floors, unseen, exposures):
            raised |= bool((floor[new] > 1).any())
            factor[new] = np.maximum(floor[new], 1.0)
            new &= exposure == 0
        if not raised:
            break
        tilted = _with_factors(method, system, *factors)
    return tilted


def _shrunk(mean: Any, sd: Any) -> Any:
    """`mean`, or nothing of it where it could be noise."""
    return np.sign(mean) * np.sqrt(np.maximum(mean**2 - (_SIGNIFICANT * sd) ** 2, 0))


def _ratio(seen: Array, expected: Array, paths: float) -> Array:
    factor = (paths * seen + 1) / (paths * expected + 1)
    return np.exp(_shrunk(np.log(factor), 1 / np.sqrt(paths * np.maximum(seen, expected) + 1)))


def _draw_tilts(paths: Paths) -> dict[str, float]:
    from scipy.optimize import brentq

    rows, numbers = paths.events(p.DREW)
    tilts = {}
    for number, (name, draw) in enumerate(paths.system.draws.items()):
        taken = rows[numbers == number]
        weight, neutral = paths.weight[taken] * paths.effective, paths.system.typical_draws[draw]
        count = weight.sum() + 1
        excess = np.sum(weight * (paths.rows[taken, p.VALUE] - neutral)) / count
        mean = neutral + _shrunk(
            excess, (0.29 if draw.value == "uniform" else 1) / math.sqrt(count)
        )
        if draw.value == "uniform" and abs(mean - 0.5) > 1e-3:
            wanted = min(abs(mean - 0.5) + 0.5, 1 - 1e-9)
            size = brentq(lambda t, m: -1 / math.expm1(-t) - 1 / t - m, 1e-3, 1e10, args=(wanted,))
            tilts[name] = tidy(math.copysign(size, mean - 0.5))
        else:
            tilts[name] = tidy(
                {"normal": mean, "exponential": math.log(max(mean, 1e-9))}.get(draw.value, 0.0)
            )
    return tilts


def _drift_tilts(paths: Paths) -> dict[str, float]:
    """The mean speed of each Brownian motion, recovered by least squares from the states."""
    system, span = paths.system, paths.span
    rows = np.flatnonzero(span > 0)
    columns = {x: p.STATE + k for k, x in enumerate(system.variables)}
    tilts = {}
    for name, column in system.diffusion.items():
        if all(map(is_zero, column.values())):
            continue
        alone = [x for x in column if sum(x in other for other in system.diffusion.values()) == 1]
        moved, size = np.zeros(len(rows)), np.zeros(len(rows))
        for x in alone or column:
            drift, loading = paths.at([system.drift[x], column[x]], rows)
            drift = (drift + paths.at([system.drift[x]], rows + 1)[0]) / 2
            change = paths.rows[rows + 1, columns[x]] - paths.rows[rows, columns[x]]
            moved += loading * (change - drift * span[rows])
            size += loading**2
        weight = paths.weight[rows] * (size > 0)
        time = max(np.sum(weight * span[rows]), 1e-300)
        speed = np.sum(weight * moved / np.maximum(size, 1e-300)) / time
        tilts[name] = tidy(_shrunk(speed, 1 / math.sqrt(paths.effective * time)))
    return tilts


def fit_constants(paths: Paths, method: Method) -> Method:
    """One constant for each rate, branch, draw and Brownian motion; each has a closed form."""
    system, counts = paths.system, paths.counts()
    rates, outcomes = _exposures(paths)
    floors = _floors(paths, rates, outcomes, _DEFENCE, _MOST_DEFENCE)
    seen = _by_jump(system, counts)[: len(rates)]
    method = _with_factors(
        method,
        system,
        np.maximum(_ratio(seen, rates, paths.effective), floors[0]),
        np.maximum(_ratio(counts, outcomes, paths.effective), floors[1]),
    )
    return replace(method, draws=_draw_tilts(paths), drift=_drift_tilts(paths))


def fit_redundancy(paths: Paths, method: Method) -> Method:
    """a1 and a2 of the thesis's family. The log-likelihood is concave in each, and a sum of both."""
    from scipy.optimize import minimize_scalar

    assert method.redundancy is not None
    system, gains = paths.system, redundancy_gains(paths.system, method.redundancy["failed"])
    moving, (rows, outcomes) = np.flatnonzero(paths.span > 0), paths.events(p.JUMPING)
    mass, first = (paths.weight * paths.span)[moving], 0
    exposure: dict[float, float] = {}  # by gain
    fired, choices = 0.0, []
    for jump in (*system.spontaneous, *system.forced):
        chances = [branch.probability for branch in jump.branches]
        parts = [*chances, *(gains[branch] for branch in jump.branches)]
        taken = (outcomes >= first) & (outcomes < first + len(chances))
        chance, gain = np.split(np.array(paths.at(parts, rows[taken])), 2)
        chosen, weight = (
            gain[outcomes[taken] - first, np.arange(taken.sum())],
            paths.weight[rows[taken]],
        )
        first += len(chances)
        if len(chances) > 1:
            choices.append((weight, chance, gain, chosen))
        if jump.rate is not None:
            fired += np.sum(weight * chosen)
            rate, *values = paths.at([jump.rate, *parts], moving)
            for chance, gain in zip(values, values[len(chances) :]):
                for value in np.unique(gain):
                    exposure[value] = exposure.get(value, 0.0) + np.sum(
                        (mass * rate * chance)[gain == value]
                    )

    def of_rates(a: float) -> float:
        return a * fired - sum(
            amount * math.exp(min(a * gain, 600)) for gain, amount in exposure.items()
        )

    def of_branches(a: float) -> float:
        return sum(
            np.sum(
                weight
                * (a * chosen - np.log(np.sum(chance * np.exp(np.minimum(a * gain, 600)), axis=0)))
            )
            for weight, chance, gain, chosen in choices
        )

    def best(likelihood: Callable[[float], float]) -> float:
        # The weak prior settles a parameter that the paths say nothing about.
        fit = minimize_scalar(
            lambda a: a * a / (4 * paths.effective) - likelihood(a), bounds=(0, 12)
        )
        return round(float(fit.x), 3)

    return replace(
        method, redundancy=method.redundancy | {"a1": best(of_rates), "a2": best(of_branches)}
    )


def fitted(
    pilot: Pilot, trial: Trial, fit: Callable[[Paths, Method], Method], enough: float = 100
) -> Trial:
    """Fit and climb in turn, from `trial`. Returns the last climb, under the law that was fitted."""
    settled = 0
    for _ in range(_ROUNDS):
        if len(trial.populations) == 1:
            break
        # Under a fitted law the weights should only ride along.
        method = replace(fit(paths_of(pilot, trial), trial.method), splitting="fas")
        weight = np.exp(trial.last.log_weight - trial.last.log_weight.max())
        settled += trial.reached
        good = trial.reached and min(effective_size(weight), 4 * trial.families) >= enough
        trial = pilot.climb(method, growth=1 + settled)
        if good or settled >= 4 or pilot.cost > pilot.budget / 3:
            break
    return trial


def fitted_family(pilot: Pilot, method: Method) -> dict[str, Any] | None:
    """The thesis's family, from a1 = a2 = 0. Until paths can reach the target, the pilot climbs
    the number failed: the model's score may not move before every subsystem is down."""
    assert method.redundancy is not None
    system = pilot.problem.system
    failed = parse(method.redundancy["failed"], system)
    by_failures = replace(system, score=failed, target_score=None)
    with pilot.on(replace(pilot.problem, subject=by_failures)):
        method = fitted(pilot, pilot.climb(method), fit_redundancy, enough=300).method
    return {"a1": 0.0, "a2": 0.0} | (method.redundancy or {})
