"""Sets of forced jumps between which the order of firing cannot matter.

Two jumps are in one subnet if one touches what the other changes, or if a third jump or one part of
the target reads what both change. Only within a subnet does firing at once differ from firing in
turn, so the rest of a model keeps its speed, and its independent parts stay apart.
"""

from collections.abc import Iterator, Mapping

from rare_hpc.language.calculus import walk
from rare_hpc.language.connected import connected
from rare_hpc.language.graph import Expr
from rare_hpc.language.petri.firings import Firing
from rare_hpc.language.petri.places import LocalPlace
from rare_hpc.language.system import Jump, System

# A component's name and, for a mode, one of its values: a local net's places count one by one.
Cell = tuple[str, int]


def subnets(system: System, firings: Mapping[Jump, Firing]) -> dict[Jump, object]:
    """A label for each forced jump."""
    sizes = {mode.value: len(mode.values) for mode in system.modes}
    changed = {x: _changed(x, firings.get(x), sizes) for x in system.forced}
    cells, touched = {x for own in changed.values() for x in own}, dict[object, set[Cell]]()
    for jump in system.forced:
        values = (y for x in jump.branches for y in (x.probability, *x.assignments.values()))
        touched[jump] = cells & {*changed[jump], *_read([jump.when, *values], sizes)}
    # If a jump can end a path as a miss, it matters whether that comes before a hit.
    is_race = not cells.isdisjoint(_read([system.abandon], sizes))
    tests = [system.target | system.abandon] if is_race else _alternatives(system.target)
    touched |= {k: cells.intersection(_read([test], sizes)) for k, test in enumerate(tests)}
    groups = enumerate(connected(touched))
    return {x: label for label, group in groups for x in group if isinstance(x, Jump)}


def _whole(name: str, sizes: Mapping[str, int]) -> list[Cell]:
    return [(name, k) for k in range(sizes.get(name, 1))]


def _changed(jump: Jump, firing: Firing | None, sizes: Mapping[str, int]) -> list[Cell]:
    names = dict.fromkeys(x.value for branch in jump.branches for x in branch.assignments)
    if firing is None:
        return [cell for name in names for cell in _whole(name, sizes)]
    tokens = (*firing.takes, *(token for output in firing.outputs for token in output))
    places = (x for x, _ in tokens if isinstance(x, LocalPlace))
    cells = [(x.net.name, x.net.places.index(x)) for x in places]
    return cells + [(name, 0) for name in names if name not in sizes]


def _read(roots: list[Expr], sizes: Mapping[str, int]) -> Iterator[Cell]:
    tests = {
        x: (x.args[0].value, int(x.args[1].value))
        for x in walk(roots)
        if x.op == "eq" and x.args[0].op == "variable" and x.args[0].value in sizes
        if x.args[1].op == "literal" and x.args[1].value.is_integer()
    }
    for x in walk(roots, tests):
        if x in tests:
            yield tests[x]
        elif x.op == "variable":
            yield from _whole(x.value, sizes)


def _alternatives(test: Expr) -> Iterator[Expr]:
    stack, seen = [test], set[Expr]()
    while stack:
        if (test := stack.pop()).op != "or":
            yield test
        elif test not in seen:
            seen.add(test)
            stack += test.args
