"""A fleet's randomness by address; see kernel/compiled/addressed.py.

Each kind has a source for its agents' clocks, and one for each normal of a step. Then come the
jumps, outcomes and draws of all kinds. A jump's step is the number of times that the agent has
taken it, and a clock's the number of the agent's spontaneous jumps.
"""

from typing import Any

from rare_hpc.kernel.compiled.addressed import EXPONENTIAL, normal_at, source_at, variate_at
from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    compiled,
    floor,
    inlined,
    integers,
    offset,
    reals,
)
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.compiled.access import Record, place


@inlined
def noise_of(c: Context) -> Reals:
    return reals(integers(c.vectors)[c.cursor])


@inlined
def firings(c: Context, kind: Record, jump: int) -> Any:
    """By agent. The jump after a kind's last stands for its clock."""
    return integers(c.firings + 8 * (kind.first_firing + jump * kind.count))


@compiled
def next_clock(c: Context, kind: Record, agent: int) -> float:
    step, source = firings(c, kind, kind.jump_count)[agent], source_at(c.sources, kind.first_source)
    return variate_at(c.zero + EXPONENTIAL, source, noise_of(c), step, agent)


@compiled
def increments(c: Context, kind: Record, first: int, count: int, lanes: int) -> int:
    """The address of this step's normals for `count` slots, in rows of `lanes`."""
    step = max(int(-floor(1e-6 - (c.step_end - c.start) / c.dt)) - 1, 0)
    agents, noise = offset(reals(kind.own), place(kind, first) + at.AGENT * at.STRIDE), noise_of(c)
    for row in range(kind.normals):
        source, out = source_at(c.sources, kind.first_source + 1 + row), reals(c.increments)
        for lane in range(count):
            out[row * lanes + lane] = normal_at(source, noise, step, int(agents[lane]))
    return c.increments
