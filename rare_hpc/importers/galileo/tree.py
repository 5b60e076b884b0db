"""A fault tree's elements, and what makes it well formed."""

import graphlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from rare_hpc.errors import InputError, suggest
from rare_hpc.language.system import unused

MOST_ELEMENTS = 4000  # each may become a component of the model
UP, FAILED = "up", "failed"
SPARES = ("spare", "csp")
_WITHOUT_OUTPUT = ("fdep", "mutex", "inspection")


@dataclass(frozen=True)
class Lifetime:
    law: str
    parameters: tuple[float, float]  # of the model language's draw of that name


@dataclass(frozen=True)
class Event:
    name: str
    rate: float = 0.0  # of each phase
    dormancy: float | None = None
    chance: float = 0.0  # that it has failed at the start
    repair: float = 0.0
    restoration: float = 0.0  # the share of failures and steps of wear that leave it new
    phases: int = 1
    threshold: int = 0  # the phase from which an inspection sees it; 0 for its failure
    lifetime: Lifetime | None = None  # in place of a rate


@dataclass(frozen=True, eq=False)
class Gate:
    name: str
    kind: str
    inputs: tuple[str, ...]
    line: int
    count: int = 0  # a vote's failures, or an inspection's phases: 0 for a fixed period
    number: float = 1.0  # a dependency's probability, or an inspection's rate or period


@dataclass(frozen=True)
class Tree:
    top: str
    events: dict[str, Event]
    gates: dict[str, Gate]  # those that can fail, inputs first
    rules: list[Gate]  # dependencies, restrictions and inspections, in the file's order

    @cached_property
    def is_repairable(self) -> bool:
        inspected = any(rule.kind == "inspection" for rule in self.rules)
        return inspected or any(event.repair for event in self.events.values())

    @property
    def is_coherent(self) -> bool:
        return all(gate.kind != "not" for gate in self.gates.values())

    @cached_property
    def inspected(self) -> set[str]:
        return self.below(x for g in self.rules if g.kind == "inspection" for x in g.inputs)

    @cached_property
    def restricted(self) -> set[str]:
        return self.below(x for g in self.rules if g.kind in ("seq", "mutex") for x in g.inputs)

    @cached_property
    def waiting(self) -> set[str]:
        """The elements under a gate that wakes its inputs in turn."""
        return self._under((*SPARES, "sand"))

    @cached_property
    def cold(self) -> set[str]:
        return self._under(("csp", "sand"))

    @cached_property
    def primaries(self) -> set[str]:
        return {gate.inputs[0] for gate in self.gates.values() if gate.kind in SPARES}

    def _under(self, kinds: tuple[str, ...]) -> set[str]:
        return self.below(x for g in self.gates.values() if g.kind in kinds for x in g.inputs)

    def below(self, names: Iterable[str]) -> set[str]:
        """These elements, and all that they take as inputs."""
        found = set(names)
        for gate in reversed(self.gates.values()):
            if gate.name in found:
                found.update(gate.inputs)
        return found


def checked(top: str, events: dict[str, Event], gates: dict[str, Gate]) -> Tree:
    known = [*events, *gates]
    silent = {name for name, gate in gates.items() if gate.kind in _WITHOUT_OUTPUT}
    if top not in known:
        raise InputError(f"the toplevel {top!r} is not defined. {suggest(top, known)}")
    if top in silent:
        raise InputError(f"the toplevel {top!r} cannot fail. Name a gate or a basic event.")
    kept = {}
    for gate in gates.values():
        place = f"line {gate.line}: {gate.name!r}"
        for name in gate.inputs:
            if name not in events and name not in gates:
                raise InputError(
                    f"{place} has the undefined input {name!r}. {suggest(name, known)}"
                )
        if len(set(gate.inputs)) < len(gate.inputs):
            twice = next(x for x, count in Counter(gate.inputs).items() if count > 1)
            raise InputError(f"{place} lists the input {twice!r} twice. Keep one.")
        if gate.kind == "fdep" and silent.intersection(gate.inputs[1:]):
            raise InputError(f"{place} has a dependent that cannot fail. Remove it.")
        # Files hang a dependency under a gate only to connect the drawing.
        inputs = tuple(name for name in gate.inputs if name not in silent)
        needed = gate.count if gate.kind == "vote" else 1
        if len(inputs) < needed or (gate.kind == "fdep" and gate.inputs[0] in silent):
            raise InputError(f"{place} has inputs that cannot fail. Give it gates or basic events.")
        kept[gate.name] = replace(gate, inputs=inputs)
    struck = _with_events_for_dependent_gates(events, kept)
    try:
        order = list(
            graphlib.TopologicalSorter({k: x.inputs for k, x in kept.items()}).static_order()
        )
    except graphlib.CycleError as error:
        circle = " > ".join(map(repr, error.args[1]))
        raise InputError(f"the gates {circle} form a circle. Remove one of these inputs.") from None
    used = {top, *(name for gate in kept.values() for name in gate.inputs)}
    silent |= {name for name, gate in kept.items() if gate.kind == "seq" and name not in used}
    failing = {name: kept[name] for name in order if name in kept and name not in silent}
    rules = [x for x in kept.values() if x.kind in (*_WITHOUT_OUTPUT, "seq")]
    tree = Tree(top, events, failing, rules)
    if struck and tree.is_repairable:
        raise InputError(
            f"a dependency makes the gate {struck[0]!r} fail, and nothing says how that is "
            "repaired. List basic events as its dependents."
        )
    return tree


def _with_events_for_dependent_gates(events: dict[str, Event], gates: dict[str, Gate]) -> list[str]:
    """Each such gate becomes an `or` of itself and of an event that stands for it as a dependent.
    Returns their names."""
    rules = [x for x in gates.values() if x.kind == "fdep"]
    proxies = {}
    for name in dict.fromkeys(x for rule in rules for x in rule.inputs[1:] if x in gates):
        own, proxy = (unused(f"{name} {x}", {*events, *gates}) for x in ("itself", "as dependent"))
        events[proxy], proxies[name] = Event(proxy), proxy
        gates[own] = replace(gates[name], name=own)
        gates[name] = Gate(name, "or", (own, proxy), gates[own].line)
    for rule in rules:
        dependents = (proxies.get(x, x) for x in rule.inputs[1:])
        gates[rule.name] = replace(rule, inputs=(rule.inputs[0], *dependents))
    return list(proxies)
