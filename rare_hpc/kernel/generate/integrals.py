"""The integral of each rate over a piece of time in which nothing switches.

A rate is integrated along the clocks, which move evenly: term by term in closed form where there
is one, and by Gauss's rule elsewhere. survey.py keeps the pieces short enough for that rule.
Whatever else moves is taken at both ends, as in the trapezoidal rule.
"""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from rare_hpc.language import functions as f
from rare_hpc.language.calculus import (
    KINKS,
    constant_value,
    degrees,
    dependents,
    rewrite,
    substitute,
    walk,
)
from rare_hpc.language.graph import (
    HALF,
    ONE,
    ORDERINGS,
    TIME,
    TWO,
    ZERO,
    Expr,
    literal,
    node,
    select,
    slot,
    total,
)
from rare_hpc.language.system import System

GAUSS_POINTS = 5
# Where an argument changes by less than this share, a difference of antiderivatives would lose
# more digits than a constant rate does.
_STILL = literal(1e-7)


def has_curved_rates(system: System) -> bool:
    """Whether the trapezoidal rule would be inexact along the clocks alone."""
    degree = degrees(system.rates, system.clocks)
    return any(degree[rate] > 1 for rate in system.rates)


def on_clocks_alone(system: System, roots: Iterable[Expr]) -> set[Expr]:
    """The nodes that move with the clocks, and with nothing else."""
    roots = list(roots)
    return dependents(roots, system.clocks) - dependents(roots, system.moving - set(system.clocks))


def terms_of(item: Expr, varying: Collection[Expr]) -> tuple[Expr, ...]:
    """The arguments in which `item` is linear between switches; none if it is not."""
    if item.op in ("add", "sub", "neg", "where"):
        return item.args[-2:]
    moving = tuple(arg for arg in item.args if arg in varying)
    if item.op in ("mul", "div") and len(moving) == 1:
        return moving if item.op == "mul" or moving[0] is item.args[0] else ()
    return ()


def closed_form(item: Expr, degree: Mapping[Expr, float]) -> tuple[Expr, Expr] | None:
    """The straight argument of `item`, and an antiderivative by it, if one is known."""
    over = item.op == "div" and not degree[item.args[0]]
    core = item.args[1] if over else item
    if not core.args or degree[u := core.args[0]] != 1:
        return None
    if core.op == "sqrt":
        return u, TWO * item.args[0] * core if over else literal(2 / 3) * u * core
    if core.op == "power" and not degree[core.args[1]]:
        raised = ONE - core.args[1] if over else ONE + core.args[1]
        if not (constant_value(raised) or 0.0) > 0:
            return None  # it may have a pole
        return u, (item.args[0] if over else ONE) * node("power", u, raised) / raised
    if over or core.op not in ("exp", "sin", "cos"):
        return None
    return u, {"exp": core, "sin": -f.cos(u), "cos": f.sin(u)}[core.op]


def _frozen(system: System, middle: Mapping[Expr, Expr]) -> list[Expr]:
    """The rates, with every switch of the clocks as it stands in the middle of the piece."""
    timed = on_clocks_alone(system, system.rates)

    def rule(item: Expr, rebuilt: Expr) -> Expr:
        if item not in timed:
            return rebuilt
        if item.op in (*ORDERINGS, "eq", "floor"):
            return substitute([item], middle)[0]
        if item.op in KINKS:
            a, b = (rebuilt.args[0], -rebuilt.args[0]) if item.op == "abs" else rebuilt.args
            first = a < b if item.op == "minimum" else a > b
            return select(substitute([first], middle)[0], a, b)
        return rebuilt

    hazards = {x: x for x in walk(system.rates) if x.op == "hazard"}  # they hold across switches
    return rewrite(
        system.rates, lambda item, new: hazards[item] if item in hazards else rule(item, new)
    )


def _along_clocks(system: System, rates: list[Expr], end: Mapping[Expr, Expr]) -> list[Expr]:
    span, degree = end[TIME] - TIME, degrees(rates, system.clocks)
    varying = dependents(rates, system.clocks)
    linear = {x: set(terms_of(x, varying)) for x in walk(rates) if x in varying}
    switching = {x for x in linear if x.op == "where" and x.args[0] in varying}
    leaves = {x for x in walk(rates) if not linear.get(x) or x in switching}
    known: dict[Expr, Expr] = {}

    def gauss(item: Expr) -> Expr:
        count = int(min(degree[item] // 2 + 1 if degree[item] < np.inf else np.inf, GAUSS_POINTS))
        terms = []
        for point, weight in zip(*np.polynomial.legendre.leggauss(count)):
            # Rounded, so that the source does not depend on the linear algebra library.
            share, part = literal(round((point + 1) / 2, 14)), literal(round(weight / 2, 14))
            clocks = {x: x + share * (y - x) for x, y in end.items()}
            terms.append(part * substitute([item], clocks)[0])
        return total(terms) * span

    def integral(item: Expr) -> Expr:
        if item not in varying:
            return item * span
        if item.op == "hazard":
            return substitute([item.args[1]], end)[0] - item.args[1]
        if (found := closed_form(item, degree)) is None:
            return gauss(item)
        (u, primitive), (late_u, late_primitive, late) = found, substitute([*found, item], end)
        scale = ONE if item.op in ("exp", "sin", "cos") else f.abs(u)
        moved = f.abs(late_u - u) > _STILL * scale
        return select(moved, (late_primitive - primitive) / (late_u - u), late) * span

    for item in walk(rates, leaves):
        if item.kind != "real":
            continue
        if item in leaves:
            known[item] = integral(item)
        else:
            args = (known[arg] if arg in linear[item] else arg for arg in item.args)
            known[item] = node(item.op, *args)
    return [known[rate] for rate in rates]


def integrals(system: System, end: Mapping[Expr, Expr]) -> tuple[list[Expr], list[Expr]]:
    """Each rate's integral while the keys of `end` move to its values, and its last value."""
    # Stand-ins keep the middle and the end from moving with the clocks.
    middle = {x: slot(f"middle {k}") for k, x in enumerate(system.clocks)}
    last = {x: slot(f"last {k}") for k, x in enumerate(system.clocks)}
    actual = {middle[x]: HALF * (x + end[x]) for x in middle} | {last[x]: end[x] for x in last}
    others = {x: y for x, y in end.items() if x not in system.clocks}
    rates = _frozen(system, middle)
    along = _along_clocks(system, rates, last)
    means = [
        a if a is b else select(b >= ZERO, HALF * (a + b), a)  # the end may lie past a boundary
        for a, b in zip(substitute(along, actual), substitute(along, actual | others))
    ]
    return means, substitute(rates, actual | dict(end))
