"""A model in pieces that are small enough to read.

Each local net or mode is a panel, and so is each connected set of the other places. What a panel
refers to in another is repeated in it, dashed. Like panels of numbered parts are drawn once.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from rare_hpc.language.calculus import constant_value
from rare_hpc.language.connected import connected
from rare_hpc.language.declared import Arcs, Node
from rare_hpc.language.diagrams.jumps import transitions_of
from rare_hpc.language.system import System

PLACE = "place"
_ROLES = ("take", "put", "enabled_by", "inhibited_by")
_INDEX = re.compile(r"\[\d+\]")
_FEWEST_FOLDED = 3  # like panels; a pair is easier to read side by side


@dataclass(frozen=True)
class Item:
    """A place or a transition."""

    label: str
    kind: str  # PLACE, or the transition's
    events: frozenset[str] = frozenset()  # what a replay calls its firing, or a start in it
    tokens: int = 0  # at the start; a local net's are in its likeliest place
    is_elsewhere: bool = False


@dataclass
class Panel:
    title: str
    items: list[Item] = field(default_factory=list)
    # A place and a transition by position, and one of _ROLES.
    arcs: list[tuple[int, int, str]] = field(default_factory=list)


def panels_of(systems: Mapping[str, System]) -> list[Panel]:
    """`systems` has each fleet's by its name, and the model's own by an empty one."""
    return [
        panel
        for fleet, system in systems.items()
        for panel in _folded(_Builder(fleet, system, systems[""]).panels())
    ]


class _Builder:
    def __init__(self, fleet: str, system: System, model: System) -> None:
        self.fleet, self.system = fleet, system
        self.modes = {mode.value: mode for mode in system.modes}
        self.branches = {jump.name: len(jump.branches) for jump in system.jumps}
        self.transitions = transitions_of(replace(system, modes=(*system.modes, *model.modes)))
        self.tokens = _tokens(model) | _tokens(system)

    def panels(self) -> list[Panel]:
        moving, loose = defaultdict[str, list[Arcs]](list), list[Arcs]()
        for x in self.transitions:
            for name in (nets := self._nets(x)):
                moving[name].append(x)
            loose += [x] * (not nets)
        found = [
            self._panel(name, [(name, str(value)) for value in mode.values], moving[name])
            for name, mode in self.modes.items()
            if len(mode.values) > 1 or moving[name]
        ]
        for group in _connected(loose):
            places = [y for x in group for y in (*x.take, *x.put) if y[1] is None]
            places = sorted(dict.fromkeys(places), key=lambda x: not self.tokens.get(x))
            found.append(self._panel("", places, group))
        return found

    def _nets(self, arcs: Arcs) -> list[str]:
        moved = (name for name, value in (*arcs.take, *arcs.put) if value is not None)
        return [name for name in dict.fromkeys(moved) if name in self.modes]

    def _named(self, name: str) -> str:
        return f"{self.fleet} {name}".lstrip()

    def _panel(self, net: str, own: list[Node], transitions: list[Arcs]) -> Panel:
        parts = {x.name.rpartition(".")[0] for x in transitions}
        part = net.rpartition(".")[0] if net else parts.pop() if len(parts) == 1 else ""
        panel, number = Panel(self._named(net or part)), dict[Node, int]()

        def short(name: str) -> str:
            return name.removeprefix(f"{part}.") if part else name

        def place(node: Node) -> int:
            if node not in number:
                number[node], (name, value) = len(panel.items), node
                label = (
                    short(name)
                    if value is None
                    else value
                    if name == net
                    else f"{short(name)}: {value}"
                )
                events = frozenset([self._named(f"{name} = {value}")] * (name == net))
                tokens = self.tokens.get(node, 0) if value is None or name == net else 0
                panel.items.append(Item(label, PLACE, events, tokens, node not in own))
            return number[node]

        for node in sorted(own, key=lambda x: not self.tokens.get(x)):
            place(node)
        repeated: dict[object, int] = {}  # transitions of like parts that look the same from here
        for x in transitions:
            is_home = not net or self._home(x) == net
            names = (
                y for k in x.jumps for y in self.system.declared.events_of(k, self.branches[k])
            )
            events, here = frozenset(map(self._named, names)), len(panel.items)
            arcs = [
                (y, role) for role in _ROLES for y in getattr(x, role) if is_home or y[0] == net
            ]
            general = _INDEX.sub("[*]", short(x.name))
            if not is_home and (first := repeated.setdefault((general, *arcs), here)) != here:
                like = panel.items[first]
                panel.items[first] = replace(like, label=general, events=like.events | events)
                continue
            panel.items.append(Item(short(x.name), x.kind, events, 0, not is_home))
            panel.arcs += [(place(node), here, role) for node, role in arcs]
        return panel

    def _home(self, arcs: Arcs) -> str:
        """The net in whose panel all its arcs are drawn: one of its own part, if it moves one."""
        nets, part = self._nets(arcs), arcs.name.rpartition(".")[0]
        return next((x for x in nets if x.rpartition(".")[0] == part), nets[0])


def _tokens(system: System) -> dict[Node, int]:
    found: dict[Node, int] = {}
    for mode, jump in zip(system.modes, system.initial):
        usual = max(jump.branches, key=lambda x: constant_value(x.probability) or 0.0)
        if (position := constant_value(usual.assignments[mode.index])) is not None:
            found[mode.value, str(mode.values[int(position)])] = 1
    for state, first in system.initial[-1].branches[0].assignments.items():
        if (count := constant_value(first) or 0.0) > 0 and count.is_integer():
            found[state.value, None] = int(count)
    return found


def _connected(transitions: list[Arcs]) -> list[list[Arcs]]:
    """Those that pass tokens through common places."""
    return connected({x: (*x.take, *x.put) for x in transitions})


def _folded(panels: list[Panel]) -> list[Panel]:
    alike: dict[object, list[Panel]] = defaultdict(list)
    for panel in panels:
        items = [(_INDEX.sub("[*]", x.label), x.kind, x.tokens) for x in panel.items]
        alike[_INDEX.sub("[*]", panel.title), *items, *panel.arcs].append(panel)
    found = []
    for same in alike.values():
        if len(same) < _FEWEST_FOLDED or not same[0].title:
            found += same
            continue
        merged = [
            replace(
                x[0],
                label=x[0].label
                if len({y.label for y in x}) == 1
                else _INDEX.sub("[*]", x[0].label),
                events=frozenset().union(*(y.events for y in x)),
            )
            for x in zip(*(panel.items for panel in same))
        ]
        title = f"{_INDEX.sub('[*]', same[0].title)} ({len(same)} alike)"
        found.append(Panel(title, merged, same[0].arcs))
    return found
