"""Importance sampling of the noise, from a mixture that is fitted to the hits of the search.

If a fresh sample of hits holds some that the mixture would seldom draw, they are added to its data,
and it is fitted again.
"""

from collections.abc import Iterator

from rare_hpc.methods.choice.agreement import BELIEVABLE
from rare_hpc.methods.choice.remainder import weighed
from rare_hpc.methods.noise.fitting import fitted_mixture
from rare_hpc.methods.noise.sample import Hits, pooled
from rare_hpc.methods.noise.stored import BY_MIXTURE
from rare_hpc.methods.scene import NOISE, Candidate, Proposal, Scene

_FITS = 2
_HITS = 2000  # of a sample
_WELL_COVERED = 1e5  # paths: a run has about so many anyway


def propose(scene: Scene) -> Iterator[Proposal]:
    searched, pilot = scene.searched, scene.pilot
    if not (searched.found and (design := searched.found.design)):
        return
    known = Hits(searched.found.noise, searched.found.weights)
    for fit in range(_FITS):
        pilot.announce("fitting a mixture to the hits")
        if not (mixture := fitted_mixture(pilot, searched.model, design, known)):
            return
        if fit:
            searched.renew()  # hits that it was fitted to cannot show what it misses
        yield (proposal := Proposal("mixture on the noise", BY_MIXTURE, mixture))
        if not ((sample := searched.sample) and sample.hit_families >= BELIEVABLE):
            return
        found = weighed(pilot, proposal, sample)
        if found and found.cover(sample.hit_families, 0.0, 1.0).paths <= _WELL_COVERED:
            return
        known = pooled(known, sample.hits(_HITS))


CANDIDATE = Candidate("mixture on the noise", NOISE, propose, extreme=True)
