"""A fault tree's model: the failures at the start, dependencies and inspections.

Under `fdep` or `pdep=p`, the first input's failure fails the other ones; `pdep` tosses one coin for
all. Gates see the trigger's failure before its dependents fail. These fail one by one, in the order
listed, and the run warns where that order may matter; Storm gives the range over all orders. A
dependent that is repaired while its trigger is down fails again at once. In a tree without repairs
a dependent may be a gate, which fails while its inputs go on.

`2insp4` inspects after 2 phases of rate 4, and `insp3` every 3 time units. If any input has failed
or shows wear, all events below its inputs are made new, or start their `repair`.

Events go on failing, triggering and restricting others after the gate above them has failed. Storm
may drop such events unless all are declared relevant.
"""

import operator
from itertools import accumulate, pairwise
from typing import Any

from rare_hpc.importers.galileo.differences import differences
from rare_hpc.importers.galileo.gates import Gates
from rare_hpc.importers.galileo.parts import Part
from rare_hpc.importers.galileo.restrictions import Restrictions
from rare_hpc.importers.galileo.tree import FAILED, UP, Event, Gate, Tree
from rare_hpc.importers.imported import Imported
from rare_hpc.language.functions import where
from rare_hpc.language.graph import Mode, any_of

_LEAST_SPARED = 1e-100  # the chance that none of some events has failed, which is divided by


def _component(model: Imported, event: Event, chance: float) -> Mode:
    phases = [UP, *(f"worn {k}" for k in range(1, event.phases)), FAILED]
    return model.mode(event.name, phases, {UP: 1 - chance, FAILED: chance} if chance else UP)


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
    done = gates.model.state(gates.fresh("events drawn"))
    given = gates.model.state(gates.fresh("chance that those drawn are all up"), 1.0)
    spared = list(accumulate((1 - x.chance for x in events), operator.mul, initial=1.0))
    branches: list[tuple[Any, dict[Any, Any]]] = [
        (
            where(done <= k, x.chance * spared[k] / given, 0.0),
            {done: k + 1, given: spared[k + 1], parts[x.name]: FAILED},
        )
        for k, x in enumerate(events)
    ]
    branches.append((spared[-1] / given, {done: len(events), given: spared[-1]}))
    gates.model.jump("failed at the start", when=done < len(events), then=branches)


def _dependency(gates: Gates, rule: Gate, parts: dict[str, Mode], limits: Restrictions) -> None:
    model, fires = gates.model, gates.failed[rule.inputs[0]]
    if rule.number < 1:
        coin = gates.mode(rule.name, ["waits", "spreads", "is contained"])
        sides = [(rule.number, {coin: "spreads"}), (1 - rule.number, {coin: "is contained"})]
        model.jump(f"{rule.name} is triggered", when=fires & (coin == "waits"), then=sides)
        if gates.tree.is_repairable:
            model.jump(f"{rule.name} waits", when=~fires & (coin != "waits"), then={coin: "waits"})
        fires = coin == "spreads"
    for name in rule.inputs[1:]:
        due = fires & ~gates.failed[name] & limits.allow(name)
        model.jump(f"{rule.name} fails {name}", when=due, then={parts[name]: FAILED})


def _inspection(gates: Gates, rule: Gate, parts: dict[str, Part]) -> None:
    model, tree, signs = gates.model, gates.tree, []
    for name in rule.inputs:
        signs += [gates.failed[name], name in parts and parts[name].shows_wear]
    covered, is_needed = tree.below(rule.inputs), any_of(signs)
    visit: dict[Any, Any] = {}
    for name, part in parts.items():
        if name in covered:
            visit |= part.maintenance(is_needed)
    if not rule.count:
        model.jump(f"{rule.name} inspects", after=rule.number, then=visit)
        return
    phases = [f"phase {k + 1}" for k in range(rule.count)]
    clock = gates.mode(rule.name, phases)
    for now, then in pairwise(phases):
        model.jump(
            f"{rule.name} ends {now}", when=clock == now, rate=rule.number, then={clock: then}
        )
    visit |= {clock: phases[0]}
    model.jump(f"{rule.name} inspects", when=clock == phases[-1], rate=rule.number, then=visit)


def model_of(tree: Tree) -> Imported:
    model = Imported()
    # Under a negation, the top event could hold before `_start` had drawn all the failures.
    uncertain = _uncertain(tree) if tree.is_coherent else []
    chances = {x.name: x.chance for x in tree.events.values()} | {x.name: 0.0 for x in uncertain}
    modes = {name: _component(model, x, chances[name]) for name, x in tree.events.items()}
    gates = Gates(model, tree, {name: mode == FAILED for name, mode in modes.items()})

    # Forced jumps go in the order declared: the gates see a failure before it spreads.
    if uncertain:
        _start(gates, uncertain, modes)
    gates.declare_memory()
    active, limits = gates.active(), Restrictions(gates)
    parts = {
        name: Part(gates, event, modes[name], active[name], limits.allow(name))
        for name, event in tree.events.items()
    }
    for rule in tree.rules:
        if rule.kind == "fdep":
            _dependency(gates, rule, modes, limits)
    for rule in tree.rules:
        if rule.kind == "inspection":
            _inspection(gates, rule, parts)
    for part in parts.values():
        part.declare()

    model.target(gates.failed[tree.top])
    # Cut sequences are found by replaying a path without its times, on which ages depend.
    if not any(event.lifetime for event in tree.events.values()):
        model.basic_events = list(modes.values())
    model.notes += differences(tree, active)
    return model
