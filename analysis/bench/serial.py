"""Rank 0's serial work, and the rank count at which it would bring efficiency down to 80%.

With parallel work W and serial work S, efficiency on P ranks is (W + S) / (W + P S).
"""

import time
from dataclasses import replace

from analysis.bench.runs import EIGHT_LEVELS
from analysis.bench.tools import Rows
from rare_hpc.engine import loop, shards
from rare_hpc.engine.team import Team
from rare_hpc.job.job import Job
from rare_hpc.job.method import Method
from rare_hpc.methods.problem import pose
from rare_hpc.methods.recipes import recipe_of
from rare_hpc.models.free_flight import free_flight

RANKS = 256
NETWORK = 10e9  # bytes a second into and out of rank 0: assumed, for a 100 Gbit/s link


def projection() -> Rows:
    method = Method(name="ips", levels=tuple(EIGHT_LEVELS[:2]), particles=60_000)
    recipe = recipe_of(pose(Job(360.0, dt=1.0), free_flight(8).system()), method, None, "bench")
    population, parallel, serial, moved = loop.origin(recipe, 0, 1), 0.0, 0.0, 0
    for _ in recipe.thresholds:
        began = time.perf_counter()
        task = replace(loop.split(recipe, population), census=0)  # only a run's first replicates
        moved += task.broods.nbytes + sum(
            task.parents.take(shards.own_parents(shard), axis=0).nbytes
            for shard in shards.deal(task.broods, RANKS)
        )
        sent = time.perf_counter()
        harvest = Team().mutate(recipe.mutator, task)
        mutated = time.perf_counter()
        population = loop.collect(population, task, harvest)
        serial += sent - began + time.perf_counter() - mutated
        parallel += mutated - sent
        moved += population.rows.nbytes
    count, wire = method.size * len(recipe.thresholds), moved / NETWORK
    return [
        ("mutation per particle and level", f"{1e6 * parallel / count:.0f} µs"),
        ("rank 0's serial work per particle and level", f"{1e6 * serial / count:.2f} µs"),
        ("bytes through rank 0 per particle and level", f"{moved / count:.0f}"),
        ("projected ranks at 80% efficiency", f"{(0.25 * parallel / (serial + wire) + 1.25):.0f}"),
    ]
