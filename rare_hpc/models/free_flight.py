"""Aircraft that separate themselves, after section 1.2 of Ma's thesis: one function per agent.

The numbers are ours and illustrative. They are not a published study's, and not fit for
certification. Units are metres, seconds and degrees; failure rates are per hour.
"""

import itertools
import math
from dataclasses import dataclass
from types import SimpleNamespace

import rare_hpc as rh

NAUTICAL_MILE, FOOT, HOUR = 1852.0, 0.3048, 3600.0
FAILURE_CLASSES = ("nominal", "one", "several", "satellites", "corrupted", "communication")

Agent = SimpleNamespace


@dataclass(frozen=True)
class Settings:
    # The encounter: all at one altitude, passing right of a common point at the same moment.
    angle: float | None = None  # between neighbouring tracks; by default 360 / aircraft
    planned_miss: float = 2 * NAUTICAL_MILE  # between neighbours, if nobody acts
    lead_time: float = 300.0
    # The target: two aircraft within this cylinder. The default is an overlap of their shapes.
    horizontal: float = 50.0
    vertical: float = 15.0
    # Aircraft
    speed: float = 240.0
    turn_limit: float = 1.0  # degrees a second
    climb_limit: float = 7.5
    altitude_time: float = 15.0  # of the autopilot
    # Wind: standard deviations, and the time over which it stays correlated
    common_wind: float = 10.0
    local_wind: float = 4.0
    vertical_wind: float = 0.8
    wind_time: float = 60.0
    # Navigation error: standard deviations with and without satellites
    navigation_error: float = 30.0
    degraded_error: float = 1000.0
    navigation_time: float = 120.0
    # Conflict detection and resolution
    resolution: bool = True
    separation: float = 5 * NAUTICAL_MILE
    lookahead: float = 300.0
    alert_time: float = 5.0
    escape_height: float = 1100 * FOOT
    # Pilots
    reaction_scale: float = 12.0  # of the Rayleigh delay
    release_time: float = 60.0
    # Failures
    transmitter_failure: float = 5e-4
    receiver_failure: float = 5e-4
    asas_failure: float = 1e-3
    asas_corruption: float = 1e-5
    satellite_failure: float = 1e-4
    communication_failure: float = 2e-4
    failure_scale: float = 1.0  # multiplies all of the above
    repair_time: float = 3600.0  # on board
    outage_time: float = 1800.0  # of the shared services


def equipment(
    m: rh.Model, name: str, faults: dict[str, float], repair: float, s: Settings
) -> rh.Mode:
    """Works, or has one of `faults`. It starts in its long-run law."""
    rates = {fault: s.failure_scale * rate / HOUR for fault, rate in faults.items()}
    odds = {"working": 1.0} | {fault: rate * repair for fault, rate in rates.items()}
    mode = m.mode(name, list(odds), {key: x / sum(odds.values()) for key, x in odds.items()})
    for fault, rate in rates.items():
        m.jump(f"{name} {fault}", when=mode == "working", rate=rate, then={mode: fault})
    m.jump(f"{name} recovers", when=mode != "working", rate=1 / repair, then={mode: "working"})
    return mode


def gauss_markov(m: rh.Model, name: str, sd: rh.Expr | float, time: float) -> rh.Expr:
    """An error that starts at zero and wanders to this standard deviation."""
    error = m.state(name, initial=0.0)
    m.flow(error, drift=error * (-1 / time), diffusion=sd * math.sqrt(2 / time))
    return error


def services(m: rh.Model, s: Settings) -> Agent:
    """What all aircraft share: satellites, the communication service, and the common wind."""
    return Agent(
        satellites=equipment(m, "satellites", {"failed": s.satellite_failure}, s.outage_time, s),
        link=equipment(m, "communication", {"failed": s.communication_failure}, s.outage_time, s),
        wind=[gauss_markov(m, f"wind {axis}", s.common_wind, s.wind_time) for axis in "xy"],
    )


