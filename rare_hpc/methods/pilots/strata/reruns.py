"""Single paths on all ranks: fresh ones, or known noise under another step, with other agents, or
along a line."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine import loop
from rare_hpc.engine.splitting import FixedSplitting
from rare_hpc.methods.estimators.strata.chains import EncounterChains
from rare_hpc.methods.estimators.strata.evaluation import Evaluator
from rare_hpc.methods.estimators.strata.stored import Stratum
from rare_hpc.methods.estimators.subset import runs
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.particles import Array, Poll, Task, TaskOutput

# Gives a number for each vector. It is pickled, and may depend on no other vector.
Measure = Callable[[Evaluator, Stratum, Array], Array]


@dataclass(frozen=True, eq=False)
class _Rerun:
    chains: EncounterChains
    stratum: Stratum
    measure: Measure
    width, lanes = p.STATE, EncounterChains.lanes

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return events

    def attach(self, model: object) -> "_Rerun":
        return self

    def mutate(self, task: Task, poll: Poll) -> TaskOutput:
        evaluate, layout = self.chains.evaluator(lambda _: poll(0.0)), self.chains.design.layout
        noise = runs.noise_in((task.objects[int(k)] for k in task.siblings[:, p.PARENT]), layout)
        values = self.measure(evaluate, self.stratum, noise)
        census, (steps, cost) = np.zeros((len(noise), p.CENSUS_WIDTH)), evaluate.spent
        census[:, p.ID], census[:, p.END_PEAK] = task.siblings[:, p.FIRST_ID], values
        return TaskOutput(census=[census], steps=steps, events=cost)


def measured(
    pilot: Pilot, chains: EncounterChains, stratum: Stratum, noise: Array, measure: Measure
) -> Array:
    siblings = np.zeros((len(noise), p.SIBLING_WIDTH))
    siblings[:, [p.PARENT, p.FIRST_ID, p.FIRST_INDEX]] = np.arange(len(noise))[:, None]
    siblings[:, p.COUNT], parents = 1, np.zeros((len(noise), p.STATE))
    task = Task(parents, siblings, pilot.key(), 1, np.inf, objects=[z.tobytes() for z in noise])
    census = pilot.mutate(_Rerun(chains, stratum, measure), task).census
    return p.in_id_order(census, p.CENSUS_WIDTH)[:, p.END_PEAK]


def census_of(pilot: Pilot, mutator: p.Mutator, count: int) -> Array:
    """Of so many fresh particles."""
    recipe = loop.Recipe(mutator, pilot.key(), count, (), FixedSplitting(()))
    task = replace(loop.split(recipe, loop.origin(recipe, 0, 1)), census=0)
    return p.in_id_order(pilot.mutate(mutator, task).census, p.CENSUS_WIDTH)


def seeds_of(task: Task) -> tuple[Array, Array]:
    """The ID of each of those, and a seed for its noise."""
    siblings = p.singly(task.siblings, 0, int(task.siblings[:, p.COUNT].sum()))
    seeds = runs.keys_of(task, siblings) >> np.uint64(11)
    return siblings[:, p.FIRST_ID].astype(np.int64), seeds.astype(np.float64)


def peaks(evaluate: Evaluator, stratum: Stratum, noise: Array) -> Array:
    return evaluate(stratum, noise, stratum.seats).peak


def distances(evaluate: Evaluator, stratum: Stratum, noise: Array) -> Array:
    """Up to 1, which stands for any far one."""
    return np.minimum(evaluate.distances(stratum, noise, stratum.seats), 1.0)
