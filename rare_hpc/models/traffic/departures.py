"""Warns where an aircraft that is flown as written departs from the one that BlueSky flies."""

import math

from rare_hpc.models.traffic.envelope import Envelope
from rare_hpc.models.traffic.flights import Notes
from rare_hpc.models.traffic.route import lead, turn, turn_radius

NOTED = 500.0  # m; the estimates are rough, and no gap of 1 km should pass unsaid
SPEED_MARGIN = 1.0  # m/s, which makes that gap in under ten minutes
REMEDY = (
    "Set params.performance = true, or add the line 00:00:00.00>PERF OPENAP, "
    "to fly them as BlueSky does"
)
LIMITS = (
    "Aircraft fly the speed, altitude and rate of climb that are written, although BlueSky holds "
    f"them to their type's limits. {REMEDY}"
)
INERTIA = (
    f"Aircraft turn and change speed at once, which puts them {NOTED:g} m or more from where "
    f"BlueSky, with gradual turns that cut corners, has them. {REMEDY}"
)


class Departures:
    def __init__(self, name: str, envelope: Envelope | None, notes: Notes) -> None:
        self._name, self._envelope, self._notes = name, envelope, notes
        self._gap = 0.0  # m, as if the gaps of all manoeuvres pointed one way
        self._limited = False

    def turned(self, heading: float, to: float, speed: float, kept: float) -> None:
        """A gradual turn leaves an aircraft behind, and aside, of which the share `kept` lasts."""
        angle = math.radians(abs(turn(heading, to)))
        aside = (1 - math.cos(angle)) * (kept if angle < math.pi / 2 else max(kept, 1.0))
        self._widen(turn_radius(speed) * math.hypot(angle - math.sin(angle), aside))

    def cornered(self, heading: float, to: float, speed: float) -> None:
        arc = turn_radius(speed) * math.radians(abs(turn(heading, to)))
        self._widen(2 * lead(heading, to, speed) - arc)

    def changed_speed(self, speed: float, to: float, altitude: float) -> None:
        acceleration = self._envelope.acceleration(altitude) if self._envelope else 2.0
        self._widen((to - speed) ** 2 / (2 * acceleration))

    def flew(self, speed: float, rate: float, altitude: float, goal: float) -> None:
        if self._limited or not (limits := self._envelope):
            return
        if (
            goal > limits.ceiling
            or abs(rate) > limits.steepest
            or abs(limits.allowed(speed, altitude, goal) - speed) > SPEED_MARGIN
        ):
            self._limited = True
            self._notes.add(LIMITS, self._name)

    def _widen(self, gap: float) -> None:
        self._gap += gap
        if self._gap > NOTED:
            self._notes.add(INERTIA, self._name)
