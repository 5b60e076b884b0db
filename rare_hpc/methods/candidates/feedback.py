"""Heat the model until the target is common, learn a law from the hits, and cool it again.

Each kind of randomness is heated alone as well as with the others: together, the kind that
responds most would hide the routes of the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from rare_hpc.engine.loop import Recipe
from rare_hpc.job.method import Method
from rare_hpc.methods.feedback import heating, odds
from rare_hpc.methods.feedback.lessons import Learner, Lesson, can_learn, proposal_of
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.recipes import compiled
from rare_hpc.methods.scene import HEATING, Candidate, Proposal, Scene
from rare_hpc.methods.tilts import felt_noises

_COMMON = 0.04  # of the paths
# A kind that needs this many more levels than another has routes whose logarithm of the chance is
# several times as far below zero.
_FAR_HOTTER = 3
_HOT_COST = 5e8  # nanoseconds for the first hits, unless that gives fewer than
_FEWEST_HITS = 60
_PLAIN = Method(name="mc")


@dataclass(frozen=True)
class _Heated:
    level: int
    heat: float
    share: float  # of the paths that hit
    cost: float  # of one
    problem: Problem
    recipe: Recipe


def _hot(scene: Scene, kinds: list[str], levels: int) -> _Heated | None:
    """At the least heat that makes hits common; if none does, at the one that gave most."""
    pilot, model, tried = scene.pilot, scene.model, []
    assert model
    with pilot.on(model):
        plain = pilot.recipe(_PLAIN)
    for level in range(1, min(levels + 1, heating.LEVELS)):
        heat = heating.heat_at(level, kinds)
        problem = replace(model, subject=heating.heated(model.system, heat), horizon=scene.until)
        steering = heating.stirring(problem, model.system, level, kinds)
        recipe = replace(plain, mutator=compiled(problem, _PLAIN, steering))
        trial = pilot.again(_PLAIN, recipe, pilot.particles / 2)
        size = trial.recipe.particles
        tried.append(
            _Heated(level, heat, len(trial.last.rows) / size, trial.cost / size, problem, recipe)
        )
        if tried[-1].share >= _COMMON or pilot.cost > pilot.budget:
            break
    return max((x for x in tried if x.share), key=lambda x: x.share, default=None)


def _cooled(learner: Learner, hot: _Heated) -> Lesson | None:
    pilot = learner.pilot
    affordable = max(_HOT_COST / hot.cost, _FEWEST_HITS / hot.share)
    size = min(
        learner.size(hot.share, cold=False), affordable, (pilot.budget - pilot.cost) / hot.cost / 4
    )
    return learner.cooled(
        learner.follow(hot.problem, hot.recipe, max(size, pilot.particles)), hot.heat
    )


def propose(scene: Scene) -> Iterator[Proposal]:
    if not (scene.model and can_learn(scene)):
        return
    if quick := odds.proposal_of(scene):  # for a chain, far quicker to fit than a network
        yield quick
        return
    scene.pilot.announce("heating the model, and learning from its hits")
    kinds, learner = heating.kinds_of(scene.model.system), Learner(scene)
    starts = [x for kind in kinds if (x := _hot(scene, [kind], heating.LEVELS))]
    if len(kinds) > 1:
        # Together they add something only where that takes less heat.
        alone = min((x.level for x in starts if x.share >= _COMMON), default=heating.LEVELS)
        both = _hot(scene, kinds, alone - 1)
        starts += [both] if both and (both.share >= _COMMON or alone == heating.LEVELS) else []
    least = min((x.level for x in starts if x.share >= _COMMON), default=heating.LEVELS)
    starts = [x for x in starts if x.level <= least + _FAR_HOTTER]
    lessons = []
    for hot in starts:
        lesson = _cooled(learner, hot)
        if lesson and len(starts) > 1 and (rough := learner.settled([lesson], final=False)):
            lesson = rough[1]
        lessons += [lesson] if lesson else []
    if lessons and (found := learner.settled(lessons, final=True)):
        yield proposal_of("feedback learned under heat", found[0])


def _is_needed(scene: Scene) -> bool:
    """A Brownian motion, or a run of several jumps, can take a route on which no score rises and no
    single normal is rare."""
    if not (scene.model and can_learn(scene)):
        return False
    return any(felt_noises(scene.model.system)) or len(scene.model.system.spontaneous) > 1


CANDIDATE = Candidate("feedback", HEATING, propose, extreme=True, is_needed=_is_needed)
