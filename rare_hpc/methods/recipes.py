"""From a method whose settings are complete to a recipe for the level loop."""

from dataclasses import replace

from rare_hpc import particles as p
from rare_hpc.engine.loop import Recipe
from rare_hpc.engine.splitting import FixedEffort, FixedSplitting, Retrials, Rule
from rare_hpc.engine.strata import edges_of
from rare_hpc.job.method import Method
from rare_hpc.methods.estimators.conditioned import ByDiagram, Conditioned
from rare_hpc.methods.estimators.stored import AnyGuide
from rare_hpc.methods.estimators.strata.building import encounter_chains
from rare_hpc.methods.estimators.strata.stored import Decomposition
from rare_hpc.methods.estimators.subset.band_chains import chains_of
from rare_hpc.methods.estimators.subset.mixture import FromMixture
from rare_hpc.methods.estimators.subset.stored import Design, NoiseMixture
from rare_hpc.methods.problem import Problem
from rare_hpc.particles import Mutator

_BATCH_PARTICLES, _BATCH_VALUES = 2**20, 2**24


def mutator_of(problem: Problem, method: Method, guide: AnyGuide | None) -> Mutator:
    if isinstance(guide, NoiseMixture):
        return FromMixture.of(problem.paths(), guide)
    if isinstance(guide, ByDiagram):
        return Conditioned.of(problem)
    return problem.mutator(method, guide)


def recipe_of(problem: Problem, method: Method, guide: AnyGuide | None, purpose: str) -> Recipe:
    """Runs with different `purpose` use independent random streams."""
    key = p.stream_key(problem.seed, purpose)
    if isinstance(guide, Design | Decomposition):
        edges = edges_of([x.share for x in guide.strata], method.size)
        chains = (
            chains_of(problem, guide, edges)
            if isinstance(guide, Design)
            else encounter_chains(problem, guide, edges)
        )
        return replace(chains.recipe(key), sorter=problem.sorter(guide, chains))
    thresholds = problem.thresholds(method)
    name = method.splitting or ("systematic" if guide else "fas")
    groups = method.groups or problem.subject.group_count or 1
    effort = FixedEffort(name, method.size, groups, method.quotas, method.shares)
    rule: Rule = effort
    if method.name in ("fixed-splitting", "restart"):
        kind = Retrials if method.name == "restart" else FixedSplitting
        rule = kind(method.copies_for(len(thresholds)))
    strata = problem.origins(method)
    mutator = mutator_of(problem, method, guide)
    return Recipe(
        mutator=mutator,
        key=key,
        particles=method.size,
        thresholds=thresholds,
        rule=rule,
        origins=strata,
        origin_rule=None if strata is None else replace(effort, name="mr-mode"),
        sorter=None if method.steady_state else problem.sorter(guide, mutator),
    )


def batch_size(problem: Problem, method: Method) -> int:
    """Replicates that pass the levels together. It depends on the job, never on the ranks."""
    room = min(_BATCH_PARTICLES, _BATCH_VALUES // problem.width)
    # Where the population varies, it may grow.
    size = method.size * (8 if method.name in ("fixed-splitting", "restart") else 1)
    strata = problem.origins(method)
    size = max(size, 0 if strata is None else len(strata))
    return max(room // size, 1)
