"""Plain Monte Carlo. Where it can be afforded, nothing is safer."""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.methods.scene import Candidate, Proposal, Scene


def propose(scene: Scene) -> Iterator[Proposal]:
    yield Proposal("Monte Carlo", replace(scene.base, name="mc"))


CANDIDATE = Candidate("Monte Carlo", None, propose)
