"""Now and then a draw comes from a far wider law. That suits heavy tails, where one large draw
among many does it, and lifetimes that must all be short.

No route is looked for. The laws are a fixed list that reaches out in every direction, and hits
only shift the shares among them, within limits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.options import Mixture
from rare_hpc.methods.feedback.samples import normals_at
from rare_hpc.methods.laws import mixture
from rare_hpc.methods.paths import paths_of
from rare_hpc.methods.scene import WIDENING, Candidate, Proposal, Scene

_MOST_WIDE = 0.8  # of the draws that are made once
_SHIFTS, _SHIFTED_SCALE = (1.0, 2.0, 3.0, 4.2, 5.5), 0.85  # of all an outcome's draws, either way
_KEPT = 0.15  # of its first share, which each law keeps whatever the hits say
_ROUNDS, _FAMILIES = 3, 40.0
_ROUND_COST = 5e8  # nanoseconds


def _laws(size: int, wide: float) -> Mixture:
    means = np.outer([*_SHIFTS, *(-x for x in _SHIFTS)], np.ones(size))
    shifted = Mixture(np.ones(len(means)), means, np.full(means.shape, _SHIFTED_SCALE))
    own = mixture.scaled(size, [1.0])
    return mixture.joined((1 - wide, own), (wide / 2, mixture.widened(size)), (wide / 2, shifted))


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
            risk = risk + first[k].shares / paths.effective
            laws[k] = replace(law, shares=(1 - _KEPT) * risk / risk.sum() + _KEPT * first[k].shares)
        size = max(size / 4, pilot.particles)
    yield scene.by_law("widened draws", "mixture", mixture.arrays_of(laws))


CANDIDATE = Candidate(WIDENING, propose, extreme=True)
