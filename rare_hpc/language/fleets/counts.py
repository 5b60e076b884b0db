"""A fleet of like agents with modes alone, as a chain on how many are in each state (lumping).

Agents are alike if they have the same parameters. What all share stays as it is.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, substitute
from rare_hpc.language.fleets.scopes import Reduction, all_read, leaves, reduced, role_of
from rare_hpc.language.fleets.system import FleetSystem, Kind
from rare_hpc.language.graph import ONE, TRUE, ZERO, Expr, all_of, literal, real, select, total
from rare_hpc.language.system import Branch, Jump, System

_MOST_STATES = 48  # of one agent, over all fleets


class _Unlike(Exception):
    """The counts are no Markov chain."""


@dataclass(frozen=True, eq=False)
class State:
    """One that an agent can be in."""

    kind: Kind
    values: dict[Expr, float]  # of its modes and parameters
    start: int  # how many begin in it
    count: Expr

    @functools.cached_property
    def holds(self) -> Expr:
        return all_of(leaf == literal(x) for leaf, x in self.values.items())


def _number(expr: Expr) -> float:
    if (value := constant_value(expr)) is None:
        raise _Unlike
    return value


def _states(kind: Kind, used: set[Expr]) -> Iterator[State]:
    system = kind.system
    if system.states or system.forced or kind.tables or kind.presence is not None:
        raise _Unlike
    read = [x for x in kind.parameters if x in used]
    table = np.column_stack([np.zeros(len(kind.agents)), *(kind.parameters[x] for x in read)])
    rows, sizes = np.unique(table, axis=0, return_counts=True)
    if len(rows) * math.prod(len(mode.values) for mode in system.modes) > _MOST_STATES:
        raise _Unlike
    for row, size in zip(rows, sizes):
        given, start = dict(zip(read, row[1:].tolist())), []
        numbers = {leaf: literal(x) for leaf, x in given.items()}
        for mode, jump in zip(system.modes, system.initial):
            odds = map(_number, substitute([x.probability for x in jump.branches], numbers))
            if len(possible := list(itertools.compress(jump.branches, odds))) > 1:
                raise _Unlike
            start.append(_number(possible[0].assignments[mode.index]))
        for values in itertools.product(*(range(len(mode.values)) for mode in system.modes)):
            own = {mode.index: float(x) for mode, x in zip(system.modes, values)}
            count = Expr("variable", value=f"{kind.name} {row[1:].tolist()} {values}")
            yield State(kind, given | own, int(size) * (list(values) == start), count)


class Counts:
    def __init__(self, model: FleetSystem) -> None:
        self.model, shared = model, model.kinds[0].system
        used = all_read(model.expressions)
        self.states = [state for kind in model.kinds[1:] for state in _states(kind, used)]
        if model.needs_steps or model.pair_sets or model.lead_in or len(self.states) > _MOST_STATES:
            raise _Unlike
        self._reductions: dict[Expr, Expr] = {}
        # For each jump of the chain: the model's, and the state of the agent that takes it.
        self.origins: list[tuple[Jump, State | None]] = [(x, None) for x in shared.spontaneous]
        self.origins += [
            (jump, state)
            for state in self.states
            for jump, rate in zip(state.kind.system.spontaneous, state.kind.system.rates)
            if constant_value(self._of(rate, state)) != 0
        ]
        *modes, last = (self._jump(x, None) for x in shared.initial)
        start = last.branches[0].assignments | {x.count: real(x.start) for x in self.states}
        self.system: System = replace(
            shared,
            states=(*shared.states, *(x.count for x in self.states)),
            spontaneous=tuple(itertools.starmap(self._jump, self.origins)),
            forced=tuple(self._jump(x, None) for x in shared.forced),
            initial=(*modes, replace(last, branches=(Branch(ONE, start),))),
            target=self._of(model.target, None),
            abandon=self._of(model.abandon, None),
            score=ZERO,
            group=ZERO,
        )

    def _of(self, expr: Expr, state: State | None) -> Expr:
        values = {leaf: literal(x) for leaf, x in state.values.items()} if state else {}
        for leaf in leaves([expr]):
            if (over := role_of(leaf).reduction) and leaf not in self._reductions:
                self._reductions[leaf] = self._reduced(over)
        return substitute([expr], values | self._reductions)[0]

    def _reduced(self, over: Reduction) -> Expr:
        own = [x for x in self.states if x.kind.name == over.fleet]
        terms, initial = [self._of(over.term, x) for x in own], real(over.initial)
        if over.op == "sum":
            return initial + total(
                select(x.count > ZERO, x.count * y, ZERO) for x, y in zip(own, terms)
            )
        present = (select(x.count > ZERO, y, initial) for x, y in zip(own, terms))
        return functools.reduce(f.minimum if over.op == "min" else f.maximum, present, initial)

    def _jump(self, jump: Jump, state: State | None) -> Jump:
        branches = tuple(self._branch(x, state) for x in jump.branches)
        rate = None if jump.rate is None else self._of(jump.rate, state)
        if state is None or rate is None:
            return Jump(jump.name, self._of(jump.when, None), rate, branches)
        rate = select(state.count > ZERO, state.count * rate, ZERO)
        return Jump(f"{state.count.value} {jump.name}", TRUE, rate, branches)

    def _branch(self, branch: Branch, state: State | None) -> Branch:
        new = {x: self._of(value, state) for x, value in branch.assignments.items()}
        if state:
            after = state.values | {x: _number(new.pop(x)) for x in list(new) if x in state.values}
            same = (x for x in self.states if x.kind is state.kind)
            other = next((x for x in same if list(x.values.values()) == list(after.values())), None)
            if other is None:
                raise _Unlike
            if other is not state:
                new |= {state.count: state.count - ONE, other.count: other.count + ONE}
        return Branch(self._of(branch.probability, state), new)

    @functools.cached_property
    def tallies(self) -> dict[Expr, Expr]:
        """Each count, as a sum over the model's agents."""
        return {
            x.count: reduced(Reduction("sum", x.kind.name, None, real(x.holds), 0.0))
            for x in self.states
        }


@functools.lru_cache(maxsize=4)
def counts_of(model: FleetSystem) -> Counts | None:
    try:
        return Counts(model)
    except _Unlike:
        return None
