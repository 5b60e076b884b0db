"""Splitting on the score with rare jumps made common, and the changes of law that a climb up the
score suggests. It needs far fewer paths than the search of the noise, so it serves dear models."""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.language.calculus import is_zero
from rare_hpc.language.fleets.system import FleetSystem
from rare_hpc.methods.fleets import proposals as of_fleets
from rare_hpc.methods.guides import reduced
from rare_hpc.methods.guides.climbing import by_levels, explore
from rare_hpc.methods.guides.moves import Moves
from rare_hpc.methods.scene import SCORE, Candidate, Proposal, Scene
from rare_hpc.store.folder import GUIDE

_MOST_STEERED_OUTCOMES = 48  # beyond it, rates by the guide cost more than the step they steer


def _guided(scene: Scene, moves: Moves) -> Iterator[Proposal]:
    """By a guide on the time, the group and the score; see guides/reduced.py."""
    system = scene.pilot.problem.system
    with scene.pilot.team.stop.interruptible():
        guide = reduced.learn(scene.pilot.problem, moves)
    if guide is None:
        return
    control: tuple[str, ...] = ()
    if not all(is_zero(loading) for (loading,) in system.loadings([system.score]).values()):
        control += ("drift",)
    choices = system.spontaneous or any(len(jump.branches) > 1 for jump in system.jumps)
    if choices and len(system.outcomes) - len(system.initial) <= _MOST_STEERED_OUTCOMES:
        control += ("rates",)
    if control:
        alone = replace(scene.base, name="is", guide=GUIDE, control=control)
        yield Proposal("guided control", alone, guide)
    split = replace(by_levels(scene), splitting="systematic", guide=GUIDE, levels=guide.levels)
    yield Proposal("guided splitting", split, guide)


def propose(scene: Scene) -> Iterator[Proposal]:
    pilot, moves = scene.pilot, Moves()
    if pilot.problem.has_fleets:
        yield from of_fleets.propose(scene)
        return
    pilot.announce("climbing the score")
    climbed = explore(pilot, by_levels(scene), moves).method
    if not pilot.problem.is_black_box:
        yield from _guided(scene, moves)
    if climbed.is_tilted:
        yield Proposal("splitting with rare jumps raised", climbed)
    else:
        rule = "rms-mode" if climbed.is_per_mode else "fas"
        method = replace(by_levels(scene), splitting=rule, levels=climbed.levels)
        yield Proposal("splitting", method)


def _is_needed(scene: Scene) -> bool:
    """A fleet cannot be heated, but its rare jumps can be made common. And only a guide on the
    score moves with a target that paired runs perturb."""
    problem = scene.pilot.problem
    model = problem.subject
    return problem.is_paired or (
        isinstance(model, FleetSystem) and len(model.merged.spontaneous) > 1
    )


CANDIDATE = Candidate("splitting", SCORE, propose, is_needed=_is_needed)
