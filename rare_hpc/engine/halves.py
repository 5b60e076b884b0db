"""A batch as two halves, so that one is split while the other is mutated.

Replicates never meet, so the halves, joined, have the very bits of the whole.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine.team import Ahead, Team
from rare_hpc.population import HEAVIEST, TALLY_ARRAYS, Population, Tally, route_sums

_BY_ROW = ("rows", "replicate", "particle", "parent", "founder")
_MOST_WAITING = 2  # levels of a half; more would only take memory


def _part(whole: Population, low: int, high: int) -> Population:
    """Enough to go on from."""
    tally, first = whole.tally, whole.tally.first_replicate
    rows = slice(*np.searchsorted(whole.replicate, [first + low, first + high]).tolist())
    tally = replace(tally, first_replicate=first + low, started=tally.started[low:high])
    columns = {name: getattr(whole, name)[rows] for name in _BY_ROW}
    return replace(whole, tally=tally, objects=whole.objects[rows], **columns)


def _missed(a: Tally, b: Tally) -> p.Array | None:
    tables = [np.zeros((x.replicates, 0)) if x.missed is None else x.missed for x in (a, b)]
    width = max(x.shape[1] for x in tables)
    padded = [np.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in tables]
    return np.concatenate(padded) if width else None


def _joined(a: Population, b: Population) -> Population:
    def both(name: str, x: object = a, y: object = b) -> p.Array:
        return np.concatenate([getattr(x, name), getattr(y, name)])

    columns = {name: both(name) for name in (*_BY_ROW, "offspring")}
    columns["parent"][len(a.parent) :] += len(a.offspring)
    tallies = {name: both(name, a.tally, b.tally) for name in TALLY_ARRAYS}
    tallies["heaviest"] = np.sort(tallies["heaviest"])[::-1][:HEAVIEST].copy()
    for name in ("distinct_born", "distinct_after"):
        if (getattr(b.tally, name) >= 0).any():  # the census goes past all that died out in `a`
            tallies[name][: a.tally.replicates] = np.maximum(getattr(a.tally, name), 0)
    routes = None
    if a.route is not None:
        local = columns["replicate"] - a.tally.first_replicate
        routes = route_sums(columns["rows"][:, p.LOG_WEIGHT], local, both("route"))
    steps, events = a.tally.steps + b.tally.steps, a.tally.events + b.tally.events
    tables = tallies | {"routes": routes, "missed": _missed(a.tally, b.tally)}
    tally = replace(a.tally, steps=steps, events=events, **tables)  # type: ignore[arg-type]
    return Population(tally, **columns, objects=[*a.objects, *b.objects])


def in_halves(
    team: Team, levels: Callable[[Population], Iterator[Population]], start: Population
) -> Iterator[Population]:
    count = start.tally.replicates
    halves: list[Ahead[Population]] = []

    def has_room() -> bool:
        return sum(len(half.waiting) for half in halves) < _MOST_WAITING

    with contextlib.ExitStack() as stack:
        for edges in ((0, count // 2), (count // 2, count)):
            half = team.ahead(levels(_part(start, *edges)), has_room)
            halves.append(stack.enter_context(contextlib.closing(half)))
        del start
        yield from map(_joined, *halves)
