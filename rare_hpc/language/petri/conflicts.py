"""The choice among transitions that are enabled together and disable each other."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from rare_hpc.errors import InputError
from rare_hpc.language.connected import connected
from rare_hpc.language.graph import Expr, all_of, any_of
from rare_hpc.language.system import Jump

_MOST_COMBINATIONS = 64  # beyond one for each transition; the code grows with their square
_MOST_NAMED = 3  # transitions in the name of a jump that stands for several

Conflicts = Mapping[Jump, set[Jump]]


def joint_name(members: Sequence[Jump], word: str) -> str:
    more = ["..."] * (len(members) > _MOST_NAMED)
    return f" {word} ".join([*(x.name for x in members[:_MOST_NAMED]), *more])


def groups_of(conflicts: Conflicts) -> list[list[Jump]]:
    """The connected sets of two or more, in the order of `conflicts`."""
    groups = connected({x: {x, *others} for x, others in conflicts.items() if others})
    return [[x for x in conflicts if x in group] for group in map(set, groups)]


def _maximal(
    chosen: list[Jump], open_: list[Jump], passed: list[Jump], conflicts: Conflicts
) -> Iterator[list[Jump]]:
    """The maximal sets without a conflict, by Bron and Kerbosch's algorithm with a pivot."""
    if not (open_ or passed):
        yield chosen
        return
    pivot = min([*passed, *open_], key=lambda x: len(conflicts[x].intersection(open_)))
    for jump in [x for x in open_ if x is pivot or x in conflicts[pivot]]:
        open_ = [x for x in open_ if x is not jump]
        left, right = ([x for x in some if x not in conflicts[jump]] for some in (open_, passed))
        yield from _maximal([*chosen, jump], left, right, conflicts)
        passed = [*passed, jump]


def combinations(
    members: list[Jump], conflicts: Conflicts, enabled: Mapping[Jump, Expr]
) -> list[tuple[list[Jump], Expr]]:
    """Sets of `members`, each with a condition. The enabled members of the sets whose conditions
    hold are the largest combinations that can fire together, each of them once."""
    most = len(members) + _MOST_COMBINATIONS
    sets = list(itertools.islice(_maximal([], members, [], conflicts), most + 1))
    if len(sets) > most:
        raise InputError(
            f"the transitions {joint_name(members, 'or')} can conflict in over {most} ways. Settle "
            "some of their conflicts by `priority`."
        )
    found = []
    for number, own in enumerate(sets):
        # Its enabled members must leave room for no other, and not be an earlier set's.
        is_largest = all_of(
            ~enabled[x] | any_of(enabled[y] for y in own if y in conflicts[x])
            for x in members
            if x not in own
        )
        rests = dict.fromkeys(tuple(x for x in own if x not in y) for y in sets[:number])
        is_new = all_of(any_of(enabled[x] for x in rest) for rest in rests)
        found.append((own, is_largest & is_new))
    return found
