"""What a method asks of the kernel."""

from dataclasses import dataclass, field

import numpy as np

from rare_hpc.kernel.mixture import Mixture
from rare_hpc.language.graph import Expr, slot
from rare_hpc.particles import Array

SCHEMES = ("bridge", "grid", "euler")
CLOCKS = ("refreshed", "thinning", "carried")  # in the order of layout.REFRESHED, ...

# Inputs of a steering expression, beside the state.
STAGE = slot("stage")
SCORE = slot("score")
GROUP = slot("group")


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over the first `rows` rows of a steering's table, in a loop: the code does not grow
    with them. `terms` are written in `feature` and `entry`, and the steering reads `total`."""

    features: list[Expr]  # of the state
    terms: list[Expr]
    rows: int
    width: int

    @staticmethod
    def feature(number: int) -> Expr:
        return slot(f"feature {number}")

    @staticmethod
    def entry(column: int) -> Expr:
        return slot(f"entry {column}")

    @staticmethod
    def total(number: int) -> Expr:
        return slot(f"total {number}")


@dataclass(frozen=True, eq=False)
class Steering:
    """A change of law, and a guide. Each is held over a step, so the weights stay exact."""

    shifts: list[Expr]  # drift added to each Brownian motion
    rates: list[Expr]  # factor on each spontaneous jump
    branches: list[Expr]  # factor on each outcome, before renormalising
    draws: list[Expr]  # tilt of each draw
    guide: Expr | None = None  # takes the score's place for the levels
    in_flight: bool = True  # False: shifts and factors are renewed only at events
    table: Array = field(default_factory=lambda: np.zeros(1))  # what `lookup` nodes read
    sums: Sums | None = None
    # By outcome. The tilts of such an outcome's draws are shifts of their standard normals.
    mixtures: dict[int, Mixture] = field(default_factory=dict)


@dataclass(frozen=True)
class Rules:
    """What the lanes' code depends on, among the options. Many changes of law share it."""

    horizon: float
    scheme: str
    clock: str
    rate_bound: float
    warmup: float | None
    weighted: bool
    restart: bool
    addressed: bool


@dataclass(frozen=True, eq=False)
class Options:
    horizon: float
    dt: float | None
    scheme: str = "bridge"
    clock: str = "refreshed"
    rate_bound: float = 0.0
    steering: Steering | None = None
    thresholds: tuple[float, ...] = ()
    retrials: tuple[int, ...] | None = None  # RESTART
    warmup: float | None = None  # if set, measure the share of later time spent in the target
    roulette_drop: float = 0.0
    roulette_rounds: int = 0
    # Paths follow given noise under the model's own law; a steering only weighs them.
    addressed: bool = False

    @property
    def rules(self) -> Rules:
        flags = self.steering is not None, self.retrials is not None, self.addressed
        return Rules(self.horizon, self.scheme, self.clock, self.rate_bound, self.warmup, *flags)
