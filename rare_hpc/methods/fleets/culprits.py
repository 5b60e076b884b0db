"""The route of a hit in a model with fleets: the agent or the pair that made it."""

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.language.fleets.system import FleetSystem
from rare_hpc.particles import Array


def agent_names(model: FleetSystem) -> list[str]:
    """Of all kinds in turn. The first stands for a hit by the model as a whole."""
    return ["target", *(name for kind in model.kinds[1:] for name in kind.agents)]


def culprits(model: FleetSystem, rows: Array) -> Array:
    """Two rows of positions in `agent_names`, the lower first. A lone agent is in both."""
    notes = rows[:, p.STATE + model.first_note :].T[: at.MILESTONES].astype(np.int64)
    firsts = np.cumsum([0, *(len(kind.agents) for kind in model.kinds)])
    return np.sort(firsts[notes[at.CULPRIT_KIND]] + notes[[at.CULPRIT, at.CULPRIT_PARTNER]], axis=0)


def route_numbers(model: FleetSystem, rows: Array) -> Array:
    low, high = culprits(model, rows)
    return low * sum(len(kind.agents) for kind in model.kinds) + high
