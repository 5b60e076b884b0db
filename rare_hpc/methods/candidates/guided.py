"""A guide on the time, the group and the score (reduced.py): as a change of law, or as levels."""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.language.calculus import is_zero
from rare_hpc.methods.guides import reduced
from rare_hpc.methods.guides.climbing import by_levels, first_climb
from rare_hpc.methods.scene import SCORE, Candidate, Proposal, Scene
from rare_hpc.store.folder import GUIDE

_MOST_STEERED_OUTCOMES = 48  # beyond it, rates by the guide cost more than the step they steer


def propose(scene: Scene) -> Iterator[Proposal]:
    problem = scene.pilot.problem
    if problem.is_black_box:
        return
    moves, system = scene.once(first_climb)[1], problem.system
    with scene.pilot.team.stop.interruptible():
        guide = reduced.learn(problem, moves)
    if guide is None:
        return
    control: tuple[str, ...] = ()
    if not all(is_zero(loading) for (loading,) in system.loadings([system.score]).values()):
        control += ("drift",)
    choices = system.spontaneous or any(len(jump.branches) > 1 for jump in system.jumps)
    if choices and len(system.outcomes) - len(system.initial) <= _MOST_STEERED_OUTCOMES:
        control += ("rates",)
    split = replace(by_levels(scene), splitting="systematic", guide=GUIDE, levels=guide.levels)
    if control:
        alone = replace(scene.base, name="is", guide=GUIDE, control=control)
        yield Proposal("guided control", alone, guide)
        yield Proposal("guided control and splitting", replace(split, control=control), guide)
    yield Proposal("guided splitting", split, guide)


CANDIDATE = Candidate(SCORE, propose)
