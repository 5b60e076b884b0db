"""Who may be whose partner.

Each agent stores boxes that hold its true ones with room to spare, and two agents are listed for
each other while their stored boxes overlap. Whoever leaves its stored box gets a new one before any
pair is looked at. So every pair that counts is listed, and the others add nothing. Lists are kept
in the order of the slots, so that not even the rounding of a sum depends on the spare room.
"""

from typing import Any

from rare_hpc.kernel.compiled.intrinsics import (
    Context,
    Reals,
    compiled,
    fabs,
    floor,
    inlined,
    integers,
    lowest_bit,
    offset,
    reals,
    where,
)
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.compiled.access import (
    Record,
    any_flag,
    call,
    fault,
    kind_at,
    padded,
    pairs_at,
    place,
)
from rare_hpc.kernel.fleets.layout import LANES, STRIDE

_ROUNDING = 1 + 1e-9  # boxes that only touch must stay listed


@compiled
def _unlink(pairs: Record, slot: int) -> None:
    lists, degrees = integers(pairs.lists), integers(pairs.degrees)
    for k in range(degrees[slot]):
        other = lists[slot * pairs.room + k]
        kept = first = other * pairs.room
        for j in range(first, first + degrees[other]):
            lists[kept] = lists[j]
            kept += lists[j] != slot
        degrees[other] -= 1
    degrees[slot], pairs.stale = 0, 1


@compiled
def _narrow(near: Reals, boxes: Reals, own: Reals, period: float, count: int) -> None:
    centre, half, turns = own[0], own[STRIDE], 1.0 / period if period else 0.0
    for lane in range(count):
        gap = boxes[lane] - centre
        gap = fabs(gap - period * floor(gap * turns + 0.5) if period else gap)
        # A product, as a choice would become a masked store, which AMD's processors do slowly.
        overlap = where(gap <= (boxes[STRIDE + lane] + half) * _ROUNDING, 1.0, 0.0)
        near[lane] *= overlap


@inlined
def _spare_list(pairs: Record, kind: Record) -> Any:
    return integers(pairs.lists + 8 * kind.count * pairs.room)


@compiled
def _overlapping(c: Context, pairs: Record, kind: Record, slot: int) -> int:
    """Put the slot's partners in the spare list, and count them."""
    spare, near, degree = _spare_list(pairs, kind), reals(c.flags), 0
    for first in range(0, kind.active, LANES):
        unboxed, found = offset(reals(kind.own), place(kind, first) + at.UNBOXED * STRIDE), 0
        count = padded(kind.active - first)
        for lane in range(count):
            near[lane] = 1.0 - unboxed[lane]  # those will look for their partners themselves
        for axis in range(pairs.axes):
            boxes = offset(reals(kind.own), (pairs.first_box + 2 * axis) * STRIDE)
            theirs, ours = offset(boxes, place(kind, first)), offset(boxes, place(kind, slot))
            _narrow(near, theirs, ours, reals(pairs.periods)[axis], count)
        for lane in range(count):
            found |= int(near[lane] != 0.0) << lane
        while found:
            other, found = first + lowest_bit(found), found & (found - 1)
            if other != slot and other < kind.active:
                spare[degree] = other
                degree += 1
    return degree


@compiled
def _link(c: Context, pairs: Record, kind: Record, slot: int, degree: int) -> None:
    """With those in the spare list."""
    lists, degrees = integers(pairs.lists), integers(pairs.degrees)
    for k in range(degree):
        other = _spare_list(pairs, kind)[k]
        if max(k, degrees[other]) == pairs.room:
            return fault(c, at.NO_ROOM_FOR_PAIRS, kind, slot, 0, 0.0)
        lists[slot * pairs.room + k] = other
        j = other * pairs.room + degrees[other]
        while j > other * pairs.room and lists[j - 1] > slot:
            lists[j], j = lists[j - 1], j - 1
        lists[j] = slot
        degrees[slot] += 1
        degrees[other] += 1


@compiled
def relink(c: Context, kind: Record, slot: int, stays: bool) -> None:
    for number in range(c.pair_count):
        pairs = pairs_at(c.pair_sets, number)
        if pairs.kind != kind.number:
            continue
        degree = _overlapping(c, pairs, kind, slot) if stays else c.zero
        same = degree == integers(pairs.degrees)[slot]
        for k in range(degree if same else 0):
            same &= _spare_list(pairs, kind)[k] == integers(pairs.lists)[slot * pairs.room + k]
        if not same:  # which is seldom
            _unlink(pairs, slot)
            _link(c, pairs, kind, slot, degree)


@compiled
def keep_boxed(c: Context, kind: Record, first: int, last: int, early: bool) -> None:
    """For these slots, at the start or at the end of their pieces."""
    for start in range(first, last if kind.strays else first, LANES):
        count = min(last - start, LANES)
        call(
            c,
            kind.strays,
            kind,
            place(kind, start),
            c.zero,
            padded(count) if count > 1 else 1,
            early,
        )
        if any_flag(reals(c.out), count):
            for lane in range(count):
                if reals(c.out)[lane]:
                    call(c, kind.rebox, kind, place(kind, start + lane), c.zero, c.zero + 1, early)
                    relink(c, kind, start + lane, c.zero == 0)


@compiled
def listed(c: Context, pairs: Record, slot: int) -> tuple[int, int]:
    """The address and the length of a list of pairs of places: one slot's with each partner, or
    for -1 every pair once."""
    kind, lists, count = kind_at(c.kinds, pairs.kind), integers(pairs.lists), 0
    if slot < 0 and not pairs.stale:
        return pairs.flat, pairs.flat_count
    address = pairs.flat if slot < 0 else c.few
    flat, block, room = reals(address), kind.block, pairs.room
    for each in range(max(slot, 0), kind.active if slot < 0 else slot + 1):
        here = float(place(kind, each))
        for k in range(each * room, each * room + integers(pairs.degrees)[each]):
            flat[2 * count], flat[2 * count + 1] = (
                here,
                (lists[k] >> 6) * block + (lists[k] & (LANES - 1)),
            )
            count += slot >= 0 or lists[k] > each
    if slot < 0:
        pairs.flat_count, pairs.stale = count, 0
    return address, count
