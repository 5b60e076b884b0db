"""What a method leaves of the risk.

The search gives an unbiased sample of the hits, on all the routes that it has found. Each of these
hits has the weight that a method would have given it. Where that is above a hundredth of the run's
total, the run samples such hits too seldom to be relied on, and they count as its remainder. To
this comes a bound on what the search gave up.
"""

import math
from dataclasses import dataclass

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.noise.paths import PEAK
from rare_hpc.methods.noise import views
from rare_hpc.methods.noise.mixture import log_weights
from rare_hpc.methods.noise.runs import Runners
from rare_hpc.methods.noise.sample import Sample
from rare_hpc.methods.noise.search import run_here
from rare_hpc.methods.noise.stored import NoiseMixture
from rare_hpc.methods.pilot import Pilot
from rare_hpc.methods.recipes import steering_of
from rare_hpc.methods.scene import Proposal
from rare_hpc.particles import Array

FAMILIES = 70.0  # of a sample: if it has no hit that is left, these are under 4.3% of the risk
SEEN = 100.0  # a run's total over a weight that counts as sampled
_LEFT = 0.01  # of the hits' weight may be above that
_HITS = 2000
_CONFIDENCE = 0.95
SEARCH = "a search of the noise, with the known routes taken away"


@dataclass(frozen=True)
class Cover:
    """How much a method leaves. The shares are of the risk on the routes that were found."""

    method: str
    paths: float  # of a run, from which on this holds; infinite if only the totals can show it
    share: float = 0.0
    share_bound: float = 0.0
    beyond: float = 0.0  # a bound on the risk of all other routes
    variance: float = 0.0  # relative, of one path, as the sample shows it


def share_bound(share: float, families: float) -> float:
    from scipy.special import gammaincinv

    return min(float(gammaincinv(share * families + 1, _CONFIDENCE)) / families, 1.0)


def cover_of(weights: Array, masses: Array) -> tuple[float, float]:
    """From the weights of some hits under a method, and their masses under the model: the total
    weight that a run needs, and the share that it then leaves."""
    order = np.argsort(-weights, kind="stable")
    above = np.append(0.0, np.cumsum(masses[order]) / masses.sum())
    left = int(np.searchsorted(above, _LEFT, "right")) - 1
    return SEEN * float(weights[order[left]]), float(above[left])


def _weights(pilot: Pilot, proposal: Proposal, sample: Sample, noise: Array) -> Array | None:
    """None for a method whose weights are no function of the path."""
    method, guide, problem = proposal.method, proposal.guide, pilot.problem
    if isinstance(guide, NoiseMixture):
        return np.exp(log_weights(guide, noise))
    if method.name != "is" or method.initial == "per-mode" or problem.has_fleets:
        return None
    with pilot.team.stop.interruptible():
        paths = views.paths_of(problem, steering_of(problem, method, guide))
    runners = Runners(sample.design.layout, lambda _: pilot.team.check(), True)
    ends = run_here(pilot, runners, paths, noise)
    with np.errstate(over="ignore"):
        weights = np.exp(ends[:, p.LOG_WEIGHT])
    return np.where((ends[:, PEAK] == math.inf) & (weights >= 0), weights, math.inf)


def measured(pilot: Pilot, proposal: Proposal, sample: Sample, beyond: float) -> Cover:
    hits = sample.hits(_HITS)
    if (weights := _weights(pilot, proposal, sample, hits.noise)) is None:
        return Cover(SEARCH, math.inf, beyond=beyond)
    total, share = cover_of(weights, hits.weights)
    paths = min(total / sample.estimate, 1e30)
    second = np.average(np.minimum(weights, paths * sample.estimate / SEEN), weights=hits.weights)
    bound = share_bound(share, sample.hit_families)
    return Cover(SEARCH, paths, share, bound, beyond, float(second) / sample.estimate - 1)


def of_every_route(method: str, heaviest: float) -> Cover:
    """For a method whose weights are nowhere above `heaviest` times the answer."""
    return Cover(method, SEEN * heaviest, share_bound=share_bound(0.0, SEEN))
