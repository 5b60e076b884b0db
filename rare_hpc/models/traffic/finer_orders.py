"""The commands that an aircraft obeys only if it flies as BlueSky does, under PERF OPENAP.

- `AT acid,waypoint,ALT alt`, `SPD spd` or `alt/spd` sets a waypoint's constraints, and `DEL ALT`,
  `SPD` or `BOTH` removes them. `AT ... DO command` is ignored, with a warning.
- `SWTOC` or `SWTOD acid,OFF` spreads VNAV's climbs or descents evenly up to the constraint.
- `FLYBY`, `FLYOVER` and `TURNSPD knots`, after `ADDWPT acid` or `ADDWPTMODE acid`, set how the
  waypoints added from then on are passed. Other settings of turns are ignored, with a warning.
- A negative `SPD` selects the slowest speed, as BlueSky flies nothing backwards.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rare_hpc.models.traffic.commands import KNOT, NUMBER, Arguments
from rare_hpc.models.traffic.inertia import InertialPilot
from rare_hpc.models.traffic.orders import ORDERS, TURNS_IGNORED, Places, in_route
from rare_hpc.models.traffic.route import Passing
from rare_hpc.models.traffic.text import shown

_BOTH = ("altitude", "speed")
_REMOVED = {"ALT": _BOTH[:1], "SPD": _BOTH[1:], "SPEED": _BOTH[1:], "BOTH": _BOTH, "ALL": _BOTH}


def _at(pilot: InertialPilot, arguments: Arguments, places: Places) -> None:
    index = in_route(pilot, arguments)
    if index is not None and (changes := _constraints(pilot, arguments)):
        route = pilot.route
        route.amend(index, replace(route.points[index], **changes))
        pilot.direct(min(route.active, len(route.points) - 1))
    else:
        arguments.left.clear()


def _constraints(pilot: InertialPilot, arguments: Arguments) -> dict[str, Any]:
    what = arguments.word()
    if what.count("/") == 1:
        arguments.left[:0] = ["" if part.startswith("--") else part for part in what.split("/")]
        if arguments.left[1]:
            pilot.notes.add(
                "AT with alt/spd set both, although BlueSky takes the speed for the altitude. "
                "Both read ALT and SPD in commands of their own",
                f"line {arguments.line}",
            )
        return {"altitude": arguments.altitude(), "speed": arguments.speed()}
    if not arguments.left:  # it asks, and sets nothing
        return {}
    if what == "ALT":
        return {"altitude": arguments.altitude()}
    if what in ("SPD", "SPEED"):
        return {"speed": arguments.speed()}
    if what in ("DEL", "DELETE", "CLR", "CLEAR") and arguments.left[0] in _REMOVED:
        return dict.fromkeys(_REMOVED[arguments.word()])
    if what not in ("DO", "STACK"):
        raise arguments.wrong(f"{shown(what)} is nothing to set at a waypoint")
    pilot.notes.add("Commands to be given at a waypoint were ignored", f"line {arguments.line}")
    return {}


def _top_of_climb(pilot: InertialPilot, arguments: Arguments, places: Places) -> None:
    if (on := arguments.switch()) is not None:
        pilot.climbs_early = on


def _top_of_descent(pilot: InertialPilot, arguments: Arguments, places: Places) -> None:
    if (on := arguments.switch()) is not None:
        pilot.descends_late = on


def _set_passing(pilot: InertialPilot, arguments: Arguments) -> bool:
    """False, with nothing taken, unless a setting that is obeyed comes next."""
    mode = arguments.left[0].replace("-", "") if arguments.left else ""
    if mode not in ("FLYBY", "FLYOVER", "FLYTURN", "TURNSPD", "TURNSPEED"):
        return False
    arguments.word()
    if mode.startswith("FLY"):
        pilot.route.passing = pilot.route.passing._replace(mode=mode)
    elif arguments.left == ["OFF"]:
        arguments.word()
        pilot.route.passing = Passing("FLYTURN")
    else:
        pilot.route.passing = Passing("FLYTURN", arguments.knots() * KNOT or None)
    return True


def _add_waypoint(pilot: InertialPilot, arguments: Arguments, places: Places) -> None:
    if _set_passing(pilot, arguments):
        return
    if pilot.route.passing == Passing("FLYTURN"):
        pilot.notes.add(TURNS_IGNORED, "FLYTURN without TURNSPD")
    ORDERS["ADDWPT"](pilot, arguments, places)


def _waypoint_mode(pilot: InertialPilot, arguments: Arguments, places: Places) -> None:
    if arguments.left and not _set_passing(pilot, arguments):
        pilot.notes.add(TURNS_IGNORED, arguments.word())
        arguments.left.clear()


def _speed(pilot: InertialPilot, arguments: Arguments, places: Places) -> None:
    if arguments.left and NUMBER.fullmatch(arguments.left[0]) and float(arguments.left[0]) < 0:
        pilot.notes.add("Negative speeds were taken as 0, as in BlueSky", f"line {arguments.line}")
        arguments.left[0] = "0"
    ORDERS["SPD"](pilot, arguments, places)


OPENAP_ORDERS: dict[str, Callable[[InertialPilot, Arguments, Places], None]] = {
    "AT": _at,
    "SWTOC": _top_of_climb,
    "SWTOD": _top_of_descent,
    "ADDWPT": _add_waypoint,
    "ADDWPTMODE": _waypoint_mode,
    "SPD": _speed,
}
