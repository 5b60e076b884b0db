"""The shape of a candidate method, and what it is given to work with."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rare_hpc import particles as p
from rare_hpc.job.method import Method
from rare_hpc.language.calculus import constant_value, evaluate
from rare_hpc.language.graph import TIME, Expr
from rare_hpc.language.system import System
from rare_hpc.methods.estimators.stored import AnyGuide
from rare_hpc.methods.pilots.paths import Paths, ordinary_paths
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.search.searched import Searched
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.proposals.law import BY_LAW, Law
from rare_hpc.methods.routes.slices import sliced
from rare_hpc.particles import Array

T = TypeVar("T")

# Ways of finding routes. Two methods that share one may miss the same route.
EQUATIONS, ANNEALING, SCORE, NOISE = "equations", "annealing", "score", "noise"
_LONGEST = 200.0  # without a horizon, a hit may take this many times as long as a usual path


@dataclass(frozen=True, eq=False)
class Proposal:
    label: str
    method: Method  # complete but for its particles
    guide: AnyGuide | None = None
    caution: float = 1.0  # how many times the variance that a small trial shows it may have
    fewest: int = 0  # particles, below which a trial would not see all its routes
    solution: "Solution | None" = None
    suspects_step: bool = False  # it had a solution, which paths at this step did not bear out

    @property
    def sees_all(self) -> bool:
        """Whether its sample holds every route that matters, without a search."""
        return self.method.name == "mc" or self.solution is not None

    @property
    def has_levels(self) -> bool:
        return bool(self.method.levels) or self.method.name == "subset"


class Solution(NamedTuple):
    """The answer by numerical analysis, for a proposal whose sample holds every route."""

    value: float
    error: float  # relative
    method: str
    heaviest: float  # no path of the proposal weighs more than so many times the answer
    rounding: float = 0.0  # of that weight, where all paths have the same


@dataclass(frozen=True)
class Candidate:
    name: str
    finder: str | None  # None: it looks for no route, and so can miss none unseen
    propose: Callable[["Context"], Iterator[Proposal]]  # nothing, where it does not apply
    extreme: bool = False  # it goes where the model hardly can, so a fault there is not the user's
    # Whether it may find a route that the search would not, so that it must be asked before that.
    is_needed: Callable[["Context"], bool] = lambda context: False


def slice_of(problem: Problem, parts: tuple[int, ...] | None = None) -> Problem:
    system = sliced(problem.system, parts)
    return replace(problem, subject=system, dt=problem.dt if system.needs_steps else None)


def certain_modes(system: System) -> dict[Expr, float] | None:
    """The initial modes; None unless they are certain."""
    found = {}
    for jump in system.initial[:-1]:
        possible = [b for b in jump.branches if constant_value(b.probability) != 0]
        ((index, value),) = possible[0].assignments.items()
        if len(possible) > 1 or (number := constant_value(value)) is None:
            return None
        found[index] = number
    return found


def initial_values(system: System, given: dict[Expr, Any]) -> dict[Expr, Any]:
    """The time and every variable at the start, from the modes and the initial draws."""
    start = system.initial[-1].branches[0].assignments
    values = {TIME: 0.0} | given
    return values | dict(zip(start, evaluate(list(start.values()), values)))


@dataclass
class Context:
    pilot: Pilot
    base: Method  # what the user set beside `auto`
    _shared: dict[Any, Any] = field(default_factory=dict, init=False)

    @cached_property
    def model(self) -> Problem | None:
        """What the target depends on; None where the equations are not ours to read."""
        system = self.pilot.problem.equations
        return slice_of(self.pilot.problem) if system and not system.stepper else None

    @cached_property
    def usual(self) -> Paths:
        """Some paths of that slice, under its own law."""
        assert self.model
        with self.pilot.on(self.model):
            return ordinary_paths(self.pilot, Method(name="mc"))

    @cached_property
    def until(self) -> float:
        """A finite horizon for pilots, whose laws may keep paths from ending."""
        if self.pilot.problem.horizon < math.inf:
            return self.pilot.problem.horizon
        ends = self.usual.rows[self.usual.events(p.ENDED)[0], p.TIME]
        return _LONGEST * float(np.mean(ends)) or 1.0

    @cached_property
    def searched(self) -> Searched:
        return Searched.of(self.pilot)

    def once(self, work: Callable[["Context"], T]) -> T:
        """For work that several candidates need."""
        if work not in self._shared:
            self._shared[work] = work(self)
        return self._shared[work]

    def by_law(self, label: str, kind: str, tables: dict[str, Array]) -> Proposal:
        return Proposal(label, BY_LAW, Law.of(kind, self.pilot.problem.system, tables))
