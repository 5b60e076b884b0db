"""Plan pieces of path up to the end of the step, and cut them short."""

import math

from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    compiled,
    fabs,
    inlined,
    integers,
    offset,
    reals,
    sqrt,
)
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.compiled.access import (
    Record,
    any_flag,
    fault,
    kind_at,
    link_at,
    normals,
    padded,
    place,
    run,
    set_due,
)
from rare_hpc.kernel.fleets.compiled.addressed import increments
from rare_hpc.kernel.fleets.compiled.folds import couple
from rare_hpc.kernel.fleets.compiled.neighbours import keep_boxed
from rare_hpc.kernel.fleets.compiled.slots import agent_in
from rare_hpc.kernel.fleets.compiled.watches import first_time, inspect
from rare_hpc.kernel.fleets.layout import LANES, STRIDE

_PAST = 1e-13  # of the time: a guard is met a hair past its boundary, so that it truly holds


@compiled
def for_slots(c: Context, function: int, kind: Record, first: int, last: int, rows: int) -> None:
    """`rows` is the number of normals that each takes."""
    for start in range(first, last if function else first, LANES):
        count = padded(last - start) if last - first > 1 else 1
        if c.sources and function == kind.shake:
            drawn = increments(c, kind, start, min(last - start, LANES), count)
        else:
            drawn = normals(c, rows * count) if rows else 0
        run(c, function, kind, place(kind, start), drawn, count)


@compiled
def guard_time(c: Context, kind: Record, slot: int) -> float:
    since = reals(kind.early)[place(kind, slot) + at.TIME * STRIDE]
    time = first_time(
        c, kind.guards, kind, place(kind, slot), c.zero, kind.guards_curved, since, c.until
    )
    return min(time + _PAST * fabs(time), c.until) if since < time < math.inf else time


@compiled
def _schedule(c: Context, kind: Record, slot: int) -> None:
    here = place(kind, slot)
    early, late = offset(reals(kind.early), here), offset(reals(kind.late), here)
    time, cause, since = math.inf, -1, early[at.TIME * STRIDE]
    if late[at.CLOCK * STRIDE] < 0.0:
        # The hazard is quadratic in the share of the piece.
        left, span = max(early[at.CLOCK * STRIDE], 0.0), c.until - since
        linear = reals(kind.own)[here + at.SPEED * STRIDE] * span
        square = left - late[at.CLOCK * STRIDE] - linear
        share = 2.0 * left / (linear + sqrt(max(linear * linear + 4.0 * square * left, 0.0)))
        time = min(since + span * share, c.until) if share > 0.0 else since
    forced = guard_time(c, kind, slot) if kind.guards else math.nan
    if forced <= time:
        time, cause = forced, kind.spontaneous + int(reals(c.out)[at.CROSSED])
    integers(c.causes)[kind.first_agent + agent_in(kind, slot)] = cause
    set_due(c, kind.first_agent + agent_in(kind, slot), time)


@compiled
def _diagnose(c: Context, kind: Record, slot: int) -> None:
    here = place(kind, slot)
    if kind.rates:
        reals(c.given)[at.SINCE] = -math.inf
        run(c, kind.rates, kind, here, 0, 1)
    for jump in range(kind.spontaneous):
        if not 0.0 <= reals(c.out)[3 * jump] < math.inf:
            fault(c, at.BAD_RATE, kind, slot, jump, reals(c.out)[3 * jump])
    for k in range(kind.link_count):
        link = link_at(kind.links, k)
        value = reals(kind.late)[here + link.column * STRIDE]
        if link.moves and not fabs(value) < math.inf:
            fault(c, at.BAD_STATE, kind, slot, k, value)
    fault(c, at.BAD_TILT, kind, slot, -1, math.nan)


@compiled
def advance(c: Context, kind: Record, first: int, last: int, again: bool) -> None:
    """`again`: within a step, when agents may have events that no longer come."""
    flags = offset(reals(c.flags), LANES)
    for start in range(first, last, LANES):
        count = min(last - start, LANES)
        run(c, kind.advance, kind, place(kind, start), 0, padded(count) if last - first > 1 else 1)
        if again or any_flag(reals(c.out), count):
            for lane in range(count):
                flags[lane] = reals(c.out)[lane]
            for lane in range(count):
                if flags[lane] == at.DUE:
                    _schedule(c, kind, start + lane)
                elif flags[lane]:
                    return _diagnose(c, kind, start + lane)
                elif again:
                    set_due(c, kind.first_agent + agent_in(kind, start + lane), math.inf)
    c.moves += last - first
    keep_boxed(c, kind, first, last, c.zero != 0)


@compiled
def plan_all(c: Context, again: bool) -> None:
    no = c.zero != 0
    if kind_at(c.kinds, 0).predicts:
        for number in range(c.kind_count):
            kind = kind_at(c.kinds, number)
            for_slots(c, kind.predict, kind, c.zero, kind.active, c.zero)
            keep_boxed(c, kind, c.zero, kind.active, no)
        couple(c, c.zero + at.DYNAMIC, c.zero, no, no)
    for number in range(c.kind_count - 1, -1, -1):  # the model last: the agents read its guess
        kind = kind_at(c.kinds, number)
        advance(c, kind, c.zero, kind.active, again)
    couple(c, c.zero + at.WATCHED, c.zero, no, no)


@compiled
def couple_all(c: Context) -> None:
    """At the start of the pieces, which all begin now."""
    yes = c.zero == 0
    for number in range(c.kind_count):
        kind = kind_at(c.kinds, number)
        keep_boxed(c, kind, c.zero, kind.active, yes)
    couple(c, c.zero + (at.DYNAMIC | at.WATCHED), c.zero, yes, yes)


@compiled
def cut(c: Context, kind: Record, first: int, last: int, pushed: bool) -> None:
    """End these pieces now. With `pushed`, the noise takes the pushes that `out` holds."""
    given = reals(c.given)
    given[at.SINCE], given[at.BRIDGED] = c.now, not pushed
    for noise in range(kind.noises):
        given[at.VALUES + noise] = reals(c.out)[at.PUSHES + noise] if pushed else 0.0
    for_slots(c, kind.cut, kind, first, last, kind.noises)


@inlined
def commit(kind: Record, slot: int) -> None:
    early, late = (
        offset(reals(kind.early), place(kind, slot)),
        offset(reals(kind.late), place(kind, slot)),
    )
    for entry in range(0, kind.frame_columns * STRIDE, STRIDE):
        early[entry] = late[entry]


@compiled
def commit_all(c: Context, still_too: bool) -> None:
    """Look along every piece, and let the next begin where it ends."""
    inspect(c, c.zero - 1, c.zero - 1, c.now, still_too)
    for number in range(c.kind_count):
        kind = kind_at(c.kinds, number)
        kind.early, kind.late = kind.late, kind.early


@compiled
def cut_all(c: Context) -> None:
    """A piece that already ends now stays as it is."""
    for number in range(c.kind_count - 1, -1, -1):
        kind = kind_at(c.kinds, number)
        cut(c, kind, c.zero, kind.active, c.zero != 0)
        keep_boxed(c, kind, c.zero, kind.active, c.zero != 0)
    commit_all(c, c.zero != 0)
