"""Recorded tracks: each flight flies direct from its entry to its exit."""

import numpy as np

from rare_hpc.models.traffic.flights import (
    DIGITS,
    FOOT,
    SLOWEST,
    Flight,
    Notes,
    Traffic,
    cut,
    gather,
    legs_through,
    rounded,
    slowest,
)
from rare_hpc.models.traffic.geodesy import WGS84, Map, directions
from rare_hpc.models.traffic.linking import RADIUS, Track, described, link
from rare_hpc.models.traffic.table import DEGREE_DIGITS, Table, read_table
from rare_hpc.models.traffic.text import wrong
from rare_hpc.models.traffic.times import Start
from rare_hpc.particles import Array

LEVEL = 1000 * FOOT  # aircraft cruise at multiples of this
ON_LEVEL = 30 * FOOT  # one step of a transponder's altitude; 6% of all altitudes are this near
MOST = 0.75  # of the flights: so many on levels in the other unit are no accident...
FEWEST_LEVELS = 2  # ...unless they all share one
JET = 180.0  # m/s: far above the 250 kt that are allowed below 10,000 ft
LOW = 1000 * FOOT  # flight levels or thousands of feet, taken for feet, are all below this
DETOUR = 0.25  # of the direct distance: more than an airway's bends, as in a hold or a round trip
WANDER = 9260.0  # m: the separation of 5 NM, within which no detour is worth a remark
HUMP = 5000 * FOOT  # off the steady climb: more than a step climb, as in a take-off and a landing
STILL = "Aircraft that do not move, or that end where they began, were dropped"


def read_tracks(lines: list[str], start: Start, notes: Notes) -> Traffic:
    table = read_table(lines, notes)
    paths = []
    for track in link(table, notes):
        points = table.points[[fix.row for fix in track.fixes]]
        if _speed(points) < SLOWEST:
            notes.add(STILL, described(track, table))
        else:
            paths.append((track, points))
    if not paths:
        return gather([], notes)
    _check_unit(table, [points for _, points in paths])
    first, last = min(p[0, 0] for _, p in paths), max(p[-1, 0] for _, p in paths)
    begin = table.clock.start(start, float(first), float(last))
    flights = _flights(paths, table, begin, max(begin, first), last, notes)
    rows = ([fix.row for fix in track.fixes + track.repeats] for track, _ in paths)
    _note_twins(flights, notes)
    return gather(flights, notes, (_since(table.points[some], begin) for some in rows))


def _flights(
    paths: list[tuple[Track, Array]],
    table: Table,
    begin: float,
    first: float,
    last: float,
    notes: Notes,
) -> list[Flight]:
    interval = np.median(np.concatenate([np.diff(points[:, 0]) for _, points in paths]))
    paths = [(track, points) for track, points in paths if points[-1, 0] > begin]
    ends = [points[points[:, 0] >= begin][[0, -1], 1:3] for _, points in paths]
    lines = np.repeat([table.lines[track.fixes[0].row] for track, _ in paths], 2)
    plane = Map(np.concatenate(ends), lines, WGS84)
    plane.note_scale(np.concatenate(ends), notes)
    flights = []
    for track, points in paths:
        knots = cut(plane.place(_since(points, begin)))
        legs = legs_through(knots[[0, -1]])
        if not slowest(legs) >= SLOWEST:
            notes.add(STILL, described(track, table))
            continue
        if _strays(knots, legs[0]):
            notes.add(
                "Flights whose recorded path or profile is far from direct are flown direct all "
                "the same",
                described(track, table),
            )
        under_way = bool(round(points[0, 0] - first, DIGITS) < interval)
        cut_short = bool(round(last - points[-1, 0], DIGITS) < interval)
        flights.append(Flight(track.name, legs, float(knots[-1, 0]), under_way, cut_short))
    return flights


def _note_twins(flights: list[Flight], notes: Notes) -> None:
    """One aircraft under two transponder codes would be in conflict with itself."""
    ends: dict[str, float] = {}
    for flight in sorted(flights, key=lambda flight: flight.legs[0, 0]):
        if flight.legs[0, 0] < ends.get(flight.name, 0.0):
            notes.add(
                "Callsigns that two transponders use at once are flown as two aircraft", flight.name
            )
        ends[flight.name] = max(flight.end, ends.get(flight.name, 0.0))


def _since(points: Array, begin: float) -> Array:
    return np.column_stack([rounded(points[:, 0] - begin), rounded(points[:, 1:], DEGREE_DIGITS)])


def _speed(points: Array) -> float:
    entry, leaving = directions(points[[0, -1], 1], points[[0, -1], 2])
    return float(RADIUS * np.linalg.norm(leaving - entry) / (points[-1, 0] - points[0, 0]))


def _strays(knots: Array, leg: Array) -> bool:
    off = knots[:, 1:] - leg[1:4] - np.outer(knots[:, 0] - leg[0], leg[4:])
    allowed = max(WANDER, DETOUR * np.hypot(*(knots[-1, 1:3] - knots[0, 1:3])))
    return bool(np.hypot(off[:, 0], off[:, 1]).max() > allowed or np.abs(off[:, 2]).max() > HUMP)


def _check_unit(table: Table, paths: list[Array]) -> None:
    """Refuse altitudes that belie the unit of their format, as after a conversion."""
    header = table.header
    if header.unit_stated:
        return
    ours, other = ("feet", "metres") if header.unit == FOOT else ("metres", "feet")
    heights = np.array([np.median(points[:, 3]) for points in paths])
    converted = heights / FOOT if header.unit == FOOT else heights * FOOT
    fits, would_fit = (
        abs(h - LEVEL * np.round(h / LEVEL)) <= ON_LEVEL for h in (heights, converted)
    )
    would_fit &= ~fits & (converted > LEVEL / 2)
    fast = np.median([_speed(points) for points in paths]) > JET
    levels = len(set(np.round(converted[would_fit] / LEVEL)))
    if would_fit.mean() >= MOST and (levels >= FEWEST_LEVELS or fast):
        cause = f"the flights are on flight levels only if they are in {other}"
    elif fast and heights.max() < LOW:
        cause = "then jets cruise just above the ground; they may be flight levels or thousands"
    else:
        return
    raise wrong(
        header.line,
        f"this format has its altitudes in {ours}, but {cause}. Give them in feet or metres, and "
        "state which by naming the column altitude_ft or altitude_m.",
    )
