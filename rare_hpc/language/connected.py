"""The connected components of things that have something in common."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from typing import TypeVar

T = TypeVar("T")


def connected(keys: Mapping[T, Collection[Hashable]]) -> list[list[T]]:
    """Items that share a key are in one group. Each group is in breadth-first order."""
    users = defaultdict(list)
    for item, own in keys.items():
        for key in own:
            users[key].append(item)
    groups, seen = [], set[T]()
    for first in (x for x in keys if x not in seen):
        seen.add(first)
        groups.append(group := [first])
        for item in group:
            for other in (y for key in keys[item] for y in users.pop(key, ()) if y not in seen):
                seen.add(other)
                group.append(other)
    return groups
