"""Now and then a draw comes from a far wider law. That suits heavy tails, where one large draw
among many does it, and lifetimes that must all be short.

No route is looked for. The laws are a fixed list that reaches out in every direction, and hits
only shift the shares among them, within limits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.mixture import Mixture
from rare_hpc.language.calculus import draws_in, substitute
from rare_hpc.language.graph import all_of
from rare_hpc.language.system import System
from rare_hpc.methods.feedback.samples import normals_at
from rare_hpc.methods.fitting.paths import paths_of
from rare_hpc.methods.laws import mixture
from rare_hpc.methods.routes.parts import parts_of
from rare_hpc.methods.scene import WIDENING, Candidate, Proposal, Scene
from rare_hpc.particles import Array

_MOST_WIDE = 0.8  # of the draws that are made once
_SHIFTS, _SHIFTED_SCALE = (1.0, 2.0, 3.0, 4.2, 5.5), 0.85  # of all an outcome's draws, either way
_FEW = 6  # draws; to widen more at once seldom hits
_KEPT = 0.15  # of its first share, which each law keeps whatever the hits say
_PRIOR_HITS = 0.2  # for each law, so that a few hits do not choose among a thousand
_ROUNDS, _FAMILIES = 3, 40.0
_ROUND_COST = 5e8  # nanoseconds


def _laws(size: int, wide: float) -> Mixture:
    means = np.outer([*_SHIFTS, *(-x for x in _SHIFTS)], np.ones(size))
    shifted = Mixture(np.ones(len(means)), means, np.full(means.shape, _SHIFTED_SCALE))
    own = mixture.scaled(size, [1.0])
    return mixture.joined((1 - wide, own), (wide / 2, mixture.widened(size)), (wide / 2, shifted))


def _few_at_once(system: System) -> Array:
    """The small sets of initial draws that a part of the target reads, such as a pair's."""
    start = system.initial[-1].branches[0]
    parts = substitute([all_of(part) for part in parts_of(system.target)], start.assignments)
    place = {draw: k for k, draw in enumerate(start.draws)}
    sets = dict.fromkeys(frozenset(map(place.__getitem__, draws_in([part]))) for part in parts)
    few = [list(x) for x in sets if 1 < len(x) <= min(_FEW, len(place) - 1)]
    return np.array([np.bincount(x, minlength=len(place)) for x in few])


def propose(scene: Scene) -> Iterator[Proposal]:
    if not (scene.model and scene.model.system.draws):
        return
    pilot, system, usual = scene.pilot, scene.model.system, scene.usual
    rows, outcomes = usual.events(p.JUMPING)
    first = {}
    for k, (_, branch) in enumerate(system.outcomes):
        if branch.draws:
            # Each usual draw raises the weight by 1 / (1 - wide), so long paths set the share.
            most = np.bincount(usual.leg[rows[outcomes == k]]).max(initial=1)
            first[k] = _laws(len(branch.draws), _MOST_WIDE / most)
    if len(sets := _few_at_once(system)):
        last = len(system.outcomes) - 1
        first[last] = mixture.joined((0.5, first[last]), (0.5, mixture.apart(sets)))
    laws, size = dict(first), 4.0 * pilot.particles
    for _ in range(_ROUNDS):
        proposal = scene.by_law("widened draws", "mixture", mixture.arrays_of(laws))
        with pilot.on(scene.model):
            recipe = pilot.recipe(proposal.method, proposal.guide)
            while True:
                trial = pilot.again(proposal.method, recipe, size)
                if (
                    trial.families >= _FAMILIES
                    or 4 * trial.cost > _ROUND_COST
                    or pilot.fitting(size) < size
                ):
                    break
                size *= 4
            if not trial.reached:
                break
            paths = paths_of(pilot, trial)
        rows, outcomes = paths.events(p.JUMPING)
        for k, law in laws.items():
            mine = rows[outcomes == k]
            points = normals_at(paths, mine, system.outcome_names[k], system.outcomes[k][1].draws)
            risk = paths.weight[mine] @ mixture.responsibilities(law, points)[0]
            risk = risk + _PRIOR_HITS / paths.effective
            laws[k] = replace(law, shares=(1 - _KEPT) * risk / risk.sum() + _KEPT * first[k].shares)
        size = max(size / 4, pilot.particles)
    yield scene.by_law("widened draws", "mixture", mixture.arrays_of(laws))


CANDIDATE = Candidate(WIDENING, propose, extreme=True)
