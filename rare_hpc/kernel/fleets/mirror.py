"""Share the work between the two views of a pair.

Seen from the other side, a gap changes its sign, and a distance or a time to meet stays as it is.
Rounding is symmetric too, so a node that equals an earlier one but for its sign is not computed.
"""

from collections.abc import Hashable, Sequence

from rare_hpc.language.calculus import walk
from rare_hpc.language.graph import ZERO, Expr, node

_Signed = tuple[int, bool]  # the number of a class of nodes, and whether this one is its negative
_COMMUTING = ("and", "or", "eq", "minimum", "maximum")


def _class_of(item: Expr, args: list[_Signed]) -> tuple[Hashable, bool]:
    if item.op in ("add", "sub"):
        (a, first), (b, second) = sorted([args[0], (args[1][0], args[1][1] ^ (item.op == "sub"))])
        return ("add", a, b, first ^ second), first
    if item.op in ("mul", "div"):
        (a, first), (b, second) = sorted(args) if item.op == "mul" else args
        return (item.op, a, b), first ^ second
    if item.op == "abs":
        return ("abs", args[0][0]), False
    if item.op in _COMMUTING:
        args = sorted(args)
    return (item.op, repr(item.value), *args) if args else id(item), False


def shared(roots: Sequence[Expr]) -> list[Expr]:
    classes: dict[Hashable, tuple[int, Expr, bool]] = {}
    signed: dict[Expr, _Signed] = {}
    new: dict[Expr, Expr] = {}
    for item in walk(roots):
        key, negative = _class_of(item, [signed[x] for x in item.args])
        if key not in classes:
            args = [new[x] for x in item.args]
            built = node(item.op, *args, value=item.value, kind=item.kind) if args else item
            classes[key] = len(classes), built, negative
        number, first, its_sign = classes[key]
        signed[item] = number, negative
        # Not -first: the gap between equals is +0 from both sides, and atan2 can tell.
        new[item] = first if negative == its_sign else node("sub", ZERO, first)
    return [new[root] for root in roots]
