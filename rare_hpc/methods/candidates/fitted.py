"""One tilt for each rate, branch, draw and noise, fitted to paths that climbed the score."""

import math
from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.methods.fitting import cross_entropy
from rare_hpc.methods.fitting.fits import fit_each
from rare_hpc.methods.guides.climbing import first_climb
from rare_hpc.methods.scene import SCORE, Candidate, Proposal, Scene

_MOST_STRATA = 32  # groups that each keep a share of the particles


def propose(scene: Scene) -> Iterator[Proposal]:
    pilot = scene.pilot
    if pilot.problem.is_black_box:
        return
    start = scene.once(first_climb)[0]
    pilot.announce("fitting a change of law by cross-entropy")
    method = cross_entropy.fitted(pilot, start, fit_each).method
    if not method.is_tilted:
        return
    if 1 < (pilot.problem.subject.group_count or math.inf) <= _MOST_STRATA:
        # One tilt aims at the main route. A share for every group keeps the others in the sample.
        method = replace(method, splitting="fas-mode", initial="per-mode")
    yield Proposal("fitted tilts", replace(method, name="is", splitting=None, levels=None))
    if method.levels:
        yield Proposal("fitted tilts and splitting", method)


CANDIDATE = Candidate(SCORE, propose)
