"""For a model of initial draws: widen them until the target is common, and cool each hit alone.

A hit becomes a Markov chain (preconditioned Crank-Nicolson) that stays in the target while its law
narrows to the model's. The chains are never resampled, so no route dies out. The places where they
come to rest are the components of a mixture. This sees only whether a draw hits.
"""

from collections.abc import Iterator

import numpy as np

from rare_hpc.kernel.mixture import Mixture
from rare_hpc.methods.fitting.mixture_fits import denoised
from rare_hpc.methods.fitting.normals import Hits, hits_of, is_of_draws_alone, with_fitted_shares
from rare_hpc.methods.laws import mixture
from rare_hpc.methods.scene import HEATING, Candidate, Proposal, Scene
from rare_hpc.particles import Array

# Some below 1: in many dimensions a target may need the draws to be smaller than usual.
_HEATS = (1.0, 1.25, 0.85, 1.6, 0.7, 2.0, 2.5, 3.2, 4.0, 5.0, 7.0, 10.0)
_COMMON = 0.02
_CHAINS = 0.4  # for each pilot particle
_COOLING, _RESTING = 120, 160  # moves
_GROW, _SHRINK, _LONGEST = 1.14, 0.95, 0.9  # of a chain's stride: about 28% of moves are taken
_SAME_PLACE = 0.5  # squared distance, beside the noise of the chains' means
_LONELY = 0.05  # if more of the chains are alone in their place, there are more routes to find
_MOST_VALUES = 2**19  # in all chains together
_MOST_LOOKS = 2**25  # values, to find the hits
_WIDE = 0.1  # the first share of components that aim nowhere


def _hot_hits(hits: Hits, size: int, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    batch, shares = min(int(2 / _COMMON**2), _MOST_VALUES * 4 // size), {}
    for heat in _HEATS:
        shares[heat] = hits(heat * rng.standard_normal((batch, size))).mean()
        if shares[heat] >= _COMMON:
            break
    heat, found = max(shares, key=shares.__getitem__), [np.empty((0, size))]
    for _ in range(_MOST_LOOKS // (batch * size) if shares[heat] else 0):
        normals = heat * rng.standard_normal((batch, size))
        found.append(normals[hits(normals)])
        if sum(map(len, found)) >= count:
            break
    return np.concatenate(found)[:count], heat


def _rest(
    hits: Hits, z: Array, heat: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each chain's means and mean squares at rest, and how many independent points those are."""
    stride, sums = np.full((len(z), 1), 0.3), np.zeros((3, *z.shape))
    for move, scale in enumerate([*np.geomspace(heat, 1, _COOLING), *[1.0] * _RESTING], -_COOLING):
        new = np.sqrt(1 - stride**2) * z + stride * scale * rng.standard_normal(z.shape)
        taken = hits(new)[:, None]
        z, stride = (
            np.where(taken, new, z),
            np.minimum(stride * np.where(taken, _GROW, _SHRINK), _LONGEST),
        )
        if move >= 0:
            sums += [z, z * z, np.broadcast_to(taken * (1 - np.sqrt(1 - stride**2)), z.shape)]
    # A free coordinate forgets its past at the rate in the third sum, as an AR(1) process does.
    return sums[0] / _RESTING, sums[1] / _RESTING, np.maximum(sums[2, :, 0] / 2, 1.0)


def _places(means: Array, squares: Array, worth: Array) -> tuple[Mixture, float]:
    """Pool the chains that rest in one place. Also returns the share that found no other."""
    size, label, places = means.shape[1], np.full(len(means), -1), 0
    lengths, allowance = (means**2).sum(axis=1), size + 3 * np.sqrt(2 * size)
    for first in np.argsort(-worth, kind="stable"):
        if label[first] < 0:
            gaps = lengths - 2 * means @ means[first] + lengths[first]
            near = gaps <= _SAME_PLACE + allowance * (1 / worth + 1 / worth[first]) * (1 - 1 / size)
            label[near & (label < 0)], places = places, places + 1
    counts = np.bincount(label, worth)
    first, second = np.zeros((2, places, size))
    np.add.at(first, label, means * (worth / counts[label])[:, None])
    np.add.at(second, label, squares * (worth / counts[label])[:, None])
    members = np.bincount(label)
    found = denoised(np.sqrt(members), first, second - first**2, counts)
    return found, (members == 1).sum() / len(means)


def propose(scene: Scene) -> Iterator[Proposal]:
    if not (scene.model and is_of_draws_alone(scene.model.system)):
        return
    pilot, size = scene.pilot, len(scene.model.system.draws)
    pilot.announce("heating the draws, and cooling their hits")
    hits, rng, rested = hits_of(scene), pilot.generator(), []
    count = int(_CHAINS * pilot.particles)
    while True:
        before = pilot.cost
        start, heat = _hot_hits(hits, size, min(count, _MOST_VALUES // size), rng)
        if not len(start):
            return
        rested.append(_rest(hits, start, heat, rng))
        found, lonely = _places(*map(np.concatenate, zip(*rested)))
        count *= 3
        if lonely < _LONELY or pilot.cost + 3 * (pilot.cost - before) > pilot.budget:
            break
    whole = mixture.joined((1 - _WIDE, found), (_WIDE, mixture.widened(size)))
    yield with_fitted_shares(scene, "mixture of cooled hits", whole, hits)


CANDIDATE = Candidate(HEATING, propose, extreme=True)
