"""How a level's particles are dealt to the ranks."""

import numpy as np

from rare_hpc import particles as p
from rare_hpc.particles import Array

# Path lengths go by replicate and by parent. Many short blocks, dealt in turn, even that out.
# But a block shorter than a brood sends its parent to several ranks.
_BLOCKS_PER_RANK, _FEWEST_BLOCKS_PER_RANK, _SHORT_BLOCK = 256, 8, 32


def deal(broods: Array, ranks: int) -> list[Array]:
    """Each rank's broods. A brood is cut only where a block ends, and its IDs do not change."""
    if not len(broods):
        return [broods] * ranks
    counts = broods[:, p.COUNT].astype(np.int64)
    first, total = np.cumsum(counts) - counts, int(counts.sum())
    shortest = min(_SHORT_BLOCK, total // (ranks * _FEWEST_BLOCKS_PER_RANK))
    length = max(total // (ranks * _BLOCKS_PER_RANK), shortest, 1)

    # Turning the order in each round breaks any period that the replicates have.
    turn, seat = np.divmod(np.arange(-(-total // length)), ranks)
    owner = (seat + turn * (turn + 1) // 2) % ranks
    starts = length * np.argsort(owner, kind="stable")
    ends = np.minimum(starts + length, total)
    low, high = np.searchsorted(first, starts, side="right") - 1, np.searchsorted(first, ends)
    heads = np.append(0, np.cumsum(high - low))
    dealt = broods.take(np.arange(heads[-1]) + np.repeat(low - heads[:-1], high - low), axis=0)
    dealt[heads[1:] - 1, p.COUNT] = ends - first[high - 1]
    for column, sign in ((p.FIRST_ID, 1), (p.FIRST_INDEX, 1), (p.COUNT, -1)):
        dealt[heads[:-1], column] += sign * (starts - first[low])
    return np.split(dealt, heads[np.cumsum(np.bincount(owner, minlength=ranks))[:-1]])


def window(broods: Array, first: Array, low: float, high: float) -> Array:
    """The particles from `low` up to `high`, where `first` numbers the first of each brood."""
    skipped = np.maximum(low - first, 0)
    count = np.minimum(broods[:, p.COUNT], high - first) - skipped
    some = broods[count > 0]
    some[:, [p.FIRST_ID, p.FIRST_INDEX]] += skipped[count > 0, None]
    some[:, p.COUNT] = count[count > 0]
    return some


def own_parents(shard: Array) -> Array:
    """The rows that a shard needs, each once. Renumbers the shard's parents to match."""
    new = np.ones(len(shard), dtype=bool)
    new[1:] = shard[1:, p.PARENT] != shard[:-1, p.PARENT]
    rows = shard[new, p.PARENT].astype(np.int64)
    shard[:, p.PARENT] = np.cumsum(new) - 1
    return rows
