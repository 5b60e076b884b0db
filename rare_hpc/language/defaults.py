"""The score and group of a model that does not declare them."""

import math
from collections.abc import Sequence

import numpy as np

from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, evaluate, walk
from rare_hpc.language.graph import ONE, ORDERINGS, ZERO, Expr, Mode, literal, real, total

_LARGEST_EXACT_LABEL = 2**53
_LARGEST_ENUMERATION = 2**20


def margin(comparison: Expr) -> Expr:
    """How far an ordering comparison is from failing: positive inside, negative outside."""
    a, b = comparison.args
    return a - b if comparison.op in ("ge", "gt") else b - a


def score_of(target: Expr) -> tuple[Expr, bool, float | None]:
    """A score, whether the target is one comparison, and the score where the target begins."""
    if target.op not in ORDERINGS:
        return _depth(target), False, None
    left, right = target.args
    bound = constant_value(right)
    if bound is None:
        return margin(target), True, 0.0
    return (left, True, bound) if target.op in ("ge", "gt") else (-left, True, -bound)


def _depth(target: Expr) -> Expr:
    known: dict[Expr, Expr] = {}
    for item in walk([target]):
        if item.op in ORDERINGS:
            known[item] = margin(item)
        elif item.op == "eq":
            known[item] = -f.abs(item.args[0] - item.args[1])
        elif item.op == "not":
            inner = item.args[0]
            known[item] = real(item) - ONE if inner.op == "eq" else -known[inner]
        elif item.op == "or":
            known[item] = f.maximum(*(known[arg] for arg in item.args))
        elif item.op == "and":
            # A sum rewards progress on any part; a minimum would see only the worst.
            known[item] = total(f.minimum(known[arg], ZERO) for arg in item.args)
    return known.get(target, ZERO)


def joint_mode(modes: Sequence[Mode]) -> tuple[Expr, int]:
    """All modes as one number, the first declared varying fastest, and how many there are."""
    label, count = ZERO, 1
    for mode in modes:
        # Beyond 2^53 labels collide. That merges groups, which costs variance but adds no bias.
        label = label + literal(count % (_LARGEST_EXACT_LABEL - 111)) * mode.index
        count *= len(mode.values)
    return label, count


def number_labels(choice: Expr) -> tuple[Expr, list[str]]:
    """Number the strings of a `where` by first appearance."""
    names: list[object] = []
    for item in walk([choice]):
        if item.op == "label":
            names.append(item.value)
        elif isinstance(item, Mode):
            names += item.values
    labels = Mode("group", list(dict.fromkeys(names)))
    return labels.position(choice), list(map(str, labels.values))


def count_labels(group: Expr, modes: Sequence[Mode]) -> int | None:
    """How many values a label takes, where it depends on few enough modes to try them all."""
    leaves = {item for item in walk([group]) if item.op in ("variable", "slot")}
    used = [mode for mode in modes if mode.index in leaves]
    sizes = [len(mode.values) for mode in used]
    if len(used) < len(leaves) or math.prod(sizes) > _LARGEST_ENUMERATION:
        return None
    grids = np.meshgrid(*map(np.arange, sizes), sparse=True)
    return len(np.unique(evaluate([group], {m.index: g for m, g in zip(used, grids)})[0]))
