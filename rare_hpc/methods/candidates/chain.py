"""For a chain without flows: list its likeliest states, solve it on them, and steer by that.

The simulation removes the error of the truncation. Where paths leave the list too seldom to
matter, the solution bounds the answer from both sides, and no route can be missing from it. A law
whose paths reproduce that value then needs no other method to confirm it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc.language.calculus import constant_value, walk
from rare_hpc.language.chains import is_chain
from rare_hpc.language.listing import UNKNOWN, Chain, Listing
from rare_hpc.methods.absorption import Absorption, absorption
from rare_hpc.methods.agreement import CONTRADICTION
from rare_hpc.methods.scene import EQUATIONS, Candidate, Proposal, Scene
from rare_hpc.particles import Array

_SIZES = (1500, 6000, 24_000, 100_000)  # states; the list grows until it holds all the risk
_MOST_VALUES = 2**23  # states times outcomes, which a law stores
_NEGLIGIBLE = 1e-9  # beside the hits so far; low, since one way in is counted, of many
# Shares of the risk that may lie beyond the list: where it stops growing, and where it still counts
# as whole, which is a tenth of what a second opinion must expose.
_AMPLE, _CLOSED = 0.005, 0.02
_CHECKED = 0.015  # the standard error at which the paths are compared with the solution
_TIMES = 32
_WAVE_COST, _STATE_COST, _PRODUCT_COST = 5e3, 30.0, 1.0  # nanoseconds for each operation


@dataclass(frozen=True)
class Solved:
    proposal: Proposal
    value: float | None  # the model's answer, where the list holds all the risk


def solved(scene: Scene) -> Solved | None:
    problem, pilot = scene.model, scene.pilot
    if not (problem and is_chain(problem.system)):
        return None
    system = problem.system
    if not (listing := Listing.of(system, problem.horizon, _SIZES[1])):
        return None
    pilot.announce("solving the chain on its likeliest states")
    count = len(system.outcomes) - sum(len(jump.branches) for jump in system.initial)
    operations = len(walk(system.expressions))
    unlisted = max(1 - listing.chances.sum(), 0.0) * (len(listing.chances) == _SIZES[1])
    best, closed, before = None, False, -1
    for size in _SIZES:
        listing.grow(
            min(size, _MOST_VALUES // max(count, 1)),
            _NEGLIGIBLE,
            lambda states: pilot.charge(operations * (_WAVE_COST + _STATE_COST * states)),
        )
        if listing.expanded == before or (size > _SIZES[1] and pilot.cost > pilot.budget):
            break
        before = listing.expanded
        if listing.hits:
            chain = listing.chain()
            with pilot.team.stop.interruptible():
                found = absorption(chain, listing.chances, problem.horizon, _TIMES)
            if not found:
                break
            pilot.charge(_PRODUCT_COST * found.products)
            best = (chain, found) if found.hit > 0 else best
            closed = found.left + unlisted <= _CLOSED * found.hit
            if found.left + unlisted <= _AMPLE * found.hit:
                break
    if not best:
        return None
    tables = _tables(listing, *best, count, pilot.generator())
    return Solved(scene.by_law("solved chain", "doob", tables), best[1].hit if closed else None)


def _tables(
    listing: Listing, chain: Chain, found: Absorption, count: int, random: np.random.Generator
) -> dict[str, Array]:
    """The expanded states in the order of their keys. Then come three that stand for the target,
    the abandon set and the states that were not reached."""
    system, size = listing.system, len(chain.states)
    multipliers = 1 + random.random(len(system.variables))
    keys = listing.rows[chain.states] @ multipliers
    order = np.append(np.argsort(keys), size + np.arange(3))
    place = np.argsort(order)
    after = np.full((size + 3, count), float(size + UNKNOWN))
    after[place[chain.source], chain.outcome] = place[chain.after]
    risk = listing.chances * found.u[-1, chain.starts]
    initial = [
        np.bincount(taken, risk / risk.sum(), len(jump.branches))
        / [constant_value(b.probability) or 1 for b in jump.branches]
        for jump, taken in zip(system.initial, listing.branches.T)
    ]
    u = found.u[:, order]
    u[:, size + UNKNOWN] = np.nan
    beyond = np.abs(keys).max(initial=0.0) + np.arange(1.0, 4.0) + 1 / math.pi
    return {
        "multipliers": multipliers,
        "keys": np.append(keys, beyond)[order],
        "u": u,
        "after": after,
        "initial": np.concatenate([*initial, [1.0]]).clip(1e-300),
    }


def is_whole(scene: Scene) -> bool:
    """Whether the list holds all the risk, and paths under its law give the value that it does."""
    found, pilot = scene.once(solved), scene.pilot
    if not (found and found.value):
        return False
    recipe, weights = pilot.recipe(found.proposal.method, found.proposal.guide), np.empty(0)
    size, paths = pilot.particles, 0
    while pilot.cost < pilot.budget:
        trial = pilot.again(found.proposal.method, recipe, size)
        paths += trial.recipe.particles
        scale = math.log(trial.recipe.particles) - math.log(found.value)
        weights = np.append(weights, np.exp(trial.last.log_weight + scale))
        mean, size = weights.sum() / paths, 2 * paths
        error = math.sqrt(max((weights**2).sum() / paths - mean**2, 0.0) / paths)
        if error <= _CHECKED:
            return abs(mean - 1) <= CONTRADICTION * math.hypot(error, _AMPLE)
    return False


def propose_whole(scene: Scene) -> Iterator[Proposal]:
    if scene.once(is_whole) and (found := scene.once(solved)):
        yield replace(found.proposal, label="chain solved in full")


def propose(scene: Scene) -> Iterator[Proposal]:
    if (found := scene.once(solved)) and not scene.once(is_whole):
        yield found.proposal


WHOLE, CANDIDATE = Candidate(None, propose_whole), Candidate(EQUATIONS, propose)
