"""What a method leaves of the risk.

The search gives an unbiased sample of the hits, on all the routes that it has found. Each of these
hits has the weight that a method would have given it. Where that is above a hundredth of the run's
total, the run samples such hits too seldom to be relied on, and they count as its remainder. To
this comes a bound on what the search gave up.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.job.method import DEFAULT_PRECISION
from rare_hpc.kernel.noise.paths import PEAK
from rare_hpc.methods.estimators.subset.mixture import log_weights
from rare_hpc.methods.estimators.subset.stored import NoiseMixture
from rare_hpc.methods.pilots.context import Proposal
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.search.local import run_here
from rare_hpc.methods.pilots.search.sample import Sample
from rare_hpc.particles import Array

FAMILIES = 40.0  # of a sample: if it has no hit that is left, these are under 7.5% of the risk
SEEN = 100.0  # a run's total over a weight that counts as sampled
_LARGEST_BOUND = 0.085  # so that the remainder is under a tenth of what the run finds
_HEAVIEST = 1e30
_HITS = 2000
_UNSEEN_HITS = 2  # as Agresti and Coull add to a count
# Of the precision that was asked. At 5%, a fitted proposal with an error of 1% can be 4% low.
_LOSS = 0.25
_CONFIDENCE = 0.95
SEARCH = "a search of the noise, with the known routes taken away"


@dataclass(frozen=True)
class Remainder:
    """How much a method leaves. The shares are of the risk on the routes that were found."""

    method: str
    paths: float  # of a run, from which on this holds; infinite if only the totals can show it
    share: float = 0.0
    share_bound: float = 0.0
    beyond: float = 0.0  # a bound on the risk of all other routes
    variance: float = 0.0  # relative, of one path, as the sample shows it
    heaviest: float = 0.0  # the largest likelihood ratio that is not left out, divided by P
    rounding: float = 0.0  # the relative error of weights that are all the same

    def is_small(self, estimate: float) -> bool:
        return self.share_bound + self.beyond / estimate <= _LARGEST_BOUND


def unseen_error(stored: dict[str, Any] | None, paths: int, goal: float | None) -> float:
    """What a run of so many paths adds to its relative standard error. The search has met weights
    up to `heaviest`, and a run that met none would understate its variance. A fitted proposal may
    also lose a little that is heavier still."""
    heaviest = (stored or {}).get("heaviest", 0.0)
    if not (stored and paths >= SEEN * heaviest > 0):
        return float((stored or {}).get("rounding", 0.0))
    loss = _LOSS * min(goal or 0.0, DEFAULT_PRECISION) * (SEARCH in stored["method"])
    return math.hypot(math.sqrt(_UNSEEN_HITS) * heaviest / paths, loss)


def share_bound(share: Any, families: float) -> Any:
    """By Poisson's law. Without any such hit, it is 3 over the families."""
    from scipy.special import gammaincinv

    return np.minimum(gammaincinv(share * families + 1, _CONFIDENCE) / families, 1.0)


@dataclass(frozen=True)
class Weighed:
    """A sample's hits, heaviest first, with their weights under a method over the estimate."""

    weights: Array
    shares: Array  # of the risk

    def remainder(self, families: float, beyond: float, estimate: float) -> Remainder:
        """With the fewest paths whose bound would confirm, if the sample had these families."""
        above = np.append(0.0, np.cumsum(self.shares[:-1]))
        allowed = share_bound(above, families) <= _LARGEST_BOUND - beyond / estimate
        left = max(int(np.count_nonzero(allowed)) - 1, 0)
        heaviest, share = min(float(self.weights[left]), _HEAVIEST), float(above[left])
        variance = float(np.minimum(self.weights, heaviest) @ self.shares) - 1
        bound = float(share_bound(share, families))
        return Remainder(SEARCH, SEEN * heaviest, share, bound, beyond, variance, heaviest)


def weighed(pilot: Pilot, proposal: Proposal, sample: Sample) -> Weighed | None:
    """None for a method whose weights are no function of the path."""
    method, guide, problem = proposal.method, proposal.guide, pilot.problem
    layout, hits = sample.design.layout, sample.hits(_HITS)
    if isinstance(guide, NoiseMixture):
        logs = log_weights(guide, run_here(pilot, sample.model, layout, hits.noise).read)
    else:
        with pilot.team.stop.interruptible():
            paths = problem.weighing_paths(method, guide)
        if paths is None:
            return None
        ends = run_here(pilot, paths, layout, hits.noise).ends
        logs = np.where(ends[:, PEAK] == math.inf, ends[:, p.LOG_WEIGHT], math.inf)
    weights = np.exp(np.fmin(logs - math.log(sample.estimate), math.log(_HEAVIEST)))
    order = np.argsort(-weights, kind="stable")
    return Weighed(weights[order], hits.weights[order] / hits.weights.sum())


def of_every_route(method: str, heaviest: float, rounding: float = 0.0) -> Remainder:
    """For a method whose weights are nowhere above `heaviest` times the answer."""
    bound = float(share_bound(0.0, SEEN))
    return Remainder(method, SEEN * heaviest, share_bound=bound, rounding=rounding)
