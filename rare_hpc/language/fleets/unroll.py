"""A model with fleets, with every agent and pair written out in the ordinary language."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from rare_hpc.errors import InputError
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, walk
from rare_hpc.language.fleets.scopes import Reduction, original, role_of, scope_of
from rare_hpc.language.fleets.system import FleetSystem, Kind
from rare_hpc.language.graph import (
    HALF,
    TIME,
    TRUE,
    ZERO,
    Expr,
    any_of,
    literal,
    node,
    pick,
    real,
    select,
)
from rare_hpc.language.system import Jump

if TYPE_CHECKING:
    from rare_hpc.language.model import Model

_MOST_PAIRS = 2000
_FOLDS: dict[str, Any] = {"sum": Expr.__add__, "min": f.minimum, "max": f.maximum}


class _Writer:
    def __init__(self, source: FleetSystem, m: Model) -> None:
        self.source, self.m = source, m
        self.kinds = {kind.name: kind for kind in source.kinds}
        self.values: dict[tuple[Expr, int], Expr] = {}  # by leaf and agent
        self.components: dict[tuple[Expr, int], Expr] = {}
        self.unions: dict[Expr, Expr] = {}

    def of(self, expr: Expr, a: int = 0, b: int = 0) -> Expr:
        """`expr` for agent `a`, and its partner `b`."""
        return self.all_of([expr], a, b)[0]

    def all_of(self, roots: list[Expr], a: int, b: int = 0) -> list[Expr]:
        new: dict[Expr, Expr] = {}
        for item in walk(roots):
            args = [new[arg] for arg in item.args]
            if item.op == "variable":
                leaf = original(item)
                new[item] = self._leaf(leaf, (a if leaf is item else b) * bool(role_of(leaf).fleet))
            elif item.op == "entry":
                start = original(item.args[0])
                rows = self.kinds[role_of(start).fleet].tables[start]
                new[item] = pick(args[1], rows[a if start is item.args[0] else b].tolist())
            elif item.op == "draw":
                new[item] = f.standard(item.value)
            elif item.op == "ge" and args[0] in self.unions and args[1] is HALF:
                new[item] = self.unions[args[0]]  # so that its comparisons are watched
            else:
                new[item] = node(item.op, *args, value=item.value, kind=item.kind) if args else item
        return [new[root] for root in roots]

    def _leaf(self, leaf: Expr, agent: int) -> Expr:
        if (leaf, agent) not in self.values:
            role = role_of(leaf)
            self.values[leaf, agent] = (
                self._reduced(role.reduction, agent)
                if role.reduction
                else real(float(self.kinds[role.fleet].parameters[leaf][agent]))
            )
        return self.values[leaf, agent]

    def present(self, kind: Kind, agent: int) -> Expr:
        if kind.presence is None:
            return TRUE
        return self.values[kind.presence.index, agent] == literal(1)

    def _reduced(self, reduction: Reduction, a: int) -> Expr:
        kind, pairs = self.kinds[reduction.fleet], reduction.pairs
        term = reduction.term if reduction.test is None else reduction.test
        listed = []
        for k in range(len(kind.agents)):
            if not pairs:
                listed.append((self.present(kind, k), self.of(term, k)))
            elif k != a:
                near, value = self.all_of([pairs.near, term], a, k)
                listed.append((self.present(kind, k) & near, value))
        if reduction.test is not None:
            union = any_of(counts & test for counts, test in listed)
            self.unions[real(union)] = union
            return real(union)
        initial = real(reduction.initial)
        terms = (
            select(counts, x, ZERO if reduction.op == "sum" else initial) for counts, x in listed
        )
        return functools.reduce(_FOLDS[reduction.op], terms, initial)

    def declare(self, kind: Kind, k: int) -> None:
        system, prefix = kind.system, f"{kind.agents[k]} ".lstrip()
        for mode, jump in zip(system.modes, system.initial):
            law = {
                mode.values[int(constant_value(x.assignments[mode.index]) or 0)]: x.probability
                for x in jump.branches
            }
            law = {value: self.of(chance, k) for value, chance in law.items()}
            if mode is kind.presence and kind.entry is None:
                law = {mode.values[1]: real(1.0)}
            made = self.m.mode(prefix + mode.value, mode.values, law)
            self.values[mode.index, k], self.components[mode.index, k] = made.index, made
        start = system.initial[-1].branches[0].assignments
        for state, value in zip(start, self.all_of(list(start.values()), k)):
            self.values[state, k] = self.components[state, k] = self.m.state(
                prefix + state.value, value
            )

    def set_going(self, kind: Kind, k: int) -> None:
        system, prefix, present = kind.system, f"{kind.agents[k]} ".lstrip(), self.present(kind, k)
        if kind.presence is not None and kind.entry is not None:
            mode = self.components[kind.presence.index, k]
            due = (mode == "waiting") & (self.values[kind.entry, k] <= TIME)
            self.m.jump(f"{prefix}enters", when=due, then={mode: "present"})
        for state, drift in system.drift.items():
            sizes = {
                prefix + name: select(present, self.of(column[state], k), ZERO)
                for name, column in system.diffusion.items()
                if state in column
            }
            self.m.flow(self.values[state, k], select(present, self.of(drift, k), ZERO), sizes)
        for jump in (*system.spontaneous, *system.forced):
            rate = None if jump.rate is None else self.of(jump.rate, k)
            when = present & (self.of(jump.when, k) if rate is None else TRUE)
            self.m.jump(prefix + jump.name, when=when, rate=rate, then=self._branches(jump, k))

    def _branches(self, jump: Jump, k: int) -> list[tuple[Expr, dict[Expr, Any]]]:
        branches = []
        for branch in jump.branches:
            then: dict[Expr, Any] = {}
            values = self.all_of(list(branch.assignments.values()), k)
            for leaf, value in zip(branch.assignments, values):
                component = self.components[leaf, k * bool(role_of(leaf).fleet)]
                then[component] = _as_value(component, value)
            branches.append((self.of(branch.probability, k), then))
        return branches


def _as_value(component: Any, position: Expr) -> Expr:
    """A mode is assigned by its values, and the system holds their positions."""
    if component.kind != "label":
        return position
    labels = [node("label", value=value, kind="label") for value in component.values]
    if position.op == "literal":
        return labels[int(position.value)]
    result = labels[-1]
    for k, label in enumerate(labels[:-1]):
        result = node("choice", position == literal(k), label, result, kind="label")
    return result


def unrolled(source: FleetSystem, m: Model) -> Model:
    """Declares it in `m`, which is empty."""
    sizes = [len(source.kinds[source.number_of(x.fleet)].agents) for x in source.pair_sets]
    if source.lead_in or max(sizes, default=0) ** 2 > _MOST_PAIRS:
        raise InputError(
            f"a model with a lead-in, or with more than {_MOST_PAIRS} pairs, cannot be unrolled. "
            "Run it as it is."
        )
    writer = _Writer(source, m)
    for step in (writer.declare, writer.set_going):
        for kind in source.kinds:
            for k in range(len(kind.agents)):
                step(kind, k)
    m.target(writer.of(source.target))
    m.abandon(writer.of(source.abandon))
    if source.has_score:
        m.score(writer.of(source.score.largest()))
    if source.group is not ZERO and not scope_of("m.group", [source.group]).fleet:
        m.group(writer.of(source.group), source.group_count, source.about.groups)
    if source.about.exposure:
        m.exposure(*source.about.exposure)
    return m
