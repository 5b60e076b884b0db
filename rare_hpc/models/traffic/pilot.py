"""Flies one aircraft of a scenario by BlueSky's autopilot modes, with no inertia and no limits."""

import math
from typing import NamedTuple

from rare_hpc.models.traffic.airspeed import Speed
from rare_hpc.models.traffic.flights import FOOT, SLOWEST, Notes
from rare_hpc.models.traffic.route import Place, Route, along, between, turn

STEP = 20.0  # s, in which a held heading bends by a metre and a climb changes the speed evenly
DEFAULT_RATE = 1500 * FOOT / 60  # BlueSky's, with ALT and no rate
NO_RATE = 0.1  # m/s; BlueSky takes a smaller selected rate for none
SLOPE = 3000 * FOOT / 18_520  # BlueSky's under VNAV: 3,000 ft in 10 NM
STEEPEST = 4 * SLOPE  # 11 degrees, an airliner's at take-off: in place of a performance model
STANDING = 1.5 * SLOWEST  # m/s, with room for the rounding of short legs
NEAR = 0.01  # m: there, but for rounding
POLAR = 89.0  # degrees, beyond which a held heading would spiral, and a great circle is flown
LONGEST = 86_400.0  # s for which a route or a climb is followed after the last command


class Knot(NamedTuple):
    time: float
    latitude: float
    longitude: float
    altitude: float
    corner: bool  # a command, a waypoint or a level-off, and no mere step along a curve


class Pilot:
    def __init__(self, name: str, line: int, time: float, place: Place, notes: Notes) -> None:
        self.name, self.line, self.notes = name, line, notes
        self.time, self.place = time, place
        self.heading = self.altitude = self.selected_altitude = self.selected_rate = 0.0
        self.speed = Speed(0.0)
        self.route = Route()
        self.lnav = self.vnav = self.vnav_speeds = False
        self.idle_rate: int | None = None  # the line of a VS that has yet to set any climb's rate
        self.paths: list[list[Knot]] = [[]]  # a jump or a halt begins another
        self.steps = 0

    def fly_to(self, time: float) -> None:
        while self.time < time:
            self._step(time)
        self._mark_corner()

    def fly_on(self, time: float) -> bool:
        """Fly to `time` or later, to end on a straight and level step. False if it stands."""
        limit = self.time + LONGEST
        while self._moving() and (self.time < time or (self._busy() and self.time < limit)):
            self._step(math.inf)
        if self._busy():
            self._mark_corner()
        self.lnav = self.vnav = False
        self.selected_altitude = self.altitude
        self._step(math.inf)
        return self._moving()

    def break_path(self) -> None:
        if self.paths[-1]:
            self.paths.append([])

    def _busy(self) -> bool:
        return self.lnav or self.altitude != self.selected_altitude

    def _moving(self) -> bool:
        return self.speed.true(self.altitude) >= STANDING

    def _mark_corner(self) -> None:
        if path := self.paths[-1]:
            path[-1] = path[-1]._replace(corner=True)

    def _step(self, until: float) -> None:
        distance = self._steer()
        if not self._moving():
            self._stand(until)
            return
        if self.speed.mach(self.altitude) > 1:
            self.notes.add(
                "Aircraft whose calibrated airspeed is supersonic fly it, although BlueSky may "
                "hold them to their type's limits",
                self.name,
            )
        if not self.paths[-1]:
            self.paths[-1].append(Knot(self.time, *self.place, self.altitude, True))
        rate = span = 0.0
        for _ in range(3):  # the speed at mid-step and the step's length settle each other
            speed = self.speed.true(self.altitude + rate * span / 2)
            rate, steady = self._vertical(speed, distance)
            span = min(STEP, until - self.time, steady, distance / speed)
        self._advance(speed * span)
        self._climb(rate * span)
        self.time = until if span == until - self.time else self.time + span
        self.paths[-1].append(Knot(self.time, *self.place, self.altitude, span < STEP))
        self.steps += 1

    def _stand(self, until: float) -> None:
        self.notes.add("Aircraft are left out while they have no speed", self.name)
        self.break_path()
        until = until if math.isfinite(until) else self.time
        rate, steady = self._selected()
        self._climb(rate * min(steady, until - self.time))
        self.time = until

    def _steer(self) -> float:
        """Head for the active waypoint, past those that are reached. Gives the distance to it."""
        while self.lnav and (point := self.route.next):
            bearing, distance = between(self.place, point.place)
            if distance > NEAR:
                self.heading = bearing
                return distance
            if point.speed and self.vnav and self.vnav_speeds:
                self.speed = point.speed
            self.route.active += 1
        if self.lnav:
            self.lnav = self.vnav = False
        return math.inf

    def _advance(self, distance: float) -> None:
        place, bearing = along(self.place, self.heading, distance)
        if self.lnav or max(abs(place[0]), abs(self.place[0])) > POLAR:
            self.heading = bearing
        else:  # a held heading is that of the great circle halfway
            place, _ = along(self.place, self.heading - turn(self.heading, bearing) / 2, distance)
        self.place = place

    def _climb(self, height: float) -> None:
        if height:
            self.idle_rate = None
        self.altitude += height
        if abs(self.selected_altitude - self.altitude) < NEAR:
            self.altitude = self.selected_altitude

    def _selected(self) -> tuple[float, float]:
        """The rate towards the selected altitude, whose sign the selected rate does not set."""
        height = self.selected_altitude - self.altitude
        if not height:
            return 0.0, math.inf
        rate = abs(self.selected_rate) if abs(self.selected_rate) > NO_RATE else DEFAULT_RATE
        return math.copysign(rate, height), abs(height) / rate

    def _vertical(self, speed: float, distance: float) -> tuple[float, float]:
        """The rate of climb and how long it holds. VNAV climbs early and descends late."""
        if not (self.vnav and self.lnav and (constraint := self.route.constraint())):
            return self._selected()
        height, to_go = constraint[0] - self.altitude, distance + constraint[1]
        spare = to_go + height / SLOPE  # to the top of descent
        if abs(height) < NEAR:
            return self._selected()
        if height < 0 and spare > NEAR:
            rate, steady = self._selected()
            closing = speed + rate / SLOPE
            return rate, min(steady, spare / closing if closing > 0 else math.inf)
        self.selected_altitude = constraint[0]
        if abs(height) > STEEPEST * to_go + NEAR:
            self.notes.add(
                "Aircraft reach a waypoint's altitude late, as it is too near", self.name
            )
        rate = speed * min(max(SLOPE, abs(height) / to_go), STEEPEST)
        return math.copysign(rate, height), abs(height) / rate
