"""Flies one aircraft as BlueSky does: with gradual turns and speeds, within its type's limits."""

import math

from rare_hpc.models.traffic.airspeed import Speed
from rare_hpc.models.traffic.envelope import GROUND, Envelope
from rare_hpc.models.traffic.flights import Notes
from rare_hpc.models.traffic.pilot import NEAR, ON_LEG, STANDING, STEP, Knot, Pilot
from rare_hpc.models.traffic.route import Place, lead, turn, turn_radius

BRIEF = 1.0  # s of a step in a manoeuvre: a few degrees of a turn
SETTLED = 0.05  # degrees from the wanted heading, as a great circle turns within a step
TOO_NEAR = 4.0  # s; BlueSky gives up a waypoint that is this near, and behind


class InertialPilot(Pilot):
    """`heading` and `speed` are what the autopilot wants; `track` and `airspeed` follow them."""

    def __init__(
        self, name: str, line: int, time: float, place: Place, envelope: Envelope, notes: Notes
    ) -> None:
        super().__init__(name, line, time, place, envelope, notes)
        self.envelope = envelope
        self._lead = 0.0  # m before the active waypoint at which the turn to the next begins
        self._inbound: float | None = None  # the bearing to it when it became active
        self._manoeuvring = False
        self._turning_fast = False
        self._first_leg = False  # its climb was planned before BlueSky had measured the leg
        self._first_rate = 0.0

    def _activate(self) -> None:
        super()._activate()
        self._first_leg, self._first_rate = not self.steps, 0.0
        if point := self.route.next:
            self._inbound = self.way_to(point)[0]
            onward = self._inbound if self.onward is None else self.onward
            self._lead = lead(self._inbound, onward, self.airspeed)

    def _reached(self, bearing: float, distance: float) -> bool:
        passed = self._inbound is not None and abs(turn(self._inbound, bearing)) > 90
        behind = distance < TOO_NEAR * self.airspeed and abs(turn(self.track, bearing)) > 90
        return passed or behind or distance <= self._lead + NEAR

    def _turn_fast(self, airspeed: float, angle: float) -> None:
        super()._turn_fast(airspeed, angle)
        if angle >= ON_LEG:
            self.speed, self._turning_fast = Speed(airspeed), True

    def _vertical(self, speed: float, distance: float) -> tuple[float, float]:
        constraint = self.route.constraint() if self.vnav and self.lnav else None
        if not constraint:
            return self._selected()
        height = constraint[0] - self.altitude
        if height < 0:  # a descent ends where the turn begins
            return super()._vertical(speed, max(distance - self._lead, NEAR))
        rate, steady = super()._vertical(speed, distance)
        if self._first_leg and height > NEAR:
            self._first_rate = self._first_rate or speed * height / max(constraint[1], NEAR)
            rate = max(rate, self._first_rate)
            steady = height / rate
        return rate, steady

    def _busy(self) -> bool:
        return self.lnav or self._manoeuvring

    def _wanted(self) -> float:
        speed = self.speed.true(self.altitude)
        return self.envelope.allowed(speed, self.altitude, self.selected_altitude)

    def _moving(self) -> bool:
        return self._wanted() >= STANDING

    def _selected(self) -> tuple[float, float]:
        self.selected_altitude = min(self.selected_altitude, self.envelope.ceiling)
        return super()._selected()

    def _step(self, until: float) -> None:
        distance = self._steer()
        if self.airspeed < 2 * STANDING and not self._moving():
            self.airspeed = 0.0
            self._stand(until)
            return
        if not self.airspeed and self.altitude > GROUND:  # BlueSky has no inertia at a standstill
            self.airspeed = self._wanted()
        self.airspeed = max(self.airspeed, STANDING)
        if self._turning_fast and abs(turn(self.track, self.heading)) < ON_LEG:
            self._turning_fast = False
            if self.leg_speed and self.vnav_speeds:  # otherwise the turn's speed stays selected
                self.speed = self.leg_speed
        if not self.paths[-1]:
            self.paths[-1].append(Knot(self.time, *self.place, self.altitude, True))
        acceleration = self.envelope.acceleration(self.altitude)
        early = math.inf if self._turning_fast else self._anticipate(distance, acceleration)
        rate, steady = self._within_limits(*self._vertical(self.airspeed, distance))
        off = turn(self.track, self.heading)
        changing = abs(off) > SETTLED or abs(self._wanted() - self.airspeed) > acceleration * BRIEF
        ahead = min(distance - self._lead, early) / self.airspeed
        span = min(BRIEF if changing else STEP, until - self.time, steady, max(ahead, BRIEF / 10))
        self._climb(rate * span)
        gain = _clipped(max(self._wanted(), STANDING) - self.airspeed, acceleration * span)
        speed = self.airspeed + gain / 2
        turned = _clipped(off, math.degrees(speed * span / turn_radius(speed)))
        self._fly(turned, speed * span, complete=turned == off)
        self.airspeed += gain
        self._manoeuvring = changing or bool(rate)
        self.time = until if span == until - self.time else self.time + span
        self.paths[-1].append(Knot(self.time, *self.place, self.altitude, span == steady))
        self.steps += 1

    def _anticipate(self, distance: float, acceleration: float) -> float:
        """Change speed early, to have done so at the waypoint. Gives the distance until then."""
        if not (self.arrival_speed and self.lnav and self.vnav and self.vnav_speeds):
            return math.inf
        needed = abs(self.arrival_speed.true(self.altitude) ** 2 - self.airspeed**2)
        if (spare := distance - needed / (2 * acceleration)) > 0:
            return spare
        self.speed = self.arrival_speed
        return math.inf

    def _within_limits(self, rate: float, steady: float) -> tuple[float, float]:
        if not rate or (self.altitude <= GROUND and self.airspeed < self.envelope.lift_off):
            return 0.0, math.inf if rate else steady
        height = min(self.selected_altitude, self.envelope.ceiling) - self.altitude
        if abs(height) < NEAR:
            return 0.0, math.inf
        allowed = math.copysign(min(abs(rate), self.envelope.steepest), height)
        return allowed, min(steady * abs(rate / allowed), height / allowed)

    def _fly(self, turned: float, distance: float, complete: bool) -> None:
        if complete:
            self._advance(distance)
            self.track = self.heading
            return
        wanted, self.heading = self.heading, self.track + turned / 2
        self._advance(distance)
        self.heading, self.track = wanted, self.track + turned


def _clipped(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
