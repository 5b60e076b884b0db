"""The conditions that are watched between grid points, as a tree of and/or over comparisons."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rare_hpc.errors import InputError
from rare_hpc.kernel.layout import AND, OR
from rare_hpc.language import functions as f
from rare_hpc.language.boundaries import is_simple
from rare_hpc.language.calculus import KINKS, degrees, dependents, depends, slopes, substitute, walk
from rare_hpc.language.defaults import margin
from rare_hpc.language.graph import (
    FALSE,
    ONE,
    OPPOSITE,
    ORDERINGS,
    TIME,
    ZERO,
    Expr,
    any_of,
    literal,
    node,
)
from rare_hpc.language.system import System

_PROBE = literal(5)  # standard deviations: as far as a step and its bridge go
_BENT = literal(0.25)  # the tangent's error there, beside the change, that a bridge can bear


@dataclass
class Watch:
    """The tree's nodes are numbered: comparisons first, then fixed conditions, then gates."""

    root: Expr
    comparisons: list[Expr] = field(default_factory=list)  # these change between jumps
    fixed: list[Expr] = field(default_factory=list)  # these do not
    gates: list[Expr] = field(default_factory=list)
    places: dict[Expr, str] = field(default_factory=dict)

    @property
    def margins(self) -> list[Expr]:
        return [margin(comparison) for comparison in self.comparisons]

    def tables(self) -> tuple[list[bool], list[int], int]:
        """Which comparisons are strict, three numbers for each gate, and the root's number."""
        number = {item: k for k, item in enumerate((*self.comparisons, *self.fixed, *self.gates))}
        gates = [
            entry
            for gate in self.gates
            for entry in (AND if gate.op == "and" else OR, *(number[arg] for arg in gate.args))
        ]
        return [c.op in ("gt", "lt") for c in self.comparisons], gates, number[self.root]


def watch(system: System, with_target: bool) -> Watch:
    sets = ({"target": system.target} if with_target else {}) | {"abandon": system.abandon}
    named = {f"m.{name}{system.declared_at.get(name, '')}": x for name, x in sets.items()}
    named |= {f"the guard of jump {jump.name!r}": jump.when for jump in system.forced}
    trees = {place: _without_negation(system, test, place) for place, test in named.items()}
    result = Watch(any_of(trees.values()))
    varying = dependents([result.root], system.moving)
    leaves = {x for x in walk([result.root]) if x.op not in ("and", "or") or x not in varying}
    for item in walk([result.root], leaves):
        kind = result.fixed if item not in varying else result.comparisons
        (kind if item in leaves else result.gates).append(item)
    for place, tree in trees.items():
        result.places |= dict.fromkeys(walk([tree], leaves), place)
    return result


def _without_negation(system: System, test: Expr, place: str) -> Expr:
    """The same condition, with every moving part an ordering comparison."""
    varying = dependents([test], system.moving)
    leaves = {x for x in walk([test]) if x.op not in ("and", "or", "not") or x not in varying}
    forms: dict[Expr, tuple[Expr, Expr]] = {}  # the condition and its negation
    for item in walk([test], leaves):
        if item not in varying:
            forms[item] = item, ~item
        elif item.op in ORDERINGS:
            forms[item] = item, node(OPPOSITE[item.op], *item.args, kind="bool")
        elif item.op == "eq":
            a, b = item.args
            if slopes([a - b], dict.fromkeys(system.moving, ONE))[0] is not ZERO:
                raise InputError(
                    f"{place} tests a flowing quantity with == or !=, and a step never lands on "
                    "one exact value. Use >= or <=."
                )
            forms[item] = (a >= b) & (a <= b), (a < b) | (a > b)
        elif item.op == "not":
            forms[item] = forms[item.args[0]][::-1]
        else:
            (a, not_a), (b, not_b) = (forms[arg] for arg in item.args)
            forms[item] = (a & b, not_a | not_b) if item.op == "and" else (a | b, not_a & not_b)
    return forms[test][0]


def integrates_noise(system: System, margins: list[Expr]) -> list[bool]:
    """Whether noise drives each margin's speed, as it does a position with a noisy velocity."""
    speeds = slopes(margins, {**system.drift, TIME: ONE})
    return [variance is not ZERO for variance in system.variances(speeds)]


def turns(system: System, comparison: Expr, end: Mapping[Expr, Expr], screening: bool) -> Expr:
    """Whether a sure path may touch a boundary and turn back within a piece, as a thrown ball does.

    The cheaper test of `screening` asks only whether it turns.
    """
    gap = margin(comparison)
    (speed,) = slopes([gap], {**system.drift, TIME: ONE})
    moving = {TIME, *(x for x, drift in system.drift.items() if drift is not ZERO)}
    own, drivers = (moving.intersection(walk([x])) for x in (gap, speed))
    if depends(gap * speed, (x for column in system.diffusion.values() for x in column)):
        return FALSE
    # A state that is driven by itself alone never turns.
    if own <= set(system.clocks) or len(own | drivers) < 2 or speed is ZERO:
        return FALSE
    (late,) = substitute([speed], end)
    if screening:
        return speed * late < ZERO
    return (late < ZERO) & (gap < ZERO) & (gap + speed * (end[TIME] - TIME) >= ZERO)


def probe(system: System, comparison: Expr, span: Expr) -> tuple[Expr, Expr]:
    """As far as each noise reaches in `span`: whether the margin is too bent for a bridge to read
    it as a distance, and whether the boundary lies there."""
    gap, bent, near = margin(comparison), FALSE, FALSE
    kinked = any(x.op in KINKS and depends(x, system.noisy) for x in walk([gap]))
    if is_simple(system, comparison) or (degrees([gap], system.noisy)[gap] <= 1 and not kinked):
        return bent, near
    reach = _PROBE * f.sqrt(span)
    for name, (loading,) in system.loadings([gap]).items():
        if depends(gap, column := system.diffusion[name]):
            up, down = (
                substitute([gap], {x: x + size * way for x, size in column.items()})[0]
                for way in (reach, -reach)
            )
            error = f.abs(up - gap - loading * reach) + f.abs(down - gap + loading * reach)
            bent = bent | (error > _BENT * f.abs(up - down))
            near = near | (gap * up <= ZERO) | (gap * down <= ZERO)
    return bent, near
