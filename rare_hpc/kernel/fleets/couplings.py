"""The order in which reductions are computed, and whom each jump concerns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.columns import Columns
from rare_hpc.kernel.fleets.conditions import Noises, is_watched_at_ends_only
from rare_hpc.kernel.generate import sizes
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import dependents, is_zero, walk
from rare_hpc.language.fleets.parts import Part, union_of
from rare_hpc.language.fleets.scopes import (
    Reduction,
    all_read,
    inputs_of,
    leaves,
    reduced,
    reduction_of,
    reductions_in,
    role_of,
)
from rare_hpc.language.fleets.system import FleetSystem, Kind
from rare_hpc.language.graph import TIME, ZERO, Expr
from rare_hpc.language.system import Jump, System


@dataclass(frozen=True, eq=False)
class Stage:
    """Reductions over the same agents or pairs, none of which reads another."""

    leaves: list[Expr]
    need: int
    moves: bool
    tallied: bool  # sums that one agent's jump changes by that agent's term alone

    @property
    def first(self) -> Reduction:
        return reduction_of(self.leaves[0])


def _with_mask(part: Part) -> Part:
    return replace(part, expr=part.expr & part.pairs.near) if part.pairs else part


def _with_shared_flows(system: System, model: FleetSystem) -> System:
    """A kind, with the flows of the model's states that have no noise: its sizes may read them."""
    shared = sizes.sure_speeds(model.kinds[0].system)
    return replace(system, drift={x: a for x, a in shared.items() if x is not TIME} | system.drift)


