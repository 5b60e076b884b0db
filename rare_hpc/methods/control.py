"""A guide as expressions for the kernel: as the score, and as a change of law.

Were the guide exact, a drift of diffusion . grad log u and rates times u(after) / u(before) would
give an estimate without variance (Doob's transform). It is not, so both are kept within limits.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc.kernel.options import GROUP, SCORE, Steering
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import substitute
from rare_hpc.language.graph import (
    HALF,
    ONE,
    TIME,
    ZERO,
    Expr,
    literal,
    node,
    real,
    select,
    total,
)
from rare_hpc.language.system import Branch
from rare_hpc.methods.guide import Guide
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.tilts import neutral

_LARGEST_SHIFT = 3.0  # standard deviations of one step
_LEAST_FACTOR, _MOST_FACTOR = 0.02, 1e15
_LEAST_BRANCH = 0.005


def _within(x: Expr, low: Expr, high: Expr) -> Expr:
    """NaN becomes `low`, so the result is safe as an index."""
    return select(x > low, select(x < high, x, high), low)


@dataclass
class _Table:
    guide: Guide
    horizon: float

    def __post_init__(self) -> None:
        guide, (_, times, nodes) = self.guide, self.guide.log_u.shape
        self.centre, self.width = real(guide.centre), real(guide.width)
        self.low, self.density = real(guide.low), real(1 / guide.spacing)
        self.top, self.last_label = real(nodes - 1 - 1e-9), real(len(guide.row_of_label) - 1)
        self.labels_at = real(guide.log_u.size)
        self.values = np.concatenate([guide.log_u.ravel(), guide.row_of_label * times * nodes])
        self.row = ZERO
        if times > 1:
            left = f.sqrt(f.abs(ONE - TIME * (1 / self.horizon)))
            self.row = f.floor(_within(left * times - HALF, ZERO, real(times - 1))) * nodes

    def at(self, score: Expr, group: Expr) -> tuple[Expr, Expr]:
        """log u, and its slope in the score."""
        warped, stretch = score, self.density
        if self.guide.width:
            reach = self.width + f.abs(score - self.centre)
            size = f.log(reach) - f.log(self.width)
            warped, stretch = select(score < self.centre, -size, size), self.density / reach
        position = _within((warped - self.low) * self.density, ZERO, self.top)
        index = self.row + f.floor(position)
        if len(self.guide.log_u) > 1:
            index = index + node("lookup", self.labels_at + _within(group, ZERO, self.last_label))
        below = node("lookup", index)
        rise = node("lookup", index + ONE) - below
        return below + (position - f.floor(position)) * rise, rise * stretch


def guided(problem: Problem, guide: Guide, control: Sequence[str], as_score: bool) -> Steering:
    system, table = problem.system, _Table(guide, problem.horizon)
    log_u, slope = table.at(SCORE, GROUP)
    steering = replace(neutral(system), table=table.values, in_flight=True)
    if as_score:
        steering = replace(steering, guide=log_u)
    if "drift" in control and problem.dt:
        most = real(_LARGEST_SHIFT / math.sqrt(problem.dt))
        shifts = [slope * loading for (loading,) in system.loadings([system.score]).values()]
        shifts = [x if x is ZERO else select(x == x, _within(x, -most, most), ZERO) for x in shifts]
        steering = replace(steering, shifts=shifts)
    if "rates" not in control:
        return steering

    typical = {draw: literal(value) for draw, value in system.typical_draws.items()}
    start = system.initial[-1].branches[0].assignments
    least, most = literal(_LEAST_FACTOR), literal(_MOST_FACTOR)

    def value_after(*assignments: Mapping[Expr, Expr]) -> Expr:
        now = after = [system.score, system.group, system.target]
        for values in (*reversed(assignments), typical):
            after = substitute(after, values)
        score, group = (s if a is b else b for s, a, b in zip((SCORE, GROUP), now, after))
        value = table.at(score, group)[0]
        return value if after[2] is now[2] else select(after[2], ZERO, value)

    gains: dict[Branch, Expr] = {}
    for jump, branch in system.outcomes:
        if jump in system.initial:
            gain = value_after(branch.assignments, start) - value_after(start)
        else:
            gain = value_after(branch.assignments)
            gain = ZERO if gain is log_u else gain - log_u
        gains[branch] = ONE if gain is ZERO else _within(f.exp(gain), least, most)
    means = {j: total(b.probability * gains[b] for b in j.branches) for j in system.jumps}

    def rate_factor(mean: Expr, rate: Expr) -> Expr:
        if mean is ONE or not problem.dt:
            return mean
        return _within(mean, least, _within((1 / problem.dt) / rate, ONE, most))

    def branch_factor(mean: Expr, branch: Branch) -> Expr:
        return gains[branch] / mean + _within(_LEAST_BRANCH / branch.probability, ZERO, most)

    return replace(
        steering,
        rates=[rate_factor(means[j], rate) for j, rate in zip(system.spontaneous, system.rates)],
        branches=[
            branch_factor(means[j], b) if len(j.branches) > 1 else ONE for j, b in system.outcomes
        ],
    )
