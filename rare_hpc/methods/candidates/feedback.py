"""Heat the model until the target is common, learn a law from the hits, and cool it again.

Each kind of randomness is heated alone as well as with the others: together, the kind that
responds most would hide the routes of the rest.
"""

from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.job.method import Method
from rare_hpc.methods.feedback import heating
from rare_hpc.methods.feedback.lessons import Learner, Lesson
from rare_hpc.methods.laws.law import BY_LAW
from rare_hpc.methods.normals import is_of_draws_alone
from rare_hpc.methods.recipes import compiled
from rare_hpc.methods.scene import HEATING, Candidate, Proposal, Scene

_COMMON = 0.05  # of the paths
_PLAIN = Method(name="mc")


def _hot_lesson(learner: Learner, kinds: list[str], until: float) -> tuple[Lesson | None, float]:
    """At the least heat that makes hits common; if none does, at the one that gave most."""
    pilot, model, tried = learner.pilot, learner.model, []
    for level in range(1, heating.LEVELS):
        heat = heating.heat_at(level, kinds)
        problem = replace(model, subject=heating.heated(model.system, heat), horizon=until)
        steering = heating.stirring(problem, model.system, level, kinds)
        with pilot.on(problem):
            recipe = replace(pilot.recipe(_PLAIN), mutator=compiled(problem, _PLAIN, steering))
        trial = pilot.again(_PLAIN, recipe, pilot.particles / 2)
        share = len(trial.last.rows) / trial.recipe.particles
        tried.append((share, heat, problem, recipe, trial.cost / trial.recipe.particles))
        if share >= _COMMON or pilot.cost > pilot.budget:
            break
    share, heat, problem, recipe, each = max(tried, key=lambda attempt: attempt[0])
    if not share:
        return None, heat
    size = min(learner.size(share, cold=False), (pilot.budget - pilot.cost) / each / 4)
    return learner.follow(problem, recipe, max(size, pilot.particles)), heat


def propose(scene: Scene) -> Iterator[Proposal]:
    if not scene.model or is_of_draws_alone(scene.model.system):
        return
    scene.pilot.announce("heating the model, and learning from its hits")
    kinds, lessons = heating.kinds_of(scene.model.system), []
    learner = Learner(scene.pilot, scene.model)
    for heated in [[kind] for kind in kinds] + [kinds] * (len(kinds) > 1):
        lesson = learner.cooled(*_hot_lesson(learner, heated, scene.until))
        if lesson and len(kinds) > 1 and (rough := learner.settled([lesson], final=False)):
            lesson = rough[1]
        lessons += filter(None, [lesson])
    if lessons and (found := learner.settled(lessons, final=True)):
        yield Proposal("feedback learned under heat", BY_LAW, found[0])


CANDIDATE = Candidate(HEATING, propose, extreme=True)
