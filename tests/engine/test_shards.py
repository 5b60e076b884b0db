import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rare_hpc import particles as p
from rare_hpc.engine import shards


def broods_of(counts, gap=0):
    first = np.cumsum(np.add(counts, gap)) - counts
    number = np.arange(len(counts))
    return np.column_stack([number, first, counts, number % 3, first + 5, -number]).astype(float)


def particles_of(broods):
    counts = broods[:, p.COUNT].astype(int)
    rows = np.repeat(broods, counts, axis=0)
    sibling = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    rows[:, [p.FIRST_ID, p.FIRST_INDEX]] += sibling[:, None]
    rows[:, p.COUNT] = 1
    return rows[np.argsort(rows[:, p.FIRST_ID])]


@given(
    st.lists(st.integers(1, 3000), min_size=1, max_size=30), st.integers(1, 9), st.integers(0, 3)
)
def test_every_particle_is_dealt_once_and_each_parent_sent_once(counts, ranks, gap):
    broods = broods_of(counts, gap)
    dealt = shards.deal(broods, ranks)
    assert np.array_equal(particles_of(np.concatenate(dealt)), particles_of(broods))
    for shard in dealt:
        parents = shard[:, p.PARENT].copy()
        rows = shards.own_parents(shard)
        assert len(set(rows)) == len(rows)
        assert np.array_equal(rows[shard[:, p.PARENT].astype(int)], parents)


def test_load_is_even_although_path_lengths_go_by_replicate():
    """Halves of the batch would differ by a factor of five."""
    length = np.random.default_rng(1).lognormal(np.linspace(0, 3, 100), 0.5).repeat(100)
    loads = [
        np.sum(shard[:, p.COUNT] * length[shard[:, p.PARENT].astype(int)])
        for shard in shards.deal(broods_of([10] * len(length)), 8)
    ]
    assert max(loads) / np.mean(loads) < 1.05
