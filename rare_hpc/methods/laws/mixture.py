"""Gaussian mixtures for the standard normals behind an outcome's draws, and fitting them.

A fit maximises the weighted likelihood of draws that led to the target (cross-entropy), by EM.
Every mean and scale that does not clearly differ from the model's own is reset to it: in a hundred
dimensions, their noise would otherwise multiply up in the weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rare_hpc.kernel.options import Mixture, Steering
from rare_hpc.language.graph import Expr
from rare_hpc.language.system import System
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.tilts import neutral
from rare_hpc.particles import Array

_EVIDENT = 2.5  # standard errors
_NARROWEST = 0.8  # below 0.71 the weights have infinite variance in an unbounded direction
_SIZES = (1, 2, 4, 8, 16, 32)
_EM_ROUNDS = 15
_MOST_POINTS = 20_000
_LARGEST_NORMAL = 30.0  # as in the kernel
# Scales for all draws at once. Targets lie 1 to 8 standard deviations out, or, in many dimensions,
# nearer the origin than is usual.
_TOGETHER = (0.85, 1.25, 1.6, 2.2, 3.2)
_ALONE = 4.0  # the scale of one draw that reaches the target by itself


def variates(draws: Sequence[Expr], normals: Array) -> Array:
    """The standard variates of `draws` from normals, which have a column for each."""
    from scipy.special import log_ndtr, ndtr

    result = normals.copy()
    for kind, function in (("exponential", lambda z: -log_ndtr(-z)), ("uniform", ndtr)):
        columns = [draw.value == kind for draw in draws]
        bounded = np.clip(normals[..., columns], -_LARGEST_NORMAL, _LARGEST_NORMAL)
        result[..., columns] = function(bounded)
    uniform = np.array([draw.value == "uniform" for draw in draws], dtype=bool)
    return np.where(uniform, np.minimum(result, 1 - 2.0**-53), result)


def normals_of(draw: Expr, values: Array) -> Array:
    from scipy.special import ndtri, ndtri_exp

    if draw.value == "normal":
        return values
    normals = -ndtri_exp(-values) if draw.value == "exponential" else ndtri(values)
    return np.clip(normals, -_LARGEST_NORMAL, _LARGEST_NORMAL)


def log_terms(mixture: Mixture, points: Array) -> Array:
    """Point by component: the log of its share times its density over the standard normal's."""
    sharp = mixture.scales**-2.0
    heights = np.log(mixture.shares / mixture.shares.sum()) - np.log(mixture.scales).sum(axis=1)
    terms = points @ (mixture.means * sharp).T + heights - (mixture.means**2 * sharp).sum(1) / 2
    return terms + points**2 @ (1 - sharp).T / 2 if (sharp != 1).any() else terms


def responsibilities(mixture: Mixture, points: Array) -> tuple[Array, Array]:
    """Each component's part in each point, and the log of the density ratio there."""
    terms = log_terms(mixture, points)
    top = terms.max(axis=1, keepdims=True)
    parts = np.exp(np.maximum(terms - top, -600))  # subnormal numbers are slow
    sums = parts.sum(axis=1, keepdims=True)
    return parts / sums, (top + np.log(sums))[:, 0]


def sample(mixture: Mixture, count: int, rng: np.random.Generator) -> Array:
    chosen = rng.choice(len(mixture.shares), count, p=mixture.shares / mixture.shares.sum())
    noise = rng.standard_normal((count, mixture.means.shape[1]))
    return mixture.means[chosen] + mixture.scales[chosen] * noise


def joined(*weighted: tuple[float, Mixture]) -> Mixture:
    return Mixture(
        np.concatenate([weight * x.shares / x.shares.sum() for weight, x in weighted]),
        np.concatenate([x.means for _, x in weighted]),
        np.concatenate([x.scales for _, x in weighted]),
    )


def scaled(size: int, scales: Sequence[float]) -> Mixture:
    count = len(scales)
    return Mixture(np.ones(count), np.zeros((count, size)), np.outer(scales, np.ones(size)))


def apart(sets: Array) -> Mixture:
    """Each row marks a few draws, which one component widens."""
    return Mixture(np.ones(len(sets)), np.zeros(sets.shape), np.where(sets, _ALONE, 1.0))


def widened(size: int) -> Mixture:
    """Reaches far in every direction: with all draws together, or with any one alone."""
    return joined((1.0, scaled(size, _TOGETHER)), (1.0, apart(np.eye(size))))