def airframe(m: rh.Model, name: str, track: float, offset: float, s: Settings) -> Agent:
    east, north = math.cos(track), math.sin(track)
    back = s.speed * s.lead_time
    start = {"x": offset * north - back * east, "y": -offset * east - back * north, "z": 0.0}
    winds = {"x": s.local_wind, "y": s.local_wind, "z": s.vertical_wind}
    return Agent(
        name=name,
        position=[m.state(f"{name} {axis}", initial=value) for axis, value in start.items()],
        velocity=[
            m.state(f"{name} v{k}", initial=s.speed * x) for k, x in zip("xy", (east, north))
        ],
        wind=[gauss_markov(m, f"{name} wind {k}", sd, s.wind_time) for k, sd in winds.items()],
    )


def avionics(m: rh.Model, plane: Agent, shared: Agent, s: Settings) -> None:
    """Where the aircraft believes it is, and the ADS-B that tells the others."""
    sd = rh.where(shared.satellites == "working", s.navigation_error, s.degraded_error)
    errors = [gauss_markov(m, f"{plane.name} error {k}", sd, s.navigation_time) for k in "xy"]
    plane.believed = [true + error for true, error in zip(plane.position, errors)]
    for part, rate in (("transmitter", s.transmitter_failure), ("receiver", s.receiver_failure)):
        setattr(
            plane, part, equipment(m, f"{plane.name} {part}", {"failed": rate}, s.repair_time, s)
        )


def closest_approach(
    position: list[rh.Expr], a: Agent, b: Agent, s: Settings
) -> tuple[rh.Expr, list[rh.Expr]]:
    """The time to it and the miss vector, from a relative position and the airspeeds."""
    (x, y), (u, v) = position, (p - q for p, q in zip(a.velocity, b.velocity))
    time = rh.clip(-(x * u + y * v) / (u * u + v * v + 1.0), 0.0, s.lookahead)
    return time, [x + u * time, y + v * time]


def conflict(a: Agent, b: Agent, s: Settings) -> rh.Expr:
    """By the broadcast positions: 1 for a miss inside the separation, 0 well outside or past."""
    time, (x, y) = closest_approach([p - q for p, q in zip(a.believed, b.believed)], a, b, s)
    return rh.clip(rh.minimum(3.0 - (x * x + y * y) * (2 / s.separation**2), time * 0.1), 0.0, 1.0)


def asas(
    m: rh.Model, plane: Agent, others: list[tuple[Agent, rh.Expr]], shared: Agent, s: Settings
) -> None:
    """Alerts on the conflicts that it can see. A corrupted one advises the wrong turn."""
    faults = {"failed": s.asas_failure, "corrupted": s.asas_corruption}
    plane.asas = equipment(m, f"{plane.name} asas", faults, s.repair_time, s)
    listening = (
        (plane.asas != "failed") & (plane.receiver == "working") & (shared.link == "working")
    )
    worst = rh.maximum(*(level * (other.transmitter == "working") for other, level in others))
    plane.alert = m.state(f"{plane.name} alert", initial=0.0)
    threat = worst * listening * float(s.resolution)
    m.flow(plane.alert, drift=(threat - plane.alert) * (1 / s.alert_time))
    plane.side = rh.where(plane.asas == "corrupted", -1.0, 1.0)


def pilot(m: rh.Model, plane: Agent, s: Settings) -> None:
    """Notices an alert, then acts after a Rayleigh delay, whose hazard grows with the wait."""
    task = m.mode(f"{plane.name} pilot", ["monitoring", "deciding", "resolving"])
    since = m.state(f"{plane.name} alerted at", initial=0.0)
    alert = rh.clip(plane.alert, 0.0, 1.0)
    transitions = (
        ("notices", "monitoring", alert / s.alert_time, {task: "deciding", since: m.time}),
        ("acts", "deciding", (m.time - since) / s.reaction_scale**2, {task: "resolving"}),
        ("relaxes", "resolving", (1.0 - alert) / s.release_time, {task: "monitoring"}),
    )
    for verb, before, rate, then in transitions:
        m.jump(f"{plane.name} pilot {verb}", when=task == before, rate=rate, then=then)
    plane.resolving = task == "resolving"


