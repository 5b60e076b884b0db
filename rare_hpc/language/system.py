"""A finished, checked model: what the kernel generator and the methods read."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from rare_hpc.language.calculus import depends, draws_in, slopes, walk
from rare_hpc.language.graph import TIME, Expr, Mode


@dataclass(frozen=True, eq=False)
class Branch:
    probability: Expr
    assignments: dict[Expr, Expr]

    @cached_property
    def draws(self) -> list[Expr]:
        return draws_in(self.assignments.values())


@dataclass(frozen=True, eq=False)
class Jump:
    """Spontaneous with a `rate`, which is zero where `when` fails; otherwise forced."""

    name: str
    when: Expr
    rate: Expr | None
    branches: tuple[Branch, ...]


Stepper = Callable[["System", Expr, Expr, Mapping[str, Expr]], dict[Expr, Expr]]


@dataclass(frozen=True, eq=False)
class System:
    modes: tuple[Mode, ...]
    states: tuple[Expr, ...]
    drift: dict[Expr, Expr]
    diffusion: dict[str, dict[Expr, Expr]]  # by Brownian motion, then by state
    spontaneous: tuple[Jump, ...]
    forced: tuple[Jump, ...]
    initial: tuple[Jump, ...]  # one per mode, then one for all the states
    target: Expr
    abandon: Expr
    score: Expr
    has_score: bool  # False when `score` is only our guess from a compound target
    target_score: float | None  # the score at which the target begins, where that is known
    group: Expr
    group_count: int | None
    tracks: dict[str, tuple[str, str]]  # pairs of states that reports draw as maps
    declared_at: dict[str, str]  # the user's lines, for messages
    stepper: Stepper | None = None  # replaces the integration scheme

    @cached_property
    def variables(self) -> tuple[Expr, ...]:
        """The columns of a particle's state: mode indices, then real components."""
        return (*(mode.index for mode in self.modes), *self.states)

    @cached_property
    def jumps(self) -> tuple[Jump, ...]:
        return (*self.spontaneous, *self.forced, *self.initial)

    @cached_property
    def rates(self) -> list[Expr]:
        return [jump.rate for jump in self.spontaneous if jump.rate is not None]

    @cached_property
    def outcomes(self) -> list[tuple[Jump, Branch]]:
        return [(jump, branch) for jump in self.jumps for branch in jump.branches]

    @cached_property
    def outcome_names(self) -> list[str]:
        return [f"{j.name}/{k + 1}" for j in self.jumps for k in range(len(j.branches))]

    @cached_property
    def draws(self) -> dict[str, Expr]:
        """Every draw of every outcome, in order, by the name that a job gives it."""
        return {
            f"{jump.name}/{k + 1}": draw
            for jump in self.jumps
            for k, draw in enumerate(d for branch in jump.branches for d in branch.draws)
        }

    @cached_property
    def typical_draws(self) -> dict[Expr, float]:
        """The mean of each draw's standard variate."""
        means = {"normal": 0.0, "exponential": 1.0, "uniform": 0.5}
        return {draw: means[draw.value] for draw in self.draws.values()}

    @cached_property
    def moving(self) -> set[Expr]:
        """What changes between jumps."""
        return {TIME, *self.drift}

    @cached_property
    def needs_steps(self) -> bool:
        """False when nothing changes between jumps, so that paths go event by event."""
        watched = [self.target, self.abandon, *self.rates, *(jump.when for jump in self.forced)]
        return bool(self.drift) or any(depends(item, [TIME]) for item in watched)

    def changes_a_mode(self, jump: Jump) -> bool:
        return any(m.index in branch.assignments for branch in jump.branches for m in self.modes)

    def loadings(self, expressions: list[Expr]) -> dict[str, list[Expr]]:
        """For each Brownian motion, its coefficient in the differential of each expression."""
        return {name: slopes(expressions, column) for name, column in self.diffusion.items()}

    @cached_property
    def expressions(self) -> list[Expr]:
        roots = [*self.variables, self.target, self.abandon, self.score, self.group, *self.rates]
        for table in (self.drift, *self.diffusion.values()):
            roots += [*table, *table.values()]
        for jump, branch in self.outcomes:
            roots += [jump.when, branch.probability, *branch.assignments]
            roots += branch.assignments.values()
        return roots

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the structure, names and constants. Run folders hold it: keep it stable."""
        order = walk(self.expressions)
        number = {item: k for k, item in enumerate(order)}
        description = (
            [(item.op, item.value, [number[arg] for arg in item.args]) for item in order],
            [number[root] for root in self.expressions],
            [[str(value) for value in mode.values] for mode in self.modes],
            [(jump.name, len(jump.branches)) for jump in self.jumps],
            [(name, len(column)) for name, column in self.diffusion.items()],
            self.group_count,
        )
        return hashlib.sha256(repr(description).encode()).hexdigest()
