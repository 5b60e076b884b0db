"""A condition or a score of the whole model, taken apart into those of single agents and pairs.

Only then can a hit be located within a step, and be laid at the door of one agent or pair.
"""

import math
from dataclasses import dataclass, replace

from rare_hpc.language.fleets.scopes import Pairs, Reduction, reduced, role_of
from rare_hpc.language.graph import FALSE, HALF, ORDERINGS, Expr, node, real

_MIRRORED = {"ge": "le", "gt": "lt", "le": "ge", "lt": "gt"}


@dataclass(frozen=True, eq=False)
class Part:
    """An expression with a value for the model, for each agent of a fleet, or for each pair."""

    expr: Expr
    fleet: str = ""
    pairs: Pairs | None = None

    def largest(self) -> Expr:
        """Over all its agents or pairs."""
        expr = self.expr
        for pairs in [self.pairs] * bool(self.pairs) + [None] * bool(self.fleet):
            expr = reduced(Reduction("max", self.fleet, pairs, expr, -math.inf))
        return expr

    def anywhere(self) -> Expr:
        """Whether a condition holds for any of its agents or pairs."""
        test = self.expr
        for pairs in [self.pairs] * bool(self.pairs) + [None] * bool(self.fleet):
            test = reduced(Reduction("max", self.fleet, pairs, real(test), 0.0, test)) >= HALF
        return test


def _within(reduction: Reduction, expr: Expr) -> Part:
    return Part(expr, reduction.fleet, reduction.pairs)


def _of_extreme(test: Expr, whole: Part) -> list[Part]:
    """The largest exceeds a bound if any one does."""
    for op, (leaf, bound) in ((test.op, test.args), (_MIRRORED[test.op], test.args[::-1])):
        found = role_of(leaf).reduction
        if found and found.op == ("max" if op in ("ge", "gt") else "min"):
            if found.test is not None:
                return union_of(_within(found, found.test))
            parts = union_of(_within(found, node(op, found.term, bound, kind="bool")))
            if math.isfinite(found.initial):
                parts.append(replace(whole, expr=node(op, real(found.initial), bound, kind="bool")))
            return parts
    return [whole]


def union_of(whole: Part) -> list[Part]:
    """Conditions, one of which holds for somebody just where `whole` holds."""
    test = whole.expr
    if test is FALSE or whole.pairs:
        return [whole] * (test is not FALSE)
    if test.op in ORDERINGS:
        parts = _of_extreme(test, whole)
        # Another fleet's agents cannot be looked at beside this one.
        return parts if whole.fleet in ("", *(x.fleet for x in parts[:1])) else [whole]
    if test.op not in ("and", "or"):
        return [whole]
    sides = [union_of(replace(whole, expr=side)) for side in test.args]
    for parts, other in zip(sides, test.args[::-1]):
        if any((x.fleet, x.pairs) != (whole.fleet, None) for x in parts):
            joined = [replace(x, expr=x.expr & other) for x in parts]
            return joined if test.op == "and" else [*sides[0], *sides[1]]
    return [whole]


def largest_of(score: Expr) -> Part:
    """The term whose largest value is `score`."""
    part = Part(score)
    while not part.pairs:
        negated = part.expr.op == "neg"
        found = role_of(part.expr.args[0] if negated else part.expr).reduction
        if not found or (found.op, math.isinf(found.initial)) != (("max", "min")[negated], True):
            break
        if part.fleet and not found.pairs:
            break
        part = _within(found, -found.term if negated else found.term)
    return part
