"""What `auto` tries on a model with fleets.

Raising a rare jump for all N agents spreads the weights by a factor that grows with N. So one
method makes rare jumps common for a single agent or pair on each path, and looks for no route
beyond that. The other raises them gently for all, and follows the score by splitting, with
particles for every group.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from rare_hpc.language.fleets.system import FleetSystem
from rare_hpc.methods.candidates import monte_carlo
from rare_hpc.methods.fleets.rarities import Rarity, rarities
from rare_hpc.methods.scene import SCORE, WIDENING, Candidate, Proposal, Scene

# How many rare things a path should have, on average. Each one multiplies the weight of a path
# that has none by e.
_SHARED, _OF_FOCUS, _OF_ALL = 0.7, 1.2, 1.0
_OF_ALL_LADDER = (1.0, 3.0, 8.0)  # without a focus: a target may need several agents to fail
_MOST_CHANCE = 0.4  # of any one
# A route through one pair's failures has a few heavy hits, which a small trial may lack.
_SPLITTING_CAUTION = 2.0


def _model(scene: Scene) -> FleetSystem:
    model = scene.pilot.problem.subject
    assert isinstance(model, FleetSystem)
    return model


def _found(scene: Scene) -> list[Rarity]:
    return rarities(scene.pilot)


def _evenly(rare: list[Rarity], expected: float) -> dict[Rarity, float]:
    """Factors that make all equally likely, as nothing tells which of them matters."""
    return {x: min(expected / len(rare), _MOST_CHANCE) / x.chance for x in rare}


def _for_all(model: FleetSystem, rare: list[Rarity], expected: float) -> dict[Rarity, float]:
    """One factor for all, so that the likelier failures stay the likelier."""
    natural = sum(x.chance * len(model.kinds[x.kind].agents) for x in rare)
    return {x: min(expected / natural, _MOST_CHANCE / x.chance) for x in rare}


def _table(factors: Mapping[Rarity, float]) -> dict[str, Any]:
    """Rounded, for people to read."""
    return {x.name: float(f"{f:.2g}") for x, f in factors.items() if f > 1}


def _tilts(scene: Scene, of_all: float) -> dict[str, Any]:
    rare = scene.once(_found)
    factors = _evenly([x for x in rare if not x.kind], _SHARED)
    factors |= _for_all(_model(scene), [x for x in rare if x.kind], of_all)
    return {
        key: _table({x: factor for x, factor in factors.items() if x.is_jump == is_jump})
        for key, is_jump in (("rates", True), ("branches", False))
    }


def _common(scene: Scene) -> Iterator[Proposal]:
    model, rare = _model(scene), scene.once(_found)
    ours = [x for x in rare if x.kind == model.focus_kind]
    if model.score.fleet and ours:
        focus, whom = _table(_evenly(ours, _OF_FOCUS)), "pair" if model.score.pairs else "agent"
        method = replace(scene.base, name="is", focus=focus, **_tilts(scene, 0.0))
        yield Proposal(f"rare jumps made common, for one {whom} at a time", method)
    tried: list[dict[str, Any]] = [{"rates": {}, "branches": {}}]
    for expected in _OF_ALL_LADDER if not (model.score.pairs and ours) else ():
        if (tilts := _tilts(scene, expected)) not in tried:
            tried.append(tilts)
            yield Proposal("rare jumps made common", replace(scene.base, name="is", **tilts))


def _splitting(scene: Scene) -> Iterator[Proposal]:
    rule = "systematic-mode" if _model(scene).group_count != 1 else "systematic"
    method = replace(scene.base, name="ips", splitting=rule, **_tilts(scene, _OF_ALL))
    scene.pilot.announce("climbing the score")
    trial = scene.pilot.climb(method)
    label = "splitting with rare jumps raised" if method.is_tilted else "splitting"
    yield Proposal(label, trial.method, caution=_SPLITTING_CAUTION)


CANDIDATES = (monte_carlo.CANDIDATE, Candidate(WIDENING, _common), Candidate(SCORE, _splitting))
