"""Sorts positions into flights: a transponder may serve several, and some positions are false."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from rare_hpc.models.traffic.flights import Notes
from rare_hpc.models.traffic.geodesy import directions
from rare_hpc.models.traffic.table import Table
from rare_hpc.models.traffic.text import shown, wrong

RADIUS = 6_371_000.0  # m; a sphere will do to tell whether a step is possible
FASTEST = 400.0  # m/s over the ground: an airliner in the strongest jet stream
STEEPEST = 50.0  # m/s: an emergency descent
JITTER = 3000.0  # m: a position that was stamped some ten seconds late
VERTICAL_JITTER = 150.0  # m: likewise, and half the step between flight levels
GAP = 600.0  # s of silence in which a flight may have turned; a turnaround takes longer
LONG_GAP = 3600.0  # s of silence after which a flight may still reappear on its course
ON_COURSE = 0.2  # of the distance flown unheard: a change of wind, or a turn of ten degrees
RENAMED = 60.0  # s; a callsign that changes within this time changed in flight
ESTABLISHED = 3  # positions that agree with each other are seldom all false
GLITCH = 5  # positions; a longer run that contradicts its flight may be another aircraft
MAX_FALSE = 0.1  # of the rows; more are no glitches but a wrong unit or lost digits
FEW = 3  # false rows that are forgiven in a file of any size
MAX_PIECES = 500  # tracks of one transponder: months of flights, and a bound on the search
CHECK = "Check that the times have their seconds and that the positions are in degrees."


class Fix(NamedTuple):
    time: float
    place: tuple[float, ...]  # from the earth's centre
    altitude: float
    callsign: str
    row: int


@dataclass
class Track:
    fixes: list[Fix]
    callsign: str  # the latest, in capitals
    name: str = ""
    repeats: list[Fix] = field(default_factory=list)  # of a position, at a later time


def link(table: Table, notes: Notes) -> list[Track]:
    """The flights, each with two or more positions in order of time."""
    by_sender: dict[str, list[int]] = {}
    for row, sender in enumerate(table.senders):
        by_sender.setdefault(sender, []).append(row)
    flights: list[Track] = []
    lone: list[Track] = []
    false: list[Fix] = []
    for sender, rows in sorted(by_sender.items()):
        tracks = _follow(_fixes(table, rows), table, false)
        for track in tracks:
            track.name = _name(track, sender, notes)
        tracks = _without_glitches(tracks, table, false)
        for track in tracks:
            (flights if len(track.fixes) > 1 else lone).append(track)
        for name, count in Counter(t.name for t in tracks if len(t.fixes) > 1).items():
            if count > 1:
                notes.add("Tracks with a long gap or a jump were split into flights", name)
    lines = sorted(table.lines[fix.row] for fix in false)
    if len(lines) > max(FEW, MAX_FALSE * len(table.lines)):
        raise wrong(
            lines[0],
            f"this position and {len(lines) - 1:,} more contradict the other rows of their "
            f"flights. {CHECK}",
        )
    for line in lines:
        notes.add("Positions that contradict the rest of their flight were dropped", f"line {line}")
    for track in flights:
        if track.repeats and track.repeats[-1].time > track.fixes[-1].time:
            notes.add(
                "Flights whose last position is repeated end where it is first given", track.name
            )
            track.repeats = [fix for fix in track.repeats if fix.time < track.fixes[-1].time]
    for track in lone:
        notes.add("Flights with a single position were dropped", described(track, table))
    return flights


def described(track: Track, table: Table) -> str:
    return f"{track.name} (line {table.lines[track.fixes[0].row]})"


def _fixes(table: Table, rows: list[int]) -> list[Fix]:
    """In an order that is not the file's, and with repeated rows once."""
    time, latitude, longitude, altitude = table.points[rows].T
    places = map(tuple, (RADIUS * directions(latitude, longitude)).tolist())
    callsigns = [table.callsigns[row] for row in rows]
    fixes = sorted(map(Fix, time.tolist(), places, altitude.tolist(), callsigns, rows))
    return [list(same)[-1] for _, same in groupby(fixes, key=lambda fix: fix[:3])]


