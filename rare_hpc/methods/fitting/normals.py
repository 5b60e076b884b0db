"""A model whose only randomness is its initial draws, as a function of standard normals."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.job.method import Method
from rare_hpc.kernel.mixture import Mixture
from rare_hpc.language.system import System
from rare_hpc.methods.laws import mixture
from rare_hpc.methods.scene import Proposal, Scene, certain_modes, initial_values
from rare_hpc.methods.tilts import felt_noises
from rare_hpc.particles import Array, Task

Hits = Callable[[Array], Array]  # whether each row of normals leads to the target
_PER_COMPONENT = 20  # paths that set the shares, beside the pilot's usual number
_EVEN = 0.2  # of the shares stays spread evenly, as few paths measured them
_VALUES_AT_ONCE = 2**21
_DRAW_COST, _VALUE_COST = 15.0, 5.0  # nanoseconds


def is_of_draws_alone(system: System) -> bool:
    later = [jump for jump in system.forced if len(jump.branches) > 1 or jump.branches[0].draws]
    others = system.spontaneous or later or any(felt_noises(system))
    return bool(system.draws) and not others and certain_modes(system) is not None


def hits_of(scene: Scene) -> Hits:
    """The kernel decides, from initial states that are given to it."""
    assert scene.model
    pilot, system = scene.pilot, scene.model.system
    with pilot.on(scene.model):
        recipe = pilot.recipe(Method(name="mc"))
    draws, modes = list(system.draws.values()), certain_modes(system) or {}

    def hits(normals: Array) -> Array:
        count = len(normals)
        values = initial_values(
            system, modes | dict(zip(draws, mixture.variates(draws, normals).T))
        )
        rows, broods = np.zeros((count, recipe.mutator.width)), np.zeros((count, p.BROOD_WIDTH))
        for column, x in enumerate(system.variables, start=p.STATE):
            rows[:, column] = values[x]
        broods[:, p.PARENT] = broods[:, p.FIRST_ID] = np.arange(count)
        broods[:, p.COUNT] = np.isfinite(rows).all(axis=1)
        task = Task(rows, broods[broods[:, p.COUNT] > 0], recipe.key, 1, math.inf)
        found = np.zeros(count, dtype=bool)
        for block in pilot.mutate(recipe.mutator, task).survivors:
            found[block[:, p.ID].astype(np.int64)] = True
        pilot.charge(_DRAW_COST * normals.size)
        return found

    return hits


def with_fitted_shares(
    scene: Scene, label: str, start: Mixture, hits: Hits, fewest: int = 0
) -> Proposal:
    """Each component's share becomes its part in the weighted hits."""
    assert scene.model
    rng, size = scene.pilot.generator(), len(start.shares)
    count, risk = max(4 * scene.pilot.particles + _PER_COMPONENT * size, fewest), np.zeros(size)
    blocks = count * max(start.means.shape) // _VALUES_AT_ONCE + 1
    for _ in range(blocks):
        normals = mixture.sample(start, count // blocks, rng)
        parts, log_ratio = mixture.responsibilities(start, normals[hits(normals)])
        risk += np.exp(-log_ratio) @ parts
        scene.pilot.charge(_VALUE_COST * parts.size)
    if risk.any():
        start = replace(
            start,
            shares=(1 - _EVEN) * risk / risk.sum() + _EVEN * start.shares / start.shares.sum(),
        )
    tables = mixture.arrays_of({len(scene.model.system.outcomes) - 1: start})
    return replace(scene.by_law(label, "mixture", tables), fewest=fewest)
