"""Traffic that separates itself: `free_flight`'s agents as a fleet, on recorded or random routes.

The numbers are ours and illustrative. They are not a published study's, and not fit for
certification. Units are metres, seconds and degrees; failure rates are per hour.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rare_hpc as rh
from rare_hpc.models import aircraft as agents
from rare_hpc.models.aircraft import FAILURE_CLASSES, FOOT, Agent, Settings
from rare_hpc.models.routes import random_routes, recorded_routes

# Flight levels are 1000 ft apart, and altitudes are kept to 200 ft. So separation is lost below
# the second of these gaps, and the alert is full at the first.
_ALERT_GAP, _LEVEL_GAP = 700 * FOOT, 800 * FOOT
_NEAR_MISS = 500 * FOOT, 100 * FOOT  # the usual definition of a near mid-air collision
_MOST_DEVIATION = math.sin(math.radians(30))  # from the planned heading
_HEADING_TIME, _REJOIN_TIME = 10.0, 120.0  # to take up a heading, and to close a sideways offset
_GRAVE_MISS = 0.5  # of the separation: within it, a conflict has `priority`
_STEPS_OF_MISS = (0.5, 0.2, 0.1, 0.04)  # of the separation, for the curve against miss distance
# In the score, each of these seconds that is left to somebody who can act counts as a factor e.
_TIME_TO_ACT, _AMPLE_TIME = 20.0, 240.0
_TIME_OUTSIDE = (
    2.0  # likewise, by which a meeting misses the time that counts; wind moves it little
)
_UNSEEN = 1e-6  # metres for each place in the fleet: who climbs, of two at one altitude


@dataclass(frozen=True)
class TrafficSettings(Settings):
    """What traffic has beside the shared settings.

    Attributes:
        entry_spread: The standard deviation of each flight's delay, in seconds.
        priority: A near, imminent conflict counts for up to this many others more, so that a third
            aircraft does not cancel the escape from it.
        performance: Of a BlueSky scenario: fly it as BlueSky does, within each type's limits, as if
            it had the line `PERF OPENAP`.
        density: Of random traffic: aircraft in 10,000 square kilometres. The square grows with
            `aircraft`.
        flight_levels: Of random traffic: how many, 1000 ft apart.
    """

    entry_spread: float = 60.0
    priority: float = 3.0
    density: float = 5.0
    flight_levels: int = 8
    performance: bool = False


def _airframe(planes: rh.Fleet, route: Agent, s: Settings) -> Agent:
    plane = Agent(name="", **vars(route))
    winds = {"x": s.local_wind, "y": s.local_wind, "z": s.vertical_wind}
    plane.wind = [
        agents.gauss_markov(planes, f"wind {k}", sd, s.wind_time) for k, sd in winds.items()
    ]
    return plane


def _seen_by(side: Any, plane: Agent) -> Agent:
    """The aircraft as one of a pair."""
    listed = {k: list(map(side, x)) for k, x in vars(plane).items() if isinstance(x, list)}
    return Agent(**{k: side(x) for k, x in vars(plane).items()} | listed)


def _gaps(ours: list[rh.Expr], theirs: list[rh.Expr], period: float) -> list[rh.Expr]:
    return [rh.wrapped(p - q, period) for p, q in zip(ours[:2], theirs[:2])]


def _foreseen(planes: rh.Fleet, plane: Agent, s: Settings) -> tuple[Any, Any]:
    """The pairs that can come within sight of a conflict before the lookahead is over."""
    z, speeds = plane.position[2], [*plane.velocity, plane.climb]
    tall = rh.where(plane.resolving, max(2 * s.escape_height - _LEVEL_GAP, _LEVEL_GAP), _LEVEL_GAP)
    room = [*[math.sqrt(1.5) * s.separation] * 2, tall + abs(z - plane.level)]
    middle = [*plane.believed, (z + plane.level) * 0.5]
    return planes.pairs(
        near=[x + speed * (s.lookahead / 2) for x, speed in zip(middle, speeds)],
        within=[abs(speed) * s.lookahead + extra for speed, extra in zip(speeds, room)],
        period=[plane.period or None] * 2 + [None],
    )


def _conflict(a: Agent, b: Agent, s: TrafficSettings) -> tuple[rh.Expr, rh.Expr]:
    """By the broadcasts: how surely the two are in conflict, and how hard `a` should climb."""
    x, y = _gaps(a.believed, b.believed, a.period)
    time, (dx, dy) = agents.closest_approach([x, y], a, b, s)
    miss = (dx * dx + dy * dy) * (1 / s.separation**2)
    level = rh.clip(3.0 - 2.0 * miss, 0.0, 1.0)
    grave = rh.maximum(1.0 - miss * (1 / _GRAVE_MISS**2), 0.0) * (1.0 - time * (1 / s.lookahead))
    # The vertical gap counts for as long as they are abreast.
    half = s.separation / rh.hypot(*(p - q for p, q in zip(a.velocity, b.velocity)), 1.0)
    begin, end = rh.maximum(time - half, 0.0), rh.minimum(time + half, s.lookahead)
    closing = (a.climb - b.climb) * 0.5
    drift, blur = closing * (begin + end), abs(closing) * (end - begin)
    above = a.position[2] - b.position[2] + drift + (a.index - b.index) * _UNSEEN
    gap = rh.maximum(abs(above) - blur, 0.0)
    least = rh.minimum(gap, abs(a.level - b.level + drift) - blur)
    threat = level * rh.clip((_LEVEL_GAP - least) * (1 / (_LEVEL_GAP - _ALERT_GAP)), 0.0, 1.0)
    push = (level + s.priority * grave) * rh.clip(2.0 - gap * (2 / s.escape_height), 0.0, 1.0)
    heard = b.transmitter == "working"
    return threat * heard, rh.where(above > 0, push, -push) * heard


def _autopilot(planes: rh.Fleet, plane: Agent, shared: Agent, s: Settings) -> None:
    """Turns right and opens a vertical gap while resolving; then rejoins its route."""
    (u, v), (east, north), pace = plane.velocity, plane.heading, 1 / plane.speed
    limit, left = math.radians(s.turn_limit), (east * v - north * u) * pace
    wanted = rh.clip(plane.aside * pace * (-1 / _REJOIN_TIME), -_MOST_DEVIATION, _MOST_DEVIATION)
    most = (_MOST_DEVIATION + plane.side * left) * (1 / _HEADING_TIME)
    away = plane.side * rh.minimum(plane.alert * limit, most)
    back = (left - wanted) * (1 / _HEADING_TIME)
    turn = rh.clip(rh.where(plane.resolving, away, back), -limit, limit)
    planes.flow(plane.aside, drift=east * v - north * u)
    planes.flow(plane.level, drift=plane.climb)
    agents.fly(planes, plane, turn, plane.level + plane.cleared, shared, s, plane.climb)


def _nearness(a: Agent, b: Agent, now: rh.Expr, s: Settings) -> rh.Expr:
    """Roughly the log of the chance that the pair collides."""
    x, y = _gaps(a.position, b.position, a.period)
    time, miss = agents.closest_approach([x, y], a, b, s)
    lasting = time * s.wind_time / (time + s.wind_time)  # how long the present wind still pushes
    dx, dy = (gap + (p - q) * lasting for gap, p, q in zip(miss, a.wind, b.wind))
    # The wind's share of the miss grows as the cube of the time at first, and then as the time.
    across = 4 * s.local_wind**2 * lasting * lasting * time / s.wind_time + s.horizontal**2
    dz, settled = a.position[2] - b.position[2], time / (time + s.altitude_time)
    aimed = (a.level + a.cleared) - (b.level + b.cleared)
    dz += (aimed - dz) * settled + (a.climb - b.climb) * time
    upward = 2 * (s.vertical_wind * s.altitude_time) ** 2 * settled + s.vertical**2
    can_act = rh.any_of(p.listening & (q.transmitter == "working") for p, q in ((a, b), (b, a)))
    warning = can_act * float(s.resolution) * rh.minimum(time, _AMPLE_TIME) * (1 / _TIME_TO_ACT)
    room = (dx * dx + dy * dy) / across + dz * dz / upward
    # A meeting before both count, or after one has left, is no collision.
    early = rh.maximum(a.stay[0], b.stay[0]) - now - time
    late = now + time - rh.minimum(a.stay[1], b.stay[1])
    warning += rh.clip(rh.maximum(early, late), 0.0, _AMPLE_TIME) * (1 / _TIME_OUTSIDE)
    # Far out, what would bring them together is a manoeuvre, whose odds fall more slowly.
    return 1.0 - rh.sqrt(1.0 + room) - warning - 0.5 * rh.log(across * (1 / s.horizontal**2))


def _sets(m: rh.Model, planes: rh.Fleet, plane: Agent, s: Settings) -> None:
    """The target, and the cylinders around it."""
    outer = (s.separation, _LEVEL_GAP)
    cylinders = {"loss of separation": outer}
    cylinders |= {
        f"within {share * s.separation:.0f} m": (
            share * s.separation,
            _LEVEL_GAP * math.sqrt(share),
        )
        for share in _STEPS_OF_MISS
    }
    cylinders["near mid-air collision"] = _NEAR_MISS
    widest = [max(a, b) for a, b in zip(outer, (s.horizontal, s.vertical))]
    period = [plane.period or None] * 2 + [None]
    pair = planes.pairs(near=plane.position, within=[widest[0], *widest], period=period)
    a, b = (_seen_by(side, plane) for side in pair)
    (x, y), z = _gaps(a.position, b.position, plane.period), a.position[2] - b.position[2]

    def within(horizontal: float, vertical: float) -> rh.Expr:
        close = (x * x + y * y <= horizontal**2) & (z <= vertical) & (z >= -vertical)
        return rh.any_over(pair, close & a.counts & b.counts)

    last = outer
    for name, size in cylinders.items():
        if s.horizontal < size[0] <= last[0] and s.vertical <= size[1] <= last[1]:
            m.milestone(name, within(*(last := size)))
    m.target(within(s.horizontal, s.vertical))


def air_traffic(
    traffic: str | Path | None = None,
    aircraft: int | None = None,
    start: Any = None,
    **settings: Any,
) -> rh.Model:
    """Do any two aircraft come too close? `settings` are the fields of `TrafficSettings`.

    `traffic` is a file of recorded tracks or a BlueSky scenario, relative to the job, and its
    content is part of the job's identity. `start` is the time in that file that is time 0, by
    default its first. In place of a file, `aircraft` fly at random in a square that wraps.

    The agents are those of `free_flight`, and no more fit for certification. They differ so:

    - Each aircraft has a route. It turns right by up to 30 degrees while it resolves a conflict,
      and then rejoins.
    - A conflict needs a vertical gap below 800 ft as well. Several conflicts add up, weighted by
      `priority`.
    - The milestones are cylinders: loss of separation (`separation` and 800 ft); 0.5, 0.2, 0.1 and
      0.04 times that radius, with the height scaled by the root of that share; and a near mid-air
      collision (500 ft and 100 ft). Those that do not hold the target are left out.
    - The failure class is that of the pair that collides.
    """
    s, m = TrafficSettings(**settings), rh.Model()
    agents.check(s)
    if (traffic is None) == (aircraft is None) or (start is not None and traffic is None):
        raise rh.InputError(
            "air_traffic needs either params.traffic, a file, or params.aircraft, a number for "
            "random traffic. `start` goes with a file."
        )
    shared = agents.services(m, s)
    m.lead_in(s.lead_time)
    planes, route = (
        random_routes(m, aircraft, s)
        if traffic is None
        else recorded_routes(m, Path(traffic), start, s)
    )
    plane = _airframe(planes, route, s)
    plane.index = planes.index
    agents.avionics(planes, plane, shared, s)

    agents.crew(planes, plane)
    ours, theirs = _foreseen(planes, plane, s)
    threat, push = _conflict(_seen_by(ours, plane), _seen_by(theirs, plane), s)
    agents.asas(planes, plane, rh.max_over(theirs, threat, initial=0.0), shared, s)
    agents.pilot(planes, plane, s)
    escape = rh.clip(rh.sum_over(theirs, push), -1.0, 1.0) * s.escape_height
    plane.cleared = (plane.resolving & plane.listening) * escape
    _autopilot(planes, plane, shared, s)
    planes.track(plane.position[0], plane.position[1], plane.projection)

    _sets(m, planes, plane, s)
    a, b = _seen_by(ours, plane), _seen_by(theirs, plane)
    m.score(rh.max_over((ours, theirs), _nearness(a, b, m.time, s)))
    m.group(agents.failure_class([a, b], shared), names=FAILURE_CLASSES)
    return m


air_traffic.settings = TrafficSettings  # type: ignore[attr-defined]
air_traffic.files = ("traffic",)  # type: ignore[attr-defined]
