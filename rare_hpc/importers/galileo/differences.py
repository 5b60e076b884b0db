"""Warnings on a tree for which other tools, or another order of dependents, give another answer."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations, pairwise

from rare_hpc.importers.galileo.tree import SPARES, Tree
from rare_hpc.importers.text import some_of
from rare_hpc.language.graph import TRUE, Expr


def _contests(tree: Tree) -> Iterator[tuple[str, Iterable[str], Iterable[str]]]:
    """Pairs of subtrees of which it matters which fails first."""
    for a, b in combinations((x for x in tree.gates.values() if x.kind in SPARES), 2):
        if shared := set(a.inputs) & set(b.inputs):
            yield f"{a.name!r} and {b.name!r}", set(a.inputs) - shared, set(b.inputs) - shared
    for gate in tree.gates.values():
        if gate.kind.endswith("pand"):
            yield from ((repr(gate.name), [x], [y]) for x, y in pairwise(gate.inputs))
        elif gate.kind.endswith("por"):
            yield repr(gate.name), gate.inputs[:1], gate.inputs[1:]


def _races(tree: Tree) -> Iterator[str]:
    rules = [x for x in tree.rules if x.kind == "fdep" and len(x.inputs) > 2]
    for place, *sides in _contests(tree) if rules else ():
        first, second = map(tree.below, sides)
        for rule in rules:
            hit = set(rule.inputs[1:])
            if hit & first and hit & second and len(hit & (first | second)) > 1:
                yield (
                    f"{rule.name!r} fails several events under {place}, where their order may "
                    "matter. They fail in the order listed; list them otherwise to compare."
                )


def differences(tree: Tree, active: Mapping[str, Expr]) -> Iterator[str]:
    yield from _races(tree)
    events, inputs = tree.events.values(), {x for gate in tree.gates.values() for x in gate.inputs}
    if names := [x.name for x in tree.gates.values() if x.kind == "seq" and x.name in inputs]:
        yield (
            f"the `seq` {some_of(names)} is an input of a gate, and was taken to fail when all its "
            "own inputs have. Storm ignores such an input. For Storm's answer, remove it there."
        )
    if names := [x.name for x in events if x.restoration]:
        yield (
            f"{some_of(names)} has `res`: that share of its failures and steps of wear leaves it "
            "new, as in DFTCalc. Storm ignores `res`. For Storm's answer, remove it."
        )
    resting = [x for x in events if active[x.name] is not TRUE and x.name not in tree.primaries]
    if names := [x.name for x in resting if x.phases > 1 and x.dormancy != 1]:
        yield (
            f"{some_of(names)} has `phases` and can be dormant. `dorm` acts on every phase, as in "
            "DFTCalc. Storm runs some phases at the full rate, and its answer is higher."
        )
    if names := [x.name for x in events if x.repair and x.name in tree.inspected]:
        yield (
            f"{some_of(names)} has `repair` and is inspected, so its repair starts only when an "
            "inspection calls for it, as in DFTCalc. For a repair that starts at the failure, "
            "take it out of the inspection."
        )
