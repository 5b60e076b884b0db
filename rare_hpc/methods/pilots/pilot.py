"""Pilot runs. Their randomness is their own, so what they choose cannot bias the estimate."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine import loop
from rare_hpc.engine.loop import Recipe
from rare_hpc.engine.team import Exhausted, Team
from rare_hpc.job.method import Method
from rare_hpc.methods import settings
from rare_hpc.methods.estimators.stored import AnyGuide
from rare_hpc.methods.estimators.subset.stored import Levelled
from rare_hpc.methods.pilots.budget import Meter
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.recipes import recipe_of
from rare_hpc.particles import Array, Task, TaskOutput
from rare_hpc.population import Population, families

T = TypeVar("T")

PASS_SHARE = 0.2  # near the optimum of cost times variance for fixed-effort splitting
_FEWEST_SURVIVORS, _FEWEST_PARTICLES = 10, 100
_MOST_VALUES = 2**24  # in the particles of one trial
_SIMULATOR_SECONDS = 10.0  # that a trial of a slow simulator should take, if its particles allow
_CALLS = 300  # of a budget for each pilot particle: the search takes about 70, and may have 100
_MOST_GROWTH = 64
_MOST_LEVELS = 60
_WEIGHTY, _SIZEABLE = 1e-3, 20  # a group's share of the weight, and its particles
_TRACED_VALUES = 2**22  # per level
_ROWS_PER_PATH = 64


@dataclass
class Trial:
    """One replicate of a method, with all its levels."""

    method: Method
    recipe: Recipe
    populations: list[Population]  # from level 0; the others lose their states, but see `_bare`
    cost: float
    reached: bool  # whether the last level is the target, and has survivors

    @property
    def last(self) -> Population:
        return self.populations[-1]

    @property
    def estimate(self) -> float:
        return float(np.exp(self.last.tally.log_total[0])) if self.reached else 0.0

    @property
    def families(self) -> float:
        """The effective number of initial particles whose descendants carry the last level."""
        _, log_family = families(self.last.log_weight, self.last.replicate, self.last.founder)
        relative = np.exp(log_family - log_family.max(initial=-math.inf))
        return float(relative.sum() ** 2 / (relative**2).sum()) if len(relative) else 0.0


class Spent(NamedTuple):
    cost: float
    steps: int
    charged: int

    def since(self, before: "Spent") -> "Spent":
        return Spent(
            self.cost - before.cost, self.steps - before.steps, self.charged - before.charged
        )


@dataclass
class Pilot:
    problem: Problem
    team: Team
    particles: int = settings.PILOT_PARTICLES
    announce: Callable[[str], None] = lambda text: None
    budget: float = math.inf  # of cost; adaptive splitting gives up beyond it
    cost: float = 0.0
    _runs: int = field(default=0, repr=False)
    _name: str = field(default="pilot", repr=False)

    def __post_init__(self) -> None:
        self.meter = Meter(self.team)

    @property
    def steps(self) -> int:
        return self.meter.steps

    @property
    def spent(self) -> Spent:
        return Spent(self.cost, self.meter.steps, self.meter.charged)

    def branch(self) -> "Pilot":
        """For work that may go on beside this pilot's: its own randomness and accounts."""
        return replace(self, _runs=0, _name=self._purpose())

    def absorb(self, spent: Spent) -> None:
        """Count a branch's work."""
        self.cost += spent.cost
        self.meter.steps += spent.steps
        self.meter.charged += spent.charged

    def side_by_side(self, works: Sequence[Callable[["Pilot"], T]]) -> Generator[T, None, None]:
        """Their results, in order. Each gets a branch, and is begun early if ranks need work."""

        def run(work: Callable[[Pilot], T], branch: Pilot) -> Iterator[T]:
            with branch.meter.within(self.meter.left):
                result = work(branch)
            yield result

        branches, free = [self.branch() for _ in works], not self.meter.is_limited
        before = Spent(self.cost, 0, 0)
        with contextlib.ExitStack() as stack:
            coroutines = [
                self.team.ahead(run(*pair), lambda: free) for pair in zip(works, branches)
            ]
            for coroutine in coroutines:
                stack.callback(coroutine.close)
            for coroutine, branch in zip(coroutines, branches):
                try:
                    result = next(coroutine)
                finally:
                    self.absorb(branch.spent.since(before))
                coroutine.close()
                yield result

    def charge(self, cost: float) -> None:
        """Count work that is no simulation, and stop if that is due."""
        self.cost += cost
        self.team.check()

    def count(self, cost: float, steps: int) -> None:
        """The same for paths that rank 0 has run by itself."""
        self.absorb(Spent(cost, steps, steps))
        self.team.check()
        if self.meter.left.steps < 0:
            raise Exhausted("max_steps")

    def key(self) -> Array:
        """Fresh randomness."""
        return p.stream_key(self.problem.seed, self._purpose())

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.key().view(np.uint64))

    def _purpose(self) -> str:
        self._runs += 1
        return f"{self._name} {self._runs}"

    @contextlib.contextmanager
    def on(self, problem: Problem) -> Iterator[None]:
        """Work on a variant of the problem for a while."""
        own, self.problem = self.problem, problem
        try:
            yield
        finally:
            self.problem = own

    def mutate(self, mutator: p.Mutator, task: Task) -> TaskOutput:
        output = self.meter.mutate(mutator, task)
        births = 0 if task.stage else int(task.siblings[:, p.COUNT].sum())
        self.cost += mutator.cost(output.steps, output.events, births)
        return output

    def recipe(self, method: Method, guide: AnyGuide | None = None) -> Recipe:
        with self.team.stop.interruptible():
            return recipe_of(self.problem, method, guide, self._purpose())

    def stride(self) -> int:
        """Steps between the rows of a trace."""
        steps = self.problem.horizon / (self.problem.dt or math.inf)
        return max(round(steps / _ROWS_PER_PATH), 1) if math.isfinite(steps) else 8

    def run(self, method: Method, guide: AnyGuide | None = None) -> Trial:
        """One replicate of a method whose settings are complete."""
        return self._trial(method, self.recipe(method, guide))

    def fitting(self, particles: float, guide: AnyGuide | None = None) -> int:
        """As many of them as one trial may hold."""
        most = _MOST_VALUES // self.problem.width
        if (size := particle_bytes(self.problem, guide)) > 8 * self.problem.width:
            most = max(8 * _MOST_VALUES // size, _FEWEST_PARTICLES)
        return int(min(max(particles, _FEWEST_PARTICLES), most))

    def usual_particles(self, calls: int | None) -> int:
        """Fewer for a simulator whose steps are slow, or whose states are large; and within few
        calls of a function."""
        if calls:
            return self.fitting(min(calls / _CALLS, settings.PILOT_PARTICLES))
        seconds = self.problem.path_seconds
        return (
            self.fitting(min(_SIMULATOR_SECONDS / seconds, settings.PILOT_PARTICLES))
            if seconds
            else settings.PILOT_PARTICLES
        )

    def again(self, method: Method, recipe: Recipe, particles: float) -> Trial:
        """One more replicate of a recipe, with fresh randomness."""
        if particles != recipe.particles:
            recipe = _resized(recipe, self.fitting(particles))
        return self._trial(method, replace(recipe, key=self.key()))

    def _trial(self, method: Method, recipe: Recipe) -> Trial:
        populations, before = [loop.origin(recipe, 0, 1)], self.cost
        populations += map(self._bare, loop.levels(self.mutate, recipe, populations[0]))
        return Trial(method, recipe, populations, self.cost - before, len(populations[-1].rows) > 0)

    def _bare(self, population: Population) -> Population:
        rows = population.rows
        kept = np.column_stack([rows[:, : p.STATE], self.problem.jump_counts(rows)])
        return replace(population, rows=kept, objects=())

    def sample(self, method: Method) -> Array:
        """A trace of some ordinary paths, from their start to their end."""
        size = min(self.particles // 4, _TRACED_VALUES // (_ROWS_PER_PATH * self.problem.width))
        recipe = self.recipe(replace(method, levels=(), particles=max(size, 10), quotas=None))
        task = replace(loop.split(recipe, loop.origin(recipe, 0, 1)), trace=self.stride())
        trace = self.mutate(recipe.mutator, task).trace
        return p.in_id_order(trace, self.problem.width + p.TRACE_EXTRA)

    def adaptive_splitting(
        self, method: Method, observe: Callable[[Array], None] | None = None, growth: int = 1
    ) -> Trial:
        """IPS on levels that are chosen as it goes (Cerou and Guyader 2007). `observe` gets a trace
        at each level.

        Each level is run twice from the same keys: to the end, which gives every particle's peak
        score, and then, for the particles above the chosen quantile, up to that level.
        """
        method = replace(method, levels=(), particles=self.particles * growth, quotas=None)
        recipe, before = self.recipe(method), self.cost
        population = loop.origin(recipe, 0, 1)
        populations, size, base = [population], method.size, math.nan
        while True:
            task = replace(loop.split(_resized(recipe, size), population), threshold=math.inf)
            task = replace(task, census=int(task.siblings[:, p.COUNT].sum()))
            every = math.ceil(size * _ROWS_PER_PATH * self.problem.width / _TRACED_VALUES)
            every = max(every, size // method.size)
            traced = replace(task, trace=self.stride(), trace_every=every) if observe else task
            output = self.mutate(recipe.mutator, traced)
            if observe:
                observe(p.in_id_order(output.trace, self.problem.width + p.TRACE_EXTRA))
            census = p.in_id_order(list(output.census), p.CENSUS_WIDTH)
            peaks, log_weight = census[:, p.END_PEAK], census[:, p.END_LOG_WEIGHT]
            if math.isnan(base) and np.isfinite(peaks).any():
                base = peaks[np.isfinite(peaks)].min()
            last = max(recipe.thresholds, default=-math.inf)
            threshold = _next_level(peaks, np.ones(len(peaks)), last, base)
            if method.is_per_mode:
                group = task.parents[task.siblings[:, p.PARENT].astype(np.int64), p.GROUP]
                group = np.repeat(group, task.siblings[:, p.COUNT].astype(np.int64))
                for mine, weight in _weighty_groups(group, log_weight):
                    threshold = min(threshold, _next_level(peaks[mine], weight, last, base))
            passing = np.flatnonzero(peaks >= threshold)
            room = self.budget - self.cost
            can_grow = size < _MOST_GROWTH * self.particles
            can_grow &= 4 * recipe.mutator.cost(output.steps, output.events) < room
            if len(passing) < _FEWEST_SURVIVORS and can_grow:
                size *= 4
                continue
            if len(recipe.thresholds) == _MOST_LEVELS or not len(passing) or room < 0:
                threshold = math.inf
            if threshold < math.inf:
                task = replace(task, threshold=threshold, census=0)
                output = self.mutate(recipe.mutator, _only(task, passing))
                recipe = replace(recipe, thresholds=(*recipe.thresholds, threshold))
            population, size = loop.collect(population, task, output), method.size
            reached = threshold == math.inf and len(population.rows) > 0
            if threshold < math.inf or reached:
                populations.append(self._bare(population))
            if threshold == math.inf:
                method = replace(method, levels=recipe.thresholds)
                return Trial(method, recipe, populations, self.cost - before, reached)


def particle_bytes(problem: Problem, guide: AnyGuide | None = None) -> int:
    """With an object's pickle, rounded up, as its length may differ a little between processes."""
    if isinstance(guide, Levelled):
        return 8 * (problem.width + guide.layout.width)
    pickled = problem.object_bytes
    return 8 * problem.width + (pickled and 2 ** pickled.bit_length())


def _resized(recipe: Recipe, size: int) -> Recipe:
    def resized(rule: Any) -> Any:
        return rule and replace(rule, particles=size)

    rule, origin_rule = resized(recipe.rule), resized(recipe.origin_rule)
    return replace(recipe, particles=size, rule=rule, origin_rule=origin_rule)


def _only(task: Task, ids: Array) -> Task:
    """The same task for some of its particles."""
    siblings = task.siblings[np.searchsorted(task.siblings[:, p.FIRST_ID], ids, side="right") - 1]
    siblings[:, p.FIRST_INDEX] += ids - siblings[:, p.FIRST_ID]
    siblings[:, p.FIRST_ID], siblings[:, p.COUNT] = ids, 1
    return replace(task, siblings=siblings)


def _weighty_groups(group: Array, log_weight: Array) -> Iterator[tuple[Array, Array]]:
    """Everyone, and then each group that a level must not wipe out: one group may lead the score
    for a long way, and still not be where the risk lies."""
    weight = np.exp(log_weight - log_weight.max())
    yield np.ones(len(group), dtype=bool), weight
    labels, inverse, counts = np.unique(group, return_inverse=True, return_counts=True)
    weighty = (np.bincount(inverse, weight) > _WEIGHTY * weight.sum()) & (counts >= _SIZEABLE)
    for label in labels[weighty]:
        yield group == label, weight[group == label]


def _next_level(peaks: Array, weight: Array, last: float, base: float) -> float:
    """A score that about PASS_SHARE of the weight reaches, or infinity for the target."""
    finite = peaks[np.isfinite(peaks)]
    if np.average(peaks == math.inf, weights=weight) >= PASS_SHARE / 2 or not len(finite):
        return math.inf
    # Rounding gives levels that people can read, and merges peaks that stop at one boundary.
    scale = max(finite.max() - base, abs(finite.max()) / 100, 1e-290)
    digits = 5 - math.floor(math.log10(scale))
    rounded = np.floor(peaks * 10.0**digits) / 10.0**digits
    values, inverse = np.unique(rounded, return_inverse=True)
    reaching = np.cumsum(np.bincount(inverse, weight)[::-1])[::-1] / weight.sum()
    useful = (values > last) & (reaching < 0.9) & (reaching > 0)
    if not useful.any():
        return math.inf
    return float(values[useful][np.argmin(np.abs(np.log(reaching[useful] / PASS_SHARE)))])
