"""Importance sampling from a law that is fitted to the hits of the search: a mixture on the noise,
or feedback on the state where a path must be steered as it goes.

If a fresh sample of hits holds some that the mixture would seldom draw, they are added to its data,
and it is fitted again.
"""

from collections.abc import Iterator

from rare_hpc.methods.choice.agreement import BELIEVABLE
from rare_hpc.methods.choice.remainder import weighed
from rare_hpc.methods.feedback.lessons import Learner, can_learn, proposal_of
from rare_hpc.methods.noise.fitting import fitted_mixture
from rare_hpc.methods.noise.sample import Hits, joined
from rare_hpc.methods.noise.stored import BY_MIXTURE, Design
from rare_hpc.methods.scene import NOISE, Candidate, Proposal, Scene

_HITS = 2000  # of a sample
_WELL_COVERED = 1e5  # paths: a run has about so many anyway


def _mixture(scene: Scene, design: Design, hits: list[Hits]) -> Proposal | None:
    scene.pilot.announce("fitting a mixture to the hits")
    mixture = fitted_mixture(scene.pilot, scene.searched.model, design, hits)
    return Proposal("mixture on the noise", BY_MIXTURE, mixture) if mixture else None


def _feedback(scene: Scene, design: Design, hits: Hits) -> Proposal | None:
    if not can_learn(scene):
        return None
    scene.pilot.announce("learning feedback from the hits")
    learner = Learner(scene)
    lesson = learner.of_noise(scene.searched.model, design.layout, hits)
    found = learner.settled([lesson], final=True)
    return found and proposal_of("feedback learned from the search", found[0])


def propose(scene: Scene) -> Iterator[Proposal]:
    searched = scene.searched
    if not (searched.found and (design := searched.found.design) and (sample := searched.sample)):
        return
    known = searched.found.hits
    if mixture := _mixture(scene, design, known):
        yield mixture
    if feedback := _feedback(scene, design, joined(known)):
        yield feedback
    if not (mixture and sample.hit_families >= BELIEVABLE):
        return
    found = weighed(scene.pilot, mixture, sample)
    if found and found.cover(sample.hit_families, 0.0, 1.0).paths <= _WELL_COVERED:
        return
    if mixture := _mixture(scene, design, [*known, sample.hits(_HITS)]):
        sample.forget_hits()  # those that it was fitted to cannot show what it misses
        yield mixture


CANDIDATE = Candidate("a law fitted to the search", NOISE, propose, extreme=True)
