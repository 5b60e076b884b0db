"""The agents of an aircraft that separates itself, after section 1.2 of Ma's thesis.

Each function declares one agent, in a model or in a fleet. The numbers are ours and illustrative.
Units are metres, seconds and degrees; failure rates are per hour.
"""

import math
from dataclasses import dataclass, fields
from types import SimpleNamespace

import rare_hpc as rh

NAUTICAL_MILE, FOOT, HOUR = 1852.0, 0.3048, 3600.0
FAILURE_CLASSES = (
    *("no failure", "one failure on board", "several failures on board"),
    *("no satellites", "corrupted ASAS", "no communication"),
)

Agent = SimpleNamespace
Owner = rh.Model | rh.Fleet


@dataclass(frozen=True)
class Settings:
    lead_time: float = 300.0  # flown before the risk begins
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


def check(s: Settings) -> None:
    positive = ("_time", "_scale", "horizontal", "vertical", "speed", "separation", "escape_height")
    for name, value in ((item.name, getattr(s, item.name)) for item in fields(s)):
        may_be_zero = name in ("lead_time", "failure_scale") or not name.endswith(positive)
        if not (0 < value < math.inf or (may_be_zero and value == 0)):
            wanted = "finite and not negative" if may_be_zero else "positive and finite"
            raise rh.InputError(f"{name} is {value}, but must be {wanted}.")


def _called(plane: Agent, part: str) -> str:
    return f"{plane.name} {part}".lstrip()


def equipment(m: Owner, name: str, faults: dict[str, float], repair: float, s: Settings) -> rh.Mode:
    """Works, or has one of `faults`. It starts in its long-run law."""
    rates = {fault: s.failure_scale * rate / HOUR for fault, rate in faults.items()}
    odds = {"working": 1.0} | {fault: rate * repair for fault, rate in rates.items()}
    mode = m.mode(name, list(odds), {key: x / sum(odds.values()) for key, x in odds.items()})
    for fault, rate in rates.items():
        m.jump(f"{name} {fault}", when=mode == "working", rate=rate, then={mode: fault})
    m.jump(f"{name} recovers", when=mode != "working", rate=1 / repair, then={mode: "working"})
    return mode


def gauss_markov(m: Owner, name: str, sd: rh.Expr | float, time: float) -> rh.Expr:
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


def avionics(m: Owner, plane: Agent, shared: Agent, s: Settings) -> None:
    """Where the aircraft believes it is, and the ADS-B that tells the others."""
    sd = rh.where(shared.satellites == "working", s.navigation_error, s.degraded_error)
    errors = [gauss_markov(m, _called(plane, f"error {k}"), sd, s.navigation_time) for k in "xy"]
    plane.believed = [true + error for true, error in zip(plane.position, errors)]
    for part, rate in (("transmitter", s.transmitter_failure), ("receiver", s.receiver_failure)):
        setattr(
            plane, part, equipment(m, _called(plane, f"{part}"), {"failed": rate}, s.repair_time, s)
        )


def closest_approach(
    position: list[rh.Expr], a: Agent, b: Agent, s: Settings
) -> tuple[rh.Expr, list[rh.Expr]]:
    """The time to it and the miss vector, from a relative position and the airspeeds."""
    (x, y), (u, v) = position, (p - q for p, q in zip(a.velocity, b.velocity))
    time = rh.clip(-(x * u + y * v) / (u * u + v * v + 1.0), 0.0, s.lookahead)
    return time, [x + u * time, y + v * time]


def asas(m: Owner, plane: Agent, worst: rh.Expr, shared: Agent, s: Settings) -> None:
    """Alerts on the `worst` conflict that it can hear of. A corrupted one turns the wrong way."""
    faults = {"failed": s.asas_failure, "corrupted": s.asas_corruption}
    plane.asas = equipment(m, _called(plane, "asas"), faults, s.repair_time, s)
    plane.listening = (
        (plane.asas != "failed") & (plane.receiver == "working") & (shared.link == "working")
    )
    plane.alert = m.state(_called(plane, "alert"), initial=0.0)
    threat = worst * plane.listening * float(s.resolution)
    m.flow(plane.alert, drift=(threat - plane.alert) * (1 / s.alert_time))
    plane.side = rh.where(plane.asas == "corrupted", -1.0, 1.0)


def crew(m: Owner, plane: Agent) -> None:
    plane.task = m.mode(_called(plane, "pilot"), ["monitoring", "deciding", "resolving"])
    plane.resolving = plane.task == "resolving"


def pilot(m: Owner, plane: Agent, s: Settings) -> None:
    """Notices an alert, then acts after a Rayleigh delay, whose hazard grows with the wait."""
    task, since = plane.task, m.state(_called(plane, "alerted at"), initial=0.0)
    alert = rh.clip(plane.alert, 0.0, 1.0)
    transitions = (
        ("notices", "monitoring", alert / s.alert_time, {task: "deciding", since: m.time}),
        ("acts", "deciding", (m.time - since) / s.reaction_scale**2, {task: "resolving"}),
        ("relaxes", "resolving", (1.0 - alert) / s.release_time, {task: "monitoring"}),
    )
    for verb, before, rate, then in transitions:
        m.jump(_called(plane, f"pilot {verb}"), when=task == before, rate=rate, then=then)


def fly(
    m: Owner,
    plane: Agent,
    turn: rh.Expr,
    altitude: rh.Expr,
    shared: Agent,
    s: Settings,
    planned_climb: rh.Expr | None = None,
) -> None:
    """Turns right at the rate `turn`, makes for `altitude`, and drifts with the wind."""
    (x, y, z), (u, v) = plane.position, plane.velocity
    climb = rh.clip((altitude - z) * (1 / s.altitude_time), -s.climb_limit, s.climb_limit)
    m.flow(u, drift=turn * v)
    m.flow(v, drift=-turn * u)
    m.flow(x, drift=u + shared.wind[0] + plane.wind[0])
    m.flow(y, drift=v + shared.wind[1] + plane.wind[1])
    m.flow(z, drift=(climb if planned_climb is None else planned_climb + climb) + plane.wind[2])


def failure_class(planes: list[Agent], shared: Agent) -> rh.Expr:
    """A position in FAILURE_CLASSES; the last that applies."""
    parts = [part for plane in planes for part in (plane.transmitter, plane.receiver, plane.asas)]
    label = rh.minimum(sum(part != "working" for part in parts), 2)
    label = rh.where(shared.satellites == "failed", 3, label)
    label = rh.where(rh.any_of(plane.asas == "corrupted" for plane in planes), 4, label)
    return rh.where(shared.link == "failed", 5, label)
