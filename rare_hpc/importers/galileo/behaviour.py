"""A fault tree's jumps: failures, dependencies, repairs and inspections."""

import operator
from collections.abc import Iterable, Iterator
from itertools import accumulate, combinations, pairwise
from typing import Any

from rare_hpc.importers.galileo.gates import Gates
from rare_hpc.importers.galileo.tree import SPARES, Event, Gate, Tree
from rare_hpc.importers.imported import Imported
from rare_hpc.language.functions import where
from rare_hpc.language.graph import TRUE, Expr, Mode, all_of, any_of

_UP, _FAILED = "up", "failed"
_LEAST_SPARED = 1e-100  # the chance that none of some events has failed, which is divided by


def _component(model: Imported, event: Event, chance: float) -> Mode:
    phases = [_UP, *(f"worn {k}" for k in range(1, event.phases)), _FAILED]
    return model.mode(event.name, phases, {_UP: 1 - chance, _FAILED: chance} if chance else _UP)


def _uncertain(tree: Tree) -> list[Event]:
    """The events whose failure at the start is drawn by `_start`. The rest are initial modes."""
    found, spared = [], 1.0
    for event in sorted(tree.events.values(), key=lambda x: x.chance):
        spared *= 1 - event.chance
        if event.chance and spared > _LEAST_SPARED:
            found.append(event)
    return found[::-1]


def _start(gates: Gates, events: list[Event], parts: dict[str, Mode]) -> None:
    """Draw which of these is the next that has failed at the start, until none is.

    A change of law can then aim each draw at a cut set that those before it have begun, whereas
    initial modes are only tilted one by one.
    """
    drawn = gates.model.state(gates.fresh("events drawn"))
    given = gates.model.state(gates.fresh("chance that those drawn are all up"), 1.0)
    spared = list(accumulate((1 - x.chance for x in events), operator.mul, initial=1.0))
    branches: list[tuple[Any, dict[Any, Any]]] = [
        (
            where(drawn <= k, x.chance * spared[k] / given, 0.0),
            {drawn: k + 1, given: spared[k + 1], parts[x.name]: _FAILED},
        )
        for k, x in enumerate(events)
    ]
    branches.append((spared[-1] / given, {drawn: len(events), given: spared[-1]}))
    gates.model.jump("failed at the start", when=drawn < len(events), then=branches)


def _is_allowed(tree: Tree, gates: Gates, name: str) -> Expr:
    """Whether this event's failure would leave every `seq` and `mutex` intact."""
    rules = [x for x in tree.rules if x.kind in ("seq", "mutex") and name in tree.below(x.inputs)]
    if not rules:
        return TRUE
    now = gates.failed
    after = gates.given({x: now[x] for x in tree.events} | {name: TRUE})
    breaches = []
    for rule in rules:
        for k, b in enumerate(rule.inputs):
            if after[b] is not now[b]:
                others = (after[a] for a in rule.inputs if a != b)
                early = k > 0 and ~after[rule.inputs[k - 1]]
                breaches.append(
                    after[b] & ~now[b] & (early if rule.kind == "seq" else any_of(others))
                )
    return ~any_of(breaches)


def _dormancy(model: Imported, tree: Tree, event: Event) -> float:
    if event.dormancy is not None:
        return event.dormancy
    cold = (x for g in tree.gates.values() if g.kind in ("csp", "sand") for x in g.inputs)
    value = float(event.name not in tree.below(cold))
    model.notes.append(f"the spare {event.name!r} has no `dorm`, so {value:g} was taken. Give one.")
    return value


def _dependency(gates: Gates, rule: Gate, parts: dict[str, Mode]) -> None:
    model, fires = gates.model, gates.failed[rule.inputs[0]]
    if rule.number < 1:
        coin = gates.mode(rule.name, ["waits", "spreads", "is contained"])
        sides = [(rule.number, {coin: "spreads"}), (1 - rule.number, {coin: "is contained"})]
        model.jump(f"{rule.name} is triggered", when=fires & (coin == "waits"), then=sides)
        if gates.tree.is_repairable:
            model.jump(f"{rule.name} waits", when=~fires & (coin != "waits"), then={coin: "waits"})
        fires = coin == "spreads"
    for name in rule.inputs[1:]:
        due = fires & ~gates.failed[name] & _is_allowed(gates.tree, gates, name)
        model.jump(f"{rule.name} fails {name}", when=due, then={parts[name]: _FAILED})


def _inspection(gates: Gates, rule: Gate, parts: dict[str, Mode]) -> None:
    model, tree, signs = gates.model, gates.tree, []
    for name in rule.inputs:
        worn = tree.events[name].threshold if name in parts else 0
        signs += [
            gates.failed[name],
            parts[name].isin(parts[name].values[worn:]) if worn else False,
        ]
    covered = tree.below(rule.inputs)
    visit = {x: where(any_of(signs), _UP, x) for name, x in parts.items() if name in covered}
    if not rule.count:
        model.jump(f"{rule.name} inspects", after=rule.number, then=visit)
        return
    phases = [f"phase {k + 1}" for k in range(rule.count)]
    clock = gates.mode(rule.name, phases)
    for now, then in pairwise(phases):
        model.jump(
            f"{rule.name} ends {now}", when=clock == now, rate=rule.number, then={clock: then}
        )
    visit |= {clock: phases[0]}  # type: ignore[dict-item]
    model.jump(f"{rule.name} inspects", when=clock == phases[-1], rate=rule.number, then=visit)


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


def model_of(tree: Tree) -> Imported:
    model = Imported()
    uncertain = _uncertain(tree)
    chances = {x.name: x.chance for x in tree.events.values()} | {x.name: 0.0 for x in uncertain}
    parts = {name: _component(model, x, chances[name]) for name, x in tree.events.items()}
    gates = Gates(model, tree, {name: part == _FAILED for name, part in parts.items()})

    # Forced jumps go in the order declared: the gates see a failure before it spreads.
    if uncertain:
        _start(gates, uncertain, parts)
    gates.declare_memory()
    active = gates.active()
    for rule in tree.rules:
        if rule.kind == "fdep":
            _dependency(gates, rule, parts)
    for rule in tree.rules:
        if rule.kind == "inspection":
            _inspection(gates, rule, parts)

    primaries = {gate.inputs[0] for gate in tree.gates.values() if gate.kind in SPARES}
    for name, event in tree.events.items():
        part, rate = parts[name], event.rate * (1 - event.restoration)
        if event.rate:
            awake = active[name] is TRUE or (event.dormancy is None and name in primaries)
            speed = (
                rate if awake else where(active[name], rate, rate * _dormancy(model, tree, event))
            )
            for now, then in pairwise(part.values):
                last = then == _FAILED
                due = all_of(part == now, not last or _is_allowed(tree, gates, name))
                label = f"{name} fails" if last else f"{name} is {then}"
                model.jump(label, when=due, rate=speed, then={part: then})
        if event.repair:
            model.jump(
                f"{name} is repaired", when=part == _FAILED, rate=event.repair, then={part: _UP}
            )
    model.target(gates.failed[tree.top])
    model.basic_events = list(parts.values())
    model.notes += _races(tree)
    return model
