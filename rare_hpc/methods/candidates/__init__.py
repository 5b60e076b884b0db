"""The methods that `auto` may choose. Each is one module that defines a `CANDIDATE`."""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.language.chains import is_chain
from rare_hpc.methods.candidates import (
    chain,
    cooled,
    design_points,
    evened,
    feedback,
    fitted,
    grid,
    guided,
    look_ahead,
    monte_carlo,
    splitting,
    widened,
)
from rare_hpc.methods.scene import Candidate, Proposal, Scene


def _for(chains: bool, candidate: Candidate) -> Candidate:
    """The candidate for chains alone, or for all other models."""

    def propose(scene: Scene) -> Iterator[Proposal]:
        if bool(scene.model and is_chain(scene.model.system)) == chains:
            yield from candidate.propose(scene)

    return replace(candidate, propose=propose)


# In the order in which they are asked: those that are quick to answer or to decline come first.
# A chain is cheap to simulate, so there splitting and plain tilts are quicker than learning.
CANDIDATES = (
    *(monte_carlo.CANDIDATE, design_points.CANDIDATE, chain.CANDIDATE),
    *(evened.CANDIDATE, _for(True, splitting.CANDIDATE), _for(True, fitted.CANDIDATE)),
    *(module.CANDIDATE for module in (grid, look_ahead, cooled, feedback, widened, guided)),
    *(_for(False, fitted.CANDIDATE), _for(False, splitting.CANDIDATE)),
)
