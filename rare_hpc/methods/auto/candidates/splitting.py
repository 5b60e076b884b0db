"""Splitting on the score with rare jumps made common, and the changes of law that a pilot of
adaptive splitting suggests. It needs far fewer paths than the search of the noise, so it serves
costly models."""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.language.calculus import is_zero
from rare_hpc.methods.pilots.context import SCORE, Candidate, Context, Proposal
from rare_hpc.methods.pilots.fleets import proposals as of_fleets
from rare_hpc.methods.pilots.guides import reduced
from rare_hpc.methods.pilots.guides.exploration import by_levels, explore
from rare_hpc.methods.pilots.guides.moves import Moves
from rare_hpc.store.folder import GUIDE

_MOST_STEERED_OUTCOMES = 48  # beyond it, rates by the guide cost more than the step they steer


def _guided(context: Context, moves: Moves) -> Iterator[Proposal]:
    """By a guide on the time, the group and the score; see guides/reduced.py."""
    system = context.pilot.problem.system
    with context.pilot.team.stop.interruptible():
        guide = reduced.learn(context.pilot.problem, moves)
    if guide is None:
        return
    control: tuple[str, ...] = ()
    if not all(is_zero(loading) for (loading,) in system.loadings([system.score]).values()):
        control += ("drift",)
    choices = system.spontaneous or any(len(jump.branches) > 1 for jump in system.jumps)
    if choices and len(system.outcomes) - len(system.initial) <= _MOST_STEERED_OUTCOMES:
        control += ("rates",)
    if control:
        alone = replace(context.base, name="is", guide=GUIDE, control=control)
        yield Proposal("guided control", alone, guide)
    split = replace(by_levels(context), splitting="systematic", guide=GUIDE, levels=guide.levels)
    yield Proposal("guided splitting", split, guide)


def propose(context: Context) -> Iterator[Proposal]:
    pilot, moves = context.pilot, Moves()
    if not pilot.problem.can_split:
        return
    if pilot.problem.fleets:
        yield from of_fleets.propose(context)
        return
    pilot.announce("finding levels of the score")
    explored = explore(pilot, by_levels(context), moves).method
    if pilot.problem.equations:
        yield from _guided(context, moves)
    if explored.is_tilted:
        yield Proposal("splitting with rare jumps raised", explored)
    else:
        rule = "rms-mode" if explored.is_per_mode else "fas"
        method = replace(by_levels(context), splitting=rule, levels=explored.levels)
        yield Proposal("splitting", method)


def _is_needed(context: Context) -> bool:
    """A fleet cannot be annealed, but its rare jumps can be made common. And only a guide on the
    score moves with a target that paired runs perturb."""
    problem = context.pilot.problem
    return problem.is_paired or bool(problem.fleets and len(problem.fleets.merged.spontaneous) > 1)


CANDIDATE = Candidate("splitting", SCORE, propose, is_needed=_is_needed)
