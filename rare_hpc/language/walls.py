"""What `m.reflect` does to jumps and initial values. kernel/generate/edges.py reflects the flow."""

import math
from collections.abc import Mapping
from dataclasses import replace

from rare_hpc.errors import InputError
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, depends, substitute
from rare_hpc.language.graph import INFINITY, NAN, Expr, select
from rare_hpc.language.system import Branch, Jump, System

Walls = tuple[Expr | None, Expr | None]


def checked_walls(
    place: str, state: Expr, initial: Expr, low: Expr | None, high: Expr | None
) -> Walls:
    if low is None and high is None:
        raise InputError(f"{place} needs `low`, `high` or both.")
    if any(wall is not None and depends(wall, [state]) for wall in (low, high)):
        raise InputError(f"{place} has a wall that depends on the state itself. Solve for it.")
    bottom, top, start = (None if x is None else constant_value(x) for x in (low, high, initial))
    least, most = -math.inf if bottom is None else bottom, math.inf if top is None else top
    if not least < most:
        raise InputError(
            f"{place} has low = {bottom} and high = {top}. `low` must be below `high`."
        )
    if start is not None and not least <= start <= most:
        raise InputError(f"{place}: the state starts at {start}, beyond a wall. Start it inside.")
    return None if bottom == -math.inf else low, None if top == math.inf else high


def inside(value: Expr, walls: Walls) -> Expr:
    low, high = walls
    value = value if low is None else f.maximum(value, low)
    return value if high is None else f.minimum(value, high)


def with_walls(system: System, walls: Mapping[Expr, Walls]) -> System:
    """`system`, in which a jump that would leave a state beyond a wall leaves it on the wall."""
    if not walls:
        return system
    for state, pair in walls.items():
        if state not in system.drift and any(
            wall is not None and depends(wall, system.moving) for wall in pair
        ):
            raise InputError(
                f"state {state.value!r} has a moving wall but no flow. Add m.flow({state.value})."
            )

    def confined(branch: Branch) -> Branch:
        assignments = dict(branch.assignments)
        for state, pair in walls.items():
            if depends(kept := inside(state, pair), assignments):
                (assignments[state],) = substitute([kept], assignments)
        return Branch(branch.probability, assignments)

    def each(jumps: tuple[Jump, ...]) -> tuple[Jump, ...]:
        return tuple(replace(j, branches=tuple(map(confined, j.branches))) for j in jumps)

    drift = dict(system.drift)
    for state in walls.keys() & drift.keys():
        low, high = walls[state]
        room = (-INFINITY if low is None else low) < (INFINITY if high is None else high)
        if constant_value(room) is None:  # walls that meet stop the run
            drift[state] = select(room, drift[state], NAN)
    return replace(
        system,
        drift=drift,
        spontaneous=each(system.spontaneous),
        forced=each(system.forced),
        initial=(*system.initial[:-1], *each(system.initial[-1:])),
        walls=dict(walls),
    )