def _follow(fixes: list[Fix], table: Table, false: list[Fix]) -> list[Track]:
    """Give each of one transponder's positions to the track that it continues best."""
    tracks: list[Track] = []
    recent: list[Track] = []
    for fix in fixes:
        recent = [track for track in recent if not _over(track, fix.time)]
        options = [track for track in recent if _continues(track, fix)]
        if not options:
            tracks.append(Track([fix], fix.callsign.upper()))
            recent.append(tracks[-1])
            if len(tracks) > MAX_PIECES:
                raise wrong(
                    table.lines[fix.row],
                    f"this aircraft's rows fall into more than {MAX_PIECES} pieces. {CHECK}",
                )
            continue
        track = options[0] if len(options) == 1 else max(options, key=lambda t: _fit(t, fix))
        last = track.fixes[-1]
        if fix.time == last.time:
            false.append(fix)
        elif fix.place == last.place:  # receivers repeat what they last heard
            track.repeats.append(fix)
        else:
            track.fixes.append(fix)
            track.callsign = fix.callsign.upper() or track.callsign
    return tracks


def _over(track: Track, now: float) -> bool:
    return now - track.fixes[-1].time > (LONG_GAP if len(track.fixes) > 1 else GAP)


def _continues(track: Track, fix: Fix) -> bool:
    last = track.fixes[-1]
    wait = fix.time - last.time
    if math.dist(fix.place, last.place) > FASTEST * wait + JITTER:
        return False
    if abs(fix.altitude - last.altitude) > STEEPEST * wait + VERTICAL_JITTER:
        return False
    if fix.callsign and track.callsign and fix.callsign.upper() != track.callsign:
        return wait <= RENAMED and len(track.fixes) > 1 and _on_course(track, fix)
    return wait <= GAP or _on_course(track, fix)


def _on_course(track: Track, fix: Fix) -> bool:
    last = track.fixes[-1]
    earlier = (f for f in reversed(track.fixes) if last.time - f.time >= RENAMED)
    before = next(earlier, track.fixes[0])
    ahead = (
        np.subtract(last.place, before.place) * (fix.time - last.time) / (last.time - before.time)
    )
    return math.dist(last.place + ahead, fix.place) <= ON_COURSE * math.hypot(*ahead) + JITTER


def _fit(track: Track, fix: Fix) -> tuple[bool, bool, float, float]:
    last = track.fixes[-1]
    return (
        not fix.callsign or track.callsign in ("", fix.callsign.upper()),
        len(track.fixes) >= ESTABLISHED,
        last.time,
        -math.dist(fix.place, last.place),
    )


def _name(track: Track, sender: str, notes: Notes) -> str:
    counts = Counter(fix.callsign for fix in track.fixes if fix.callsign)
    name = counts.most_common(1)[0][0] if counts else sender
    if len({callsign.upper() for callsign in counts}) > 1:
        notes.add("Flights that change their callsign in the air have the commonest one", name)
    return name


def _without_glitches(tracks: list[Track], table: Table, false: list[Fix]) -> list[Track]:
    """Drop the short tracks that a longer one of the same aircraft leaves no time for."""
    kept: list[Track] = []
    for track in sorted(tracks, key=lambda track: -len(track.fixes)):
        begin, end = track.fixes[0].time, track.fixes[-1].time
        short = len(track.fixes) <= GLITCH
        for other in kept:
            if track.callsign and track.name.upper() != other.name.upper():
                continue
            apart = max(begin - other.fixes[-1].time, other.fixes[0].time - end)
            if short and apart <= RENAMED:
                false.extend(track.fixes)
                break
            if apart <= 0:
                raise wrong(
                    table.lines[track.fixes[0].row],
                    f"from here on, {shown(other.name)} is in two places at once. {CHECK} "
                    "If these are two aircraft, give each its own callsign.",
                )
        else:
            kept.append(track)
    return kept
