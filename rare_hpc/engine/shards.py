"""How a level's particles are dealt to the ranks."""

import numpy as np

from rare_hpc import particles as p
from rare_hpc.particles import Array

# Path lengths go by replicate and by parent. Many short blocks, dealt in turn, even that out.
BLOCKS_PER_RANK = 256


def deal(broods: Array, ranks: int) -> list[Array]:
    """Each rank's broods. A brood is cut only where a block ends, and its IDs do not change."""
    if not len(broods):
        return [broods] * ranks
    counts = broods[:, p.COUNT].astype(np.int64)
    first, total = np.cumsum(counts) - counts, int(counts.sum())
    edges = np.arange(0, total, -(-total // (ranks * BLOCKS_PER_RANK)))
    ends = np.append(edges[1:], total)
    low = np.searchsorted(first, edges, side="right") - 1
    high = np.searchsorted(first, ends, side="left")

    # Turning the order by one in each round breaks any period that the replicates have.
    turn, seat = np.divmod(np.arange(len(edges)), ranks)
    owner = (seat + turn * (turn + 1) // 2) % ranks
    shards = []
    for rank in range(ranks):
        mine = np.flatnonzero(owner == rank)
        sizes = high[mine] - low[mine]
        heads = np.cumsum(sizes) - sizes
        shard = broods.take(np.arange(sizes.sum()) + np.repeat(low[mine] - heads, sizes), axis=0)
        shard[heads + sizes - 1, p.COUNT] = ends[mine] - first[high[mine] - 1]
        cut = edges[mine] - first[low[mine]]
        shard[heads, p.FIRST_ID] += cut
        shard[heads, p.FIRST_INDEX] += cut
        shard[heads, p.COUNT] -= cut
        shards.append(shard)
    return shards


def own_parents(shard: Array) -> Array:
    """The rows that a shard needs, each once. Renumbers the shard's parents to match."""
    new = np.diff(shard[:, p.PARENT], prepend=-1) != 0
    rows = shard[new, p.PARENT].astype(np.int64)
    shard[:, p.PARENT] = np.cumsum(new) - 1
    return rows