class Couplings:
    def __init__(self, model: FleetSystem) -> None:
        self.model = model
        roles = [(at.TARGET, model.target), (at.ABANDON, model.abandon)]
        roles += enumerate(model.milestones.values())
        self.watches = [(k, _with_mask(x)) for k, test in roles for x in union_of(Part(test))]
        self.guards = [jump.when for kind in model.kinds for jump in kind.system.forced]
        self.watched = [part.expr for _, part in self.watches]
        self.scored = [model.score.expr, model.group]

        # A sum that noise drives is watched as a state with a noise of its own.
        self._noises: list[Noises] = [
            {f"{k} {name}": dict(column) for name, column in kind.system.diffusion.items()}
            for k, kind in enumerate(model.kinds)
        ]
        self.need: dict[Expr, int] = {}
        self._mark([*model.dynamics, *self._noise_of_sums(self.guards)], at.DYNAMIC)
        self._mark([*self.watched, *self._noise_of_sums(self.watched)], at.WATCHED)
        self._mark(self.scored, at.SCORED)
        self.reductions = reductions_in(self.need)
        self.wholes = [_with_shared_flows(kind.system, model) for kind in model.kinds]
        self.is_parted = any(map(sizes.changing, self.wholes))
        self.columns = Columns(model, self.reductions, self.is_parted)
        # Where sizes change within a piece, a bridge reads what has no noise halfway along it.
        noisy = {x for kind in model.kinds for x in kind.system.noisy}
        self.midway = {TIME, *self.columns.moving} - noisy if self.is_parted else set()
        if not model.needs_steps:  # the score is then asked for after every jump
            self._mark(filter(self._is_tallied, reductions_in(self.scored)), at.WATCHED)

    def _mark(self, roots: Iterable[Expr], need: int) -> None:
        for leaf in reductions_in(roots):
            self.need[leaf] = self.need.get(leaf, 0) | need

    def _noise_of_sums(self, tests: list[Expr]) -> list[Expr]:
        sizes, shared = [], self._noises[0]
        for leaf in leaves(tests):
            found = role_of(leaf).reduction
            if not found or found.pairs or found.op != "sum":
                continue
            (variance,) = self.model.kinds[self.model.number_of(found.fleet)].system.variances(
                [found.term]
            )
            for name, (slope,) in self.model.kinds[0].system.loadings([found.term]).items():
                if slope is not ZERO:
                    sizes.append(
                        shared[f"0 {name}"].setdefault(leaf, reduced(replace(found, term=slope)))
                    )
            if variance is not ZERO:
                if not (
                    known := [
                        c[leaf] for n, c in shared.items() if n.startswith("sum") and leaf in c
                    ]
                ):
                    known = [f.sqrt(reduced(replace(found, term=variance)))]
                    shared[f"sum {len(shared)}"] = {leaf: known[0]}
                sizes += known
        return sizes

    def noises(self, kind: int) -> Noises:
        """Of the model, and of an agent of this kind."""
        return self._noises[0] | self._noises[kind]

    def _is_tallied(self, leaf: Expr) -> bool:
        found = reduction_of(leaf)
        plain = found.op == "sum" and not (found.pairs or reductions_in([found.term]))
        return plain and leaf not in self.columns.moving

    @cached_property
    def stages(self) -> list[Stage]:
        depth: dict[Expr, int] = {}
        groups: dict[tuple[object, ...], Stage] = {}
        for leaf in self.reductions:
            found = reduction_of(leaf)
            depth[leaf] = max((depth[x] + 1 for x in reductions_in(inputs_of(found))), default=0)
            need = self.need[leaf] & ~at.SCORED or at.SCORED  # the others keep it fresh anyway
            traits = need, leaf in self.columns.moving, self._is_tallied(leaf)
            key = depth[leaf], found.fleet, found.pairs, traits
            groups.setdefault(key, Stage([], *traits)).leaves.append(leaf)
        return sorted(groups.values(), key=lambda stage: depth[stage.leaves[0]])

    @cached_property
    def _read_by_agents(self) -> set[Expr]:
        """Directly, or within some reduction."""
        roots = [x for kind in self.model.kinds[1:] for x in kind.system.expressions]
        roots += [part.expr for _, part in self.watches if part.fleet]
        return all_read(
            [*roots, *(x for leaf in self.reductions for x in inputs_of(reduction_of(leaf)))]
        )

    @cached_property
    def _moving_and_shared(self) -> set[Expr]:
        return {x for x in self.columns.moving if not role_of(x).fleet}

    def predicts(self) -> bool:
        """Whether somebody's step needs a guess at where the others will be."""
        read = all_read(x for kind in self.model.kinds[1:] for x in kind.system.expressions)
        coupled = any(x.moves and x.need & at.DYNAMIC for x in self.stages)
        return coupled or bool(read & self._moving_and_shared)

    def reach(self, kind: Kind, jump: Jump | None) -> int:
        """Whom a jump concerns beside its own agent; None stands for an entry."""
        assigned = {x for branch in jump.branches for x in branch.assignments} if jump else set()
        if not kind.name or any(not role_of(x).fleet for x in assigned):
            return at.ALL
        comes_or_goes = jump is None or (
            kind.presence is not None and kind.presence.index in assigned
        )
        reach = 0
        for leaf in (x for x in self.reductions if self.need[x] != at.SCORED):
            found, read = reduction_of(leaf), all_read([leaf])
            ours = [x for x in reductions_in([leaf]) if reduction_of(x).fleet == kind.name]
            if not (read & assigned or (comes_or_goes and ours)):
                continue
            alone = len(reductions_in([leaf])) == 1
            unseen = not ({leaf, *self._moving_and_shared} & self._read_by_agents)
            if found.pairs and alone and self.need[leaf] & at.DYNAMIC:
                reach |= at.PARTNERS
            elif self._is_tallied(leaf) and unseen and not comes_or_goes:
                reach |= at.SUMS
            else:
                return at.ALL
        return reach

    def rough_conditions(self) -> bool:
        """Whether a guard or a set could be touched within a step, unseen."""
        noisy = {
            x
            for noises in self._noises
            for c in noises.values()
            for x, s in c.items()
            if not is_zero(s)
        }
        stepwise, moving = set(), {TIME, *self.columns.moving}
        for leaf in (x for x in self.reductions if x in moving):
            found = reduction_of(leaf)
            varying = dependents([found.term], moving)
            jumps = any(
                x.op in ("floor", "where") and x.args[0] in varying for x in walk([found.term])
            )
            is_driven = bool(all_read([leaf]) & noisy)
            if jumps or found.pairs or (is_driven and (found.op != "sum" or leaf not in noisy)):
                stepwise.add(leaf)
        tests = [*self.guards, *self.watched]
        sums = any(
            sum(x in noisy and bool(role_of(x).reduction) for x in leaves([t])) > 1 for t in tests
        )
        return sums or any(is_watched_at_ends_only(test, noisy, stepwise) for test in tests)
