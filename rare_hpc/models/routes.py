"""Where the aircraft of `air_traffic` mean to fly: as a file says, or at random in a box.

Each flies for the lead time before it counts, on the backward extension of its route. So it arrives
as a neighbouring sector would hand it over, with its first conflicts already seen.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import rare_hpc as rh
from rare_hpc.models.aircraft import FOOT, HOUR, Agent
from rare_hpc.models.traffic import read_traffic
from rare_hpc.models.traffic.flights import Flight

if TYPE_CHECKING:
    from rare_hpc.models.air_traffic import TrafficSettings

_DENSITY_AREA = 1e10  # square metres
_LEVEL_SPACING = 1000 * FOOT
_NEVER = 1e300  # states must be finite
_DELAYS = 201  # evenly spaced quantiles, over which the exposure is averaged


def _declared(planes: rh.Fleet, position: list[Any], velocity: list[Any], period: float) -> Agent:
    speed = rh.hypot(*velocity[:2])
    return Agent(
        position=[planes.state(k, x) for k, x in zip("xyz", position)],
        velocity=[planes.state(f"v{k}", x) for k, x in zip("xy", velocity)],
        heading=[planes.state(f"heading {k}", x / speed) for k, x in zip("xy", velocity)],
        speed=planes.state("speed", speed),
        level=planes.state("planned altitude", position[2]),
        climb=planes.state("planned climb", velocity[2]),
        aside=planes.state("offset", 0.0),  # to the left of the route, by its own manoeuvres
        period=period,
    )


def random_routes(m: rh.Model, count: Any, s: TrafficSettings) -> tuple[rh.Fleet, Agent]:
    """Uniform positions and headings, in a square that wraps, on the flight levels in turn."""
    if isinstance(count, bool) or not isinstance(count, int | float) or count % 1 or count < 2:
        raise rh.InputError(f"aircraft is {count!r}, but must be a whole number from 2 up.")
    if not (s.density and s.flight_levels >= 1 and s.flight_levels % 1 == 0):
        raise rh.InputError("density must be positive, and flight_levels a whole number from 1 up.")
    side = math.sqrt(count / s.density * _DENSITY_AREA)
    if side < 4 * max(s.separation, s.horizontal):
        raise rh.InputError(
            f"{count} aircraft at this density make a box of {side:.0f} m, less than four "
            "separations. Lower the density, or add aircraft."
        )
    planes = m.fleet("aircraft", int(count))
    level = planes.parameter("level", np.arange(count) % s.flight_levels * _LEVEL_SPACING)
    track = rh.uniform(0.0, 2 * math.pi)
    position = [rh.uniform(0.0, side), rh.uniform(0.0, side), level]
    route = _declared(
        planes, position, [s.speed * rh.cos(track), s.speed * rh.sin(track), 0.0], side
    )
    route.counts, route.stay, route.projection = True, [0.0, _NEVER], ""
    m.exposure(lambda horizon: count * horizon / HOUR, "flight hour")
    return planes, route


def recorded_routes(
    m: rh.Model, path: Path, start: Any, s: TrafficSettings
) -> tuple[rh.Fleet, Agent]:
    traffic = read_traffic(path, start, s.performance)
    flights = traffic.flights
    if len(flights) < 2:
        raise rh.InputError(f"{path} holds one flight, and a collision takes two. Check `start`.")
    for note in traffic.notes:
        m.note(note)
    planes = m.fleet("aircraft", [flight.name for flight in flights])
    planes.parameter(f"content {traffic.digest}", 0.0)
    first = [
        planes.parameter(f"entry {k}", x) for k, x in enumerate(zip(*(f.legs[0] for f in flights)))
    ]
    delay = planes.state("delay", rh.normal(0.0, s.entry_spread))
    # A flight that the recording cuts off was there before it, or goes on after it.
    begins, ends = (
        planes.parameter(name, times) + delay * planes.parameter(f"{name} is delayed", delayed)
        for name, (times, delayed) in zip(("begins", "ends"), _spans(flights))
    )
    appears = rh.maximum(begins, 0.0) - s.lead_time
    planes.enter(at=appears)
    planes.leave(when=m.time >= ends)
    ahead = appears - delay - first[0]
    position = [x + speed * ahead for x, speed in zip(first[1:4], first[4:])]
    route = _declared(planes, position, first[4:], 0.0)
    route.counts, route.stay = m.time >= begins, [rh.maximum(begins, 0.0), ends]
    route.projection = traffic.projection
    if any(len(flight.legs) > 1 for flight in flights):
        _follow_legs(m, planes, route, flights, delay)
    m.exposure(lambda horizon: _flight_hours(flights, s.entry_spread, horizon), "flight hour")
    return planes, route


def _spans(flights: list[Flight]) -> list[tuple[np.ndarray, np.ndarray]]:
    """When each begins and ends to count, with whether its delay moves that."""
    begins = (
        [0.0 if f.under_way else f.legs[0, 0] for f in flights],
        [not f.under_way for f in flights],
    )
    ends = [min(f.end, _NEVER) for f in flights], [not f.cut_short for f in flights]
    return [(np.array(times), np.array(delayed, dtype=float)) for times, delayed in (begins, ends)]


def _flight_hours(flights: list[Flight], spread: float, horizon: float) -> float:
    from scipy.special import ndtri

    delays = spread * ndtri((np.arange(_DELAYS) + 0.5) / _DELAYS)[:, None]
    begins, ends = (np.clip(times + delays * moved, 0, horizon) for times, moved in _spans(flights))
    return float(np.maximum(ends - begins, 0).sum() / _DELAYS / HOUR)


def _follow_legs(
    m: rh.Model, planes: rh.Fleet, route: Agent, flights: list[Flight], delay: rh.Expr
) -> None:
    """At each waypoint the velocity turns and scales with the plan, manoeuvre and all."""
    leg = planes.state("leg", 0.0)
    ends = planes.table("ends of legs", [[*f.legs[1:, 0], _NEVER] for f in flights])
    east, north, up = (
        planes.table(f"legs {k}", [f.legs[:, k] for f in flights])[leg + 1] for k in (4, 5, 6)
    )
    (u, v), (a, b), speed = route.velocity, route.heading, rh.hypot(east, north)
    along, left = (u * a + v * b) / route.speed, (v * a - u * b) / route.speed
    then = {u: along * east - left * north, v: along * north + left * east, leg: leg + 1}
    then |= {a: east / speed, b: north / speed, route.speed: speed, route.climb: up}
    planes.jump("next leg", when=m.time >= ends[leg] + delay, then=then)