def denoised(shares: Array, means: Array, variances: Array, counts: Array) -> Mixture:
    """Components from moments, each of which rests on `counts` independent points."""
    counts, size = np.maximum(counts, 1e-9)[:, None], means.shape[1]
    evident = np.abs(means) * np.sqrt(counts) > _EVIDENT
    # Many slight means, as along a diagonal, are evident together (James and Stein).
    rest = np.where(evident, 0.0, means)
    energy = (rest**2).sum(axis=1, keepdims=True) * counts
    slight = np.maximum((~evident).sum(axis=1, keepdims=True), 1)
    kept = np.where(
        energy > slight + _EVIDENT * np.sqrt(2 * slight), 1 - slight / (energy + 1e-9), 0
    )
    own = np.abs(variances - 1) * np.sqrt(counts / 2) > (_EVIDENT + 0.5 * np.log10(size))
    pooled = np.where(own, 0.0, variances - 1).sum(axis=1, keepdims=True) / size
    pooled *= np.abs(pooled) * np.sqrt(size * counts / 2) > _EVIDENT
    scales = np.sqrt(np.maximum(np.where(own, variances, 1 + pooled), _NARROWEST**2))
    return Mixture(shares, np.where(evident, means, kept * rest), scales)


def _em(points: Array, weight: Array, count: float, size: int, rng: np.random.Generator) -> Mixture:
    # Starts that lie far apart give a route with a small share a component of its own.
    centres, gaps = [np.average(points, axis=0, weights=weight)], np.full(len(points), np.inf)
    for _ in range(size - 1):
        gaps = np.minimum(gaps, ((points - centres[-1]) ** 2).sum(axis=1))
        odds = np.sqrt(weight) * gaps**2 + 1e-300
        centres.append(points[rng.choice(len(points), p=odds / odds.sum())])
    mixture = Mixture(np.ones(size), np.array(centres), np.ones((size, points.shape[1])))
    for _ in range(_EM_ROUNDS if size > 1 else 1):
        parts = responsibilities(mixture, points)[0] * (weight / weight.sum())[:, None]
        shares = parts.sum(axis=0)
        parts, shares = parts[:, shares * count > 0.5], shares[shares * count > 0.5]
        if not len(shares):
            return scaled(points.shape[1], [1.0])
        means = parts.T @ points / shares[:, None]
        variances = parts.T @ points**2 / shares[:, None] - means**2
        mixture = denoised(shares, means, variances, shares * count)
    return mixture


def fitted(points: Array, weight: Array, count: float, rng: np.random.Generator) -> Mixture:
    """With as many components as pay by Akaike's criterion. The points are worth `count`."""
    if len(points) > _MOST_POINTS:
        chosen = rng.choice(len(points), _MOST_POINTS, p=weight / weight.sum())
        points, weight, count = points[chosen], np.ones(_MOST_POINTS), min(count, _MOST_POINTS)
    fits: list[tuple[float, Mixture]] = []
    for size in _SIZES:
        mixture = _em(points, weight, count, size, rng)
        free = len(mixture.shares) + (mixture.means != 0).sum() + (mixture.scales != 1).sum()
        gain = count * np.average(responsibilities(mixture, points)[1], weights=weight)
        fits.append((gain - 2 * free, mixture))
        if len(fits) > 2 and max(merit for merit, _ in fits[-2:]) < max(merit for merit, _ in fits):
            break
    return max(fits, key=lambda fit: fit[0])[1]


def arrays_of(mixtures: Mapping[int, Mixture]) -> dict[str, Array]:
    return {
        f"outcome {outcome}": np.column_stack([x.shares, x.means, x.scales])
        for outcome, x in mixtures.items()
    }


def mixtures_of(arrays: Mapping[str, Array], system: System) -> dict[int, Mixture]:
    found = {}
    for outcome, (_, branch) in enumerate(system.outcomes):
        if (table := arrays.get(f"outcome {outcome}")) is not None:
            shares, means, scales = np.split(table, [1, 1 + len(branch.draws)], axis=1)
            found[outcome] = Mixture(shares[:, 0], means, scales)
    return found


def steering(arrays: Mapping[str, Array], problem: Problem) -> Steering:
    return replace(neutral(problem.system), mixtures=mixtures_of(arrays, problem.system))
