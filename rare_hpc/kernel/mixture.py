"""A law for the standard normals behind one outcome's draws, and its tables for the driver."""

from dataclasses import dataclass, field

import numpy as np

from rare_hpc.kernel import layout as at
from rare_hpc.particles import Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussian components. All arrays but `shares` are by component and draw.

    A draw whose slope is not 0 follows its leader, a draw that follows none: its mean is raised by
    the slope times the leader's value. That fits a thin strip, as where two lives end together.
    """

    shares: Array
    means: Array
    scales: Array
    slopes: Array = field(default_factory=lambda: np.zeros(()))
    leaders: Array = field(default_factory=lambda: np.zeros(()))

    def __post_init__(self) -> None:
        for name, kind in (("slopes", np.float64), ("leaders", np.int64)):
            full = np.broadcast_to(getattr(self, name), self.means.shape)
            object.__setattr__(self, name, full.astype(kind))

    @property
    def tables(self) -> tuple[Array, ...]:
        return self.means, self.scales, self.slopes, self.leaders


def driver_tables(mixtures: dict[int, Mixture], outcomes: int) -> dict[str, Array]:
    """See compiled/mixtures.py."""
    counts = [len(mixtures[k].shares) if k in mixtures else 0 for k in range(outcomes)]
    components, entries = [np.empty((0, at.COMPONENT_WIDTH))], [np.empty((0, at.ENTRY_WIDTH))]
    for _, x in sorted(mixtures.items()):
        changed = (x.means != 0) | (x.scales != 1) | (x.slopes != 0)
        shares, sizes = x.shares / x.shares.sum(), changed.sum(axis=1)
        ends = np.cumsum(sizes) + sum(map(len, entries))
        heights = np.log(shares) - np.log(x.scales).sum(axis=1)
        components.append(np.column_stack([np.cumsum(shares), heights, ends - sizes, ends]))
        component, draw = np.nonzero(changed)
        leaders = x.leaders.clip(0, x.means.shape[1] - 1)  # the driver indexes unchecked
        table = np.column_stack(
            [draw, *(a[changed] for a in (x.means, 1 / x.scales, x.slopes, leaders))]
        )
        entries.append(table[np.lexsort((x.slopes[changed] != 0, component))])
    return {
        "first_component": np.cumsum([0, *counts], dtype=np.int64),
        "components": np.concatenate(components),
        "entries": np.concatenate(entries),
    }
