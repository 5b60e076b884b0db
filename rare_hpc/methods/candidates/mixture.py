"""Importance sampling of the noise, from a mixture that is fitted to the hits of the search.

If a fresh sample of hits holds some that the mixture would seldom draw, they are added to its data,
and it is fitted again.
"""

from collections.abc import Iterator

import numpy as np

from rare_hpc.methods.choice.remainder import cover_of
from rare_hpc.methods.noise.fitting import fitted_mixture
from rare_hpc.methods.noise.mixture import log_weights
from rare_hpc.methods.noise.sample import Hits, pooled
from rare_hpc.methods.noise.stored import BY_MIXTURE
from rare_hpc.methods.scene import NOISE, Candidate, Proposal, Scene

_FITS = 3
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
        yield Proposal("mixture on the noise", BY_MIXTURE, mixture)
        if not (searched.sample and searched.sample.estimate):
            return
        hits = searched.sample.hits(_HITS)
        needed = cover_of(np.exp(log_weights(mixture, hits.noise)), hits.weights)[0]
        if needed <= _WELL_COVERED * searched.sample.estimate:
            return
        known = pooled(known, hits)


CANDIDATE = Candidate("mixture on the noise", NOISE, propose, extreme=True)
