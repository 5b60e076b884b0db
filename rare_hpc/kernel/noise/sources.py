"""The sources of a model's randomness, and their places in a vector of standard normals.

A source is one Brownian motion, one jump's clock, one branch or one draw. It has a normal for each
step and agent. The vector begins with a seed for each agent, and holds the first steps of each
source. Later steps are a hash of the seed, so any vector gives a whole path of the right law.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rare_hpc.kernel import layout as at
from rare_hpc.particles import Array

ENDLESS = 2**40
SEEDS = "(seeds)"
_WIDEST = 2**14  # normals in a vector; every move copies them all
_GROWTH = 1.5  # of a source that a path has outrun


@dataclass(frozen=True)
class Source:
    name: str
    agents: int = 1
    most: int = ENDLESS  # steps that a path can use
    is_increment: bool = False  # its steps are time steps
    is_optional: bool = False  # it may not exist, and gets no place until a path has used it
    seed: int = 0  # the column of its first agent's seed
    steps: int = 0  # in the vector
    usual: int = 0  # steps that ordinary paths use

    @property
    def size(self) -> int:
        return self.steps * self.agents


@dataclass(frozen=True)
class Layout:
    seeds: int
    dt: float | None
    sources: tuple[Source, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Without what is cached, so that saved shards know their task by its pickle."""
        return Layout, (self.seeds, self.dt, self.sources)

    @cached_property
    def firsts(self) -> list[int]:
        return np.cumsum([self.seeds, *(x.size for x in self.sources)]).tolist()

    @property
    def width(self) -> int:
        return self.firsts[-1]

    @cached_property
    def ranges(self) -> dict[str, slice]:
        own = zip(self.sources, self.firsts, self.firsts[1:])
        return {SEEDS: slice(0, self.seeds)} | {x.name: slice(a, b) for x, a, b in own}

    def table(self, sources: Sequence[Source], dt: float | None) -> Array:
        """For a kernel that has these sources and this time step."""
        ours = {x.name: (first, x.steps) for x, first in zip(self.sources, self.firsts)}
        halvings = max(round(math.log2(self.dt / dt)), 0) if self.dt and dt else 0
        table = np.zeros((len(sources) + 1, at.SOURCE_WIDTH), dtype=np.int64)
        for row, x in zip(table, sources):
            digest = hashlib.blake2b(x.name.encode(), digest_size=7).digest()
            key, halved = int.from_bytes(digest, "little"), halvings * x.is_increment
            row[: at.SOURCE_USED] = *ours.get(x.name, (0, 0)), x.agents, x.seed, key, halved
        return table

    def holding(self, sources: Sequence[Source], used: Sequence[int]) -> "Layout":
        """With room for paths that use so many steps of each source; itself if it has that."""
        placed, is_first = {x.name: x for x in self.sources}, not self.sources
        for source, count in zip(sources, used):
            old = placed.get(source.name, source)
            if is_first and not (source.is_increment or source.is_optional):
                count = max(count, 1)  # a jump that ordinary paths never enable
            if min(count, source.most) > old.steps:
                spare = 2 * math.sqrt(count) if is_first else (_GROWTH - 1) * count
                steps, usual = min(count + math.ceil(spare), source.most), count * is_first
                placed[source.name] = replace(old, steps=steps, usual=old.usual or usual)
        wider = replace(self, sources=tuple(placed.values()))
        if is_first:
            return wider._narrowed()
        return self if wider == self or wider.width > _WIDEST else wider

    def _narrowed(self) -> "Layout":
        """Each source is cut to one number of columns, but keeps its first step."""
        most = _WIDEST
        while sum(min(x.size, most) for x in self.sources) > _WIDEST:
            most = most * 9 // 10
        cut = ((x, min(x.steps, max(most // x.agents, 1))) for x in self.sources)
        kept = (replace(x, steps=steps, usual=min(x.usual, steps)) for x, steps in cut)
        return replace(self, sources=tuple(kept))