def autopilot(m: rh.Model, plane: Agent, escape: float, shared: Agent, s: Settings) -> None:
    """Turns right while the alert lasts, and takes an escape altitude that no other has."""
    (x, y, z), (u, v) = plane.position, plane.velocity
    turn = plane.resolving * plane.side * plane.alert * math.radians(s.turn_limit)
    plane.cleared = plane.resolving * escape
    climb = (plane.cleared - z) * (1 / s.altitude_time)
    m.track(plane.name, x, y)
    m.flow(u, drift=turn * v)
    m.flow(v, drift=-turn * u)
    m.flow(x, drift=u + shared.wind[0] + plane.wind[0])
    m.flow(y, drift=v + shared.wind[1] + plane.wind[1])
    m.flow(z, drift=rh.clip(climb, -s.climb_limit, s.climb_limit) + plane.wind[2])


def encounter(a: Agent, b: Agent, s: Settings) -> tuple[rh.Expr, rh.Expr]:
    """Whether the pair is in the target, and its predicted miss in standard deviations, squared."""
    x, y, z = (p - q for p, q in zip(a.position, b.position))
    inside = (x * x + y * y <= s.horizontal**2) & (z <= s.vertical) & (z >= -s.vertical)
    time, miss = closest_approach([x, y], a, b, s)
    lasting = time * s.wind_time / (time + s.wind_time)  # how long the present wind still pushes
    dx, dy = (gap + (p - q) * lasting for gap, p, q in zip(miss, a.wind, b.wind))
    dz = z + (a.cleared - b.cleared - z) * (time / (time + s.altitude_time))
    # Each gap over the variance that the wind can still give it, with the target as a floor.
    across = time * (4 * s.local_wind**2 * s.wind_time) + (2 * s.local_wind * s.wind_time) ** 2
    upward = 8 * (s.vertical_wind * s.altitude_time) ** 2 + s.vertical**2
    return inside, (dx * dx + dy * dy) / (across + s.horizontal**2) + dz * dz * (1 / upward)


def failure_class(planes: list[Agent], shared: Agent) -> rh.Expr:
    """A position in FAILURE_CLASSES; the last that applies."""
    parts = [part for plane in planes for part in (plane.transmitter, plane.receiver, plane.asas)]
    label = rh.minimum(sum(part != "working" for part in parts), 2)
    label = rh.where(shared.satellites == "failed", 3, label)
    label = rh.where(rh.any_of(plane.asas == "corrupted" for plane in planes), 4, label)
    return rh.where(shared.link == "failed", 5, label)


def free_flight(aircraft: int = 2, **settings: float) -> rh.Model:
    """Do any two of `aircraft` come too close? `settings` are the fields of `Settings`."""
    s = Settings(**settings)  # type: ignore[arg-type]
    if aircraft < 2:
        raise rh.InputError(f"aircraft is {aircraft}, but an encounter takes at least 2.")
    m = rh.Model()
    shared = services(m, s)
    angle = math.radians(360 / aircraft if s.angle is None else s.angle)
    offset = s.planned_miss / (2 * math.sin(angle / 2))
    planes = [airframe(m, f"ac{k + 1}", k * angle, offset, s) for k in range(aircraft)]
    for plane in planes:
        avionics(m, plane, shared, s)
    pairs = list(itertools.combinations(range(aircraft), 2))
    conflicts = {(i, j): conflict(planes[i], planes[j], s) for i, j in pairs}
    for k, plane in enumerate(planes):
        others = [(planes[i + j - k], level) for (i, j), level in conflicts.items() if k in (i, j)]
        asas(m, plane, others, shared, s)
        pilot(m, plane, s)
        autopilot(m, plane, (-1) ** k * (1 + k / 2) * s.escape_height, shared, s)

    inside, room = zip(*(encounter(planes[i], planes[j], s) for i, j in pairs))
    m.target(rh.any_of(inside))
    m.score(-rh.sqrt(rh.minimum(*room)))
    m.group(failure_class(planes, shared), count=len(FAILURE_CLASSES))
    return m


free_flight.settings = Settings  # type: ignore[attr-defined]
