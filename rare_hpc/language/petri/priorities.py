"""The rules for transitions that are enabled at the same instant.

They are meant as Everdij and Blom's R0 to R4, but were not checked against that paper's text.

- R0: Immediate transitions go before the others. Within each kind a higher `priority` goes first,
  which is an addition of ours.
- R1, R3: Those that do not disable each other fire at the same time, and a transition fires at the
  same time on all the sets of tokens that allow it.
- R2, R4: Otherwise each largest combination that can fire together has the same chance.

One firing disables another if it takes a token that the other takes or reads, or fills a place
that inhibits it. In their nets a guard reads its own tokens alone. Ours may read anything, so a
firing that assigns to what another's guard reads counts as disabling it too. Tokens without a
colour are alike: where transitions compete for them, the choice is made anew for each token.

A delay that ends ranks as a guard, and so does a forced `m.jump`, which always fires on its own.
The agents of a fleet take turns, each by these rules.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from rare_hpc.errors import InputError
from rare_hpc.language.graph import ZERO, real, select, total
from rare_hpc.language.hidden import Hidden
from rare_hpc.language.petri.conflicts import Conflicts, groups_of, joint_name
from rare_hpc.language.petri.firings import Firing
from rare_hpc.language.petri.subnets import subnets
from rare_hpc.language.petri.together import at_least_two, at_once
from rare_hpc.language.system import Branch, Jump, System

_TIMER, _PLAIN = (-1, 0), (1, 0)  # the ranks of what starts or drops a delay, and of an m.jump


def with_priorities(system: System, firings: Mapping[str, Firing], is_whole: bool) -> System:
    """`system`, whose forced jumps follow the rules. `is_whole`: it holds all that can look at its
    components, which one fleet of a model does not."""
    own = {x: firings[x.name] for x in system.forced if x.name in firings}
    if not own:
        return system
    _refuse_endless(list(own.values()))
    declared = set(system.declared.jumps)

    def rank(jump: Jump) -> tuple[int, int]:
        if jump in own:
            return own[jump].rank
        return _PLAIN if jump.name in declared else _TIMER

    ordered = sorted(system.forced, key=rank)
    subnet = subnets(system, own) if is_whole else dict.fromkeys(ordered, 0)
    peers: dict[object, dict[Jump, Firing]] = defaultdict(dict)
    for jump in ordered:
        if jump in own and own[jump].may_tie:
            peers[own[jump].rank, subnet[jump]][jump] = own[jump]

    def events_of(jumps: Iterable[Jump]) -> tuple[str, ...]:
        return tuple(y for x in jumps for y in system.declared.events_of(x.name, len(x.branches)))

    before: dict[Jump, list[Jump]] = defaultdict(list)
    hidden, events = Hidden(system, ZERO), {}
    for members in peers.values():
        conflicts = _conflicts(members)
        made: Iterable[tuple[Jump, list[Jump]]]
        if joint := _joint(members):
            steps = at_once(joint, {x: conflicts[x] & joint.keys() for x in joint}, hidden.state)
            made = ((step, [member] if member else []) for step, member in steps)
        else:
            made = ((_one_of(group), group) for group in groups_of(conflicts))
        for step, shown in made:
            before[next(iter(members))].append(step := replace(step, name=hidden.name(step.name)))
            events[step.name] = events_of(shown) or ("",) * len(step.branches)

    return replace(
        hidden.system,
        forced=tuple(x for jump in ordered for x in (*before[jump], jump)),
        declared=replace(system.declared, events=events),
    )


def _conflicts(members: Mapping[Jump, Firing]) -> Conflicts:
    found = {jump: set[Jump]() for jump in members}
    for (a, first), (b, second) in itertools.combinations(members.items(), 2):
        if first.competes(second) or second.competes(first):
            found[a].add(b)
            found[b].add(a)
    return found


def _joint(members: Mapping[Jump, Firing]) -> dict[Jump, Firing]:
    """Those that may be enabled with another; none, if a choice of one among them will do."""
    found = {jump for jump, x in members.items() if x.most_at_once > 1}
    is_needed = bool(found)
    for (a, first), (b, second) in itertools.combinations(members.items(), 2):
        if not first.excludes(second):
            found |= {a, b}
            are_alternatives = first.disables(second) or second.disables(first)
            # The chances in `_one_of` read the guards, and would miss that two deadlines tie.
            is_needed |= first.kind != "immediate" or not are_alternatives
    return {jump: x for jump, x in members.items() if jump in found} if is_needed else {}


def _one_of(members: list[Jump]) -> Jump:
    """Where several are enabled, one of them, each with the same chance."""
    count = total(real(x.when) for x in members)
    branches = tuple(
        Branch(select(x.when, branch.probability / count, ZERO), branch.assignments)
        for x in members
        for branch in x.branches
    )
    return Jump(joint_name(members, "or"), at_least_two([x.when for x in members]), None, branches)


def _refuse_endless(firings: list[Firing]) -> None:
    """Find places that immediate transitions are sure to pass a token among for ever. The run
    itself stops any chain that depends on colours or on other places."""
    immediate = [x for x in firings if x.kind == "immediate"]
    sure = [x for x in immediate if len(set(x.needs)) <= 1 and not x.inhibitors]
    trap = {place for x in sure for place, _ in x.needs}
    while leaking := {
        place
        for x in immediate
        for place, _ in x.takes
        if place in trap and not all(any(to in trap for to, _ in output) for output in x.outputs)
    }:
        trap -= leaking
    endless = [x.transition for x in sure if {place for place, _ in x.needs} <= trap]
    if endless := list(dict.fromkeys(endless)):
        raise InputError(
            f"the immediate transitions {', '.join(map(repr, endless))} would fire without end. "
            "Give one of them a delay or a guard, or let it take the token that enables it."
        )
