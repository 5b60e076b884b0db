"""Splitting on the score, at levels that about a fifth of the particles pass."""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.methods.guides.climbing import by_levels, first_climb
from rare_hpc.methods.scene import SCORE, Candidate, Proposal, Scene


def propose(scene: Scene) -> Iterator[Proposal]:
    climbed = scene.once(first_climb)[0].method
    rule = "rms-mode" if climbed.is_per_mode else "fas"
    yield Proposal("splitting", replace(by_levels(scene), splitting=rule, levels=climbed.levels))
    if climbed.is_tilted:
        yield Proposal("splitting with rare jumps raised", climbed)


CANDIDATE = Candidate(SCORE, propose)
