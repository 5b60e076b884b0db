"""Subset simulation on the noise, with the levels and moves that the search has found."""

from collections.abc import Iterator

from rare_hpc.methods.choice.entry import Sampled
from rare_hpc.methods.noise.stored import BY_SUBSET
from rare_hpc.methods.scene import NOISE, Candidate, Proposal, Scene


def propose(scene: Scene) -> Iterator[Proposal]:
    """The race may have asked already, to check another candidate."""
    if (sample := scene.searched.sample) and not sample.chains.any():
        yield Sampled("subset simulation", BY_SUBSET, sample.as_design(), sample=sample)


CANDIDATE = Candidate("subset simulation", NOISE, propose)
