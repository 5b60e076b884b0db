"""The one interface between a model and the methods.

A `Problem` is a checked model with its horizon, step and seed. Equations, fleets, simulators and
functions each have a subclass in `problems/`. Every general method is written against this class.
One that must read the model asks for `equations` or `fleets`, and declines where that is None.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from rare_hpc import particles as p
from rare_hpc.engine.loop import Sorter
from rare_hpc.job.method import Method
from rare_hpc.kernel.noise.paths import Paths
from rare_hpc.language.fleets.system import FleetSystem
from rare_hpc.language.graph import TRUE, Expr
from rare_hpc.language.subject import Subject
from rare_hpc.language.system import System
from rare_hpc.particles import Array, Mutator

if TYPE_CHECKING:
    from rare_hpc.methods.estimators.stored import AnyGuide


@dataclass(frozen=True)
class Subproblem:
    """The model with some known routes taken away."""

    parts: tuple[int, ...] | None = None  # of the target, that are left
    frozen: tuple[str, ...] = ()  # sources that are held at the values in `reference`
    by_score: bool = False  # the model's score leads, in place of the distance to the target
    scales: tuple[float, ...] = ()  # of the margins in that distance
    guard: int | None = None  # the distance to this forced jump leads
    reference: Array | None = None
    by_switches: bool = True  # see language/switches.py; False in plans that are older than it

    @property
    def unfrozen(self) -> Subproblem:
        """All that shapes its model, so that it can key a cache."""
        return replace(self, frozen=(), reference=None)


@dataclass(frozen=True, eq=False)
class Problem(abc.ABC):
    subject: Subject
    horizon: float
    dt: float | None  # None without flows, or until `auto` has chosen it
    scheme: str
    seed: int
    warnings: tuple[str, ...] = ()
    nominal: System | None = None  # for a sensitivity: the unperturbed model, whose law is used
    is_paired: bool = False  # its plan will also run perturbed models, for a sensitivity

    # ---- what a method may read of the model

    @property
    def equations(self) -> System | None:
        return None

    @property
    def fleets(self) -> FleetSystem | None:
        return None

    @property
    def system(self) -> System:
        """The equations, for a method that `pose` has refused to models without them."""
        assert self.equations
        return self.equations

    @property
    def has_step_bias(self) -> bool:
        """Whether a shorter step could give another answer."""
        return self.dt is not None

    # ---- what run folders and results say of it

    def make_up(self) -> dict[str, str]:
        """Hashes, by name, of what decides its paths and is not in its fingerprint."""
        return {}

    @property
    def advice(self) -> str | None:
        """On speed. It may depend on a clock, so it is only shown."""
        return None

    def total_of(self, terms: list[Expr], rows: Array) -> Array:
        """For each particle, the sum of some of the terms in `subject.about`."""
        raise LookupError("this model has no terms to read")

    # ---- particles, for splitting and importance sampling

    @property
    def width(self) -> int:
        return p.STATE + self.subject.width

    @property
    def object_bytes(self) -> int:
        """Of a state that travels beside its row."""
        return 0

    @property
    def path_seconds(self) -> float:
        """What a path takes in the user's own code, as declared."""
        return 0.0

    def load_driver(self) -> None:  # noqa: B027 - most need none
        """Compile what all models of this kind share."""

    def check(self, method: Method) -> None:  # noqa: B027 - a model without tilts needs none
        """Refuse tilts or a guide that do not fit the model."""

    def thresholds(self, method: Method) -> tuple[float, ...]:
        """The levels before the target. One that the score cannot reach sooner is dropped."""
        end = None if method.guide or method.steady_state else self.subject.target_score
        return tuple(x for x in method.levels or () if end is None or x < end)

    @property
    def can_split(self) -> bool:
        """Whether a path can be copied halfway."""
        return True

    def origins(self, method: Method) -> Array | None:
        """For initial sampling per mode: a row for each possible initial value of the modes."""
        return None

    @abc.abstractmethod
    def mutator(self, method: Method, guide: AnyGuide | None) -> Mutator: ...

    def jump_counts(self, rows: Array) -> Array:
        """The columns that pilots still read once a level is over."""
        return rows[:, :0]

    # ---- the routes that hits take

    @abc.abstractmethod
    def route_names(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def sorter(self, guide: AnyGuide | None, mutator: Mutator) -> Sorter: ...

    def places(self, hits: Array) -> Array | None:
        """When and where each route meets the target."""
        return None

    @property
    def target_parts(self) -> list[Expr]:
        """The target is their union."""
        return [TRUE]

    # ---- paths as functions of their noise, for subset simulation

    @abc.abstractmethod
    def paths(self, scored: bool = False) -> Paths:
        """`scored`: each path's peak score is needed."""

    def weighing_paths(self, method: Method, guide: AnyGuide | None) -> Paths | None:
        """The same paths, each with the likelihood ratio that this method would give it.
        None if that is no function of the path."""
        return None

    @property
    def has_own_score(self) -> bool:
        """Whether it declares a score that may lead where the distance to the target does not."""
        return self.subject.has_score and self.subject.target_score is None

    def restricted(self, subproblem: Subproblem) -> Problem:
        """With the subproblem's target and score. Frozen sources are the caller's to hold."""
        return self

    def scales(self, subproblem: Subproblem, usual: Array) -> tuple[float, ...]:
        """Of the margins in its distance, from the last rows of some ordinary paths."""
        return ()
