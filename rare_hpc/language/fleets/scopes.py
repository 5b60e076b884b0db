"""Whose an expression is: the model's, one agent's, or a pair's.

A fleet's component is one leaf of the graph that stands for every agent's. Its twin stands for the
other agent of a pair. A sum, minimum or maximum over agents or partners is a leaf too, so that
calculus treats it as a state; its `Role` holds what it reduces.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from rare_hpc.errors import InputError
from rare_hpc.language.calculus import substitute, walk
from rare_hpc.language.graph import Expr


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of one fleet whose boxes overlap along every axis."""

    fleet: str
    centres: tuple[Expr, ...]
    widths: tuple[Expr, ...]
    periods: tuple[float, ...]  # 0 where an axis does not wrap
    near: Expr  # whether a pair counts; it implies the overlap


@dataclass(frozen=True, eq=False)
class Reduction:
    op: str  # sum, min or max
    fleet: str
    pairs: Pairs | None  # None: over all agents, for the model. Else over partners, for each agent.
    term: Expr
    initial: float
    test: Expr | None = None  # of a union, whose term is this as 0 or 1


@dataclass(eq=False)
class Role:
    fleet: str  # "" for the model's own
    reduction: Reduction | None = None
    twin: Expr | None = None  # made when first needed
    twin_of: Expr | None = None


class Scope(NamedTuple):
    fleet: str
    paired: bool


def role_of(leaf: Expr) -> Role:
    return getattr(leaf, "role", None) or Role("")


def with_role(leaf: Expr, role: Role) -> Expr:
    vars(leaf)["role"] = role
    return leaf


def reduced(reduction: Reduction) -> Expr:
    name = f"{reduction.op} over {'partners' if reduction.pairs else reduction.fleet}"
    role = Role(reduction.fleet if reduction.pairs else "", reduction)
    return with_role(Expr("variable", value=name), role)


def leaves(roots: Iterable[Expr]) -> list[Expr]:
    return [item for item in walk(roots) if item.op == "variable"]


def original(leaf: Expr) -> Expr:
    found = role_of(leaf).twin_of
    return leaf if found is None else found


def twin(leaf: Expr) -> Expr:
    role = role_of(leaf)
    if role.twin is None:
        made = Expr("variable", value=f"other {leaf.value}")
        role.twin = with_role(made, Role(role.fleet, twin_of=leaf))
    return role.twin


def of_partner(expr: Expr) -> Expr:
    return substitute([expr], {x: twin(x) for x in leaves([expr]) if role_of(x).fleet})[0]


def swapped(expr: Expr) -> Expr:
    """The same of a pair, as its other agent sees it."""
    others = {
        x: twin(x) if original(x) is x else original(x) for x in leaves([expr]) if role_of(x).fleet
    }
    return substitute([expr], others)[0]


def scope_of(place: str, roots: Iterable[Expr]) -> Scope:
    roles = [role_of(leaf) for leaf in leaves(roots)]
    fleets = sorted({role.fleet for role in roles} - {""})
    if len(fleets) > 1:
        raise InputError(
            f"{place} mixes agents of the fleets {fleets[0]!r} and {fleets[1]!r}. One fleet sees "
            "another only through rh.sum_over, rh.min_over, rh.max_over or rh.any_over."
        )
    return Scope("".join(fleets), any(role.twin_of is not None for role in roles))


def require(place: str, roots: Iterable[Expr], widest: Scope) -> None:
    found = scope_of(place, roots)
    if found.fleet not in ("", widest.fleet):
        raise InputError(
            f"{place} has a value for each agent of {found.fleet!r}, where one value is needed. "
            "Reduce it with rh.sum_over, rh.min_over, rh.max_over or rh.any_over."
        )
    if found.paired and not widest.paired:
        raise InputError(
            f"{place} has a value for each pair. Reduce it over the partners, as in "
            "rh.max_over(b, ...)."
        )


def reductions_in(roots: Iterable[Expr]) -> list[Expr]:
    """Also those within others, which come first."""
    found: dict[Expr, None] = {}
    for leaf in map(original, leaves(roots)):
        if (reduction := role_of(leaf).reduction) and leaf not in found:
            found |= dict.fromkeys([*reductions_in(inputs_of(reduction)), leaf])
    return list(found)


def inputs_of(reduction: Reduction) -> list[Expr]:
    return [reduction.term, *([reduction.pairs.near] if reduction.pairs else [])]


def reduction_of(leaf: Expr) -> Reduction:
    found = role_of(leaf).reduction
    assert found
    return found


def all_read(roots: Iterable[Expr]) -> set[Expr]:
    """Every node that the values of `roots` depend on, with twins as their originals."""
    roots = list(roots)
    inner = [x for leaf in reductions_in(roots) for x in inputs_of(reduction_of(leaf))]
    return set(map(original, walk([*roots, *inner])))
