"""A BlueSky scenario's aircraft, as few straight legs as keep to their paths.

The legs keep within 50 m of a path, and 2 m in height. An hour after an aircraft's last command or
the start, or at the end of its route if that is later, it goes on straight on the map.
"""

import math

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.models.traffic.commands import clock, read_commands
from rare_hpc.models.traffic.flights import (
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
from rare_hpc.models.traffic.geodesy import Map
from rare_hpc.models.traffic.pilot import STEP, Pilot
from rare_hpc.models.traffic.playback import LATEST, Playback
from rare_hpc.models.traffic.route import SPHERE
from rare_hpc.models.traffic.text import shown, wrong
from rare_hpc.models.traffic.times import Start
from rare_hpc.particles import Array

FOLLOWED = 3600.0  # s for which a last heading is held on the globe, and after that on the map
TOLERANCE = np.array([50.0, 50.0, 2.0])  # m off the path: within an airliner's span, and its height
BRIEFEST = 0.005  # s; a shorter leg's velocity would be mostly rounding


def read_scenario(lines: list[str], start: Start, notes: Notes, performance: bool) -> Traffic:
    playback = Playback(read_commands(lines, notes, performance), notes)
    if not playback.pilots:
        cause = " ".join(["it creates no aircraft.", *notes.sentences()])
        raise InputError(f"{cause} Add a line like 00:00:00.00>CRE KL1,B738,52,4,90,FL300,280.")
    begin = _begin(start)
    paths = []
    for pilot in playback.pilots:
        endless = playback.flying.get(pilot.name) is pilot and _fly_on(pilot, begin, playback)
        paths += [
            (pilot, path, endless and path is pilot.paths[-1]) for path in pilot.paths if path
        ]
        if pilot.idle_rate:
            notes.add(
                "VS with no ALT to climb or descend to does nothing, as in BlueSky",
                f"{pilot.name} (line {pilot.idle_rate})",
            )
    if begin is None:
        begin = min((path[0].time for _, path, _ in paths), default=0.0)
    shifted = [(p, np.array(path) - [begin, 0, 0, 0, 0], endless) for p, path, endless in paths]
    flights, projection = _flights([one for one in shifted if one[1][-1, 0] > 0], notes)
    return gather(flights, notes, projection)


def _begin(start: Start) -> float | None:
    if start is None:
        return None
    text = str(start).strip()
    # As a time of day, 00:10 is ten minutes.
    seconds = clock(text + ":00" if text.count(":") == 1 else text)
    if seconds is None or seconds > LATEST:
        raise InputError(
            f"`start` is {shown(text)}, but a scenario has only a clock of its own, of up to "
            f"{LATEST / 3600:g} hours. Give seconds on that clock, or a time such as 00:10:00."
        )
    return seconds


def _fly_on(pilot: Pilot, begin: float | None, playback: Playback) -> bool:
    until, steps = max(pilot.time, begin or 0.0) + FOLLOWED, pilot.steps
    planned = until - pilot.time
    playback.spend(planned, pilot.line)
    moving = pilot.fly_on(until)
    playback.spend((pilot.steps - steps) * STEP - planned, pilot.line)
    return moving


def _flights(paths: list[tuple[Pilot, Array, bool]], notes: Notes) -> tuple[list[Flight], str]:
    if not paths:
        return [], ""
    ahead = [path[path[:, 0] >= 0] for _, path, _ in paths]
    entries = np.array([path[0, 1:3] for path in ahead])
    plane = Map(entries, np.array([pilot.line for pilot, _, _ in paths]), SPHERE)
    plane.note_scale(np.vstack([entries, *(path[path[:, 4] > 0, 1:3] for path in ahead)]), notes)
    flights = []
    for pilot, path, endless in paths:
        placed = plane.place(path)
        if not np.isfinite(placed).all():
            raise wrong(
                pilot.line,
                f"{shown(pilot.name)} reaches the far side of the globe, which no flat map holds. "
                "Delete it with DEL before it does.",
            )
        knots = _spaced(rounded(cut(placed)))
        if len(knots) < 2:
            continue
        corners = rounded(placed[path[:, 4] > 0, 0])
        legs = legs_through(knots[_needed(knots, np.isin(knots[:, 0], corners))])
        if slowest(legs) < SLOWEST:
            raise wrong(
                pilot.line,
                f"{shown(pilot.name)} turns back within an instant, which is no leg to fly. "
                "Leave more time between its commands, or more room between its waypoints.",
            )
        if endless:
            legs[-1, 6] = 0.0  # or what rounding left of a slope would add up for ever
        end = math.inf if endless else float(knots[-1, 0])
        flights.append(Flight(pilot.name, legs, end, under_way=False, cut_short=False))
    return flights, plane.projection


def _spaced(knots: Array) -> Array:
    return knots[np.diff(knots[:, 0], prepend=-np.inf) >= BRIEFEST]


def _needed(knots: Array, corners: Array) -> Array:
    """Which knots to keep: the corners, and between them those that Douglas and Peucker would."""
    keep = corners.copy()
    keep[[0, -1]] = True
    kept = np.flatnonzero(keep).tolist()
    spans = list(zip(kept, kept[1:]))
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        offsets = knots[first : last + 1] - knots[first]
        off = offsets[:, 1:] - np.outer(offsets[:, 0] / offsets[-1, 0], offsets[-1, 1:])
        errors = np.square(off / TOLERANCE).sum(axis=1)
        if errors.max() > 1:
            worst = first + int(errors.argmax())
            keep[worst] = True
            spans += [(first, worst), (worst, last)]
    return keep
