"""Plays a scenario's commands in order of time.

That holds wherever they stand in the file. `DELAY` and `SCHEDULE` give a command later, `DEFWPT`
names a position, and `DEL` deletes an aircraft, which otherwise flies for ever. `*` is every
aircraft. A `CRE` that lacks values, and a `RESET` after a `CRE`, are refused.

`DEL ALL` deletes every aircraft, `#` is the aircraft created last, and the heading `0.` is north.
BlueSky skips such commands, so each gives a warning.
"""

import heapq
import itertools
import re

from rare_hpc.models.traffic.commands import PERFORMANCE, Arguments, Command, performance_of
from rare_hpc.models.traffic.envelope import envelope_of
from rare_hpc.models.traffic.finer_orders import OPENAP_ORDERS
from rare_hpc.models.traffic.flights import DIGITS, MAX_FLIGHTS, Notes
from rare_hpc.models.traffic.inertia import InertialPilot
from rare_hpc.models.traffic.orders import ORDERS, REFUSED, create, known_place
from rare_hpc.models.traffic.pilot import STEP, Pilot
from rare_hpc.models.traffic.route import Place
from rare_hpc.models.traffic.text import SHOWN, wrong
from rare_hpc.models.traffic.vocabulary import (
    CREATING,
    OPENAP_USAGE,
    SHAPES,
    USAGE,
    canonical,
    is_display,
)
from rare_hpc.models.traffic.wind import Wind

MAX_HOURS = 20_000  # of flight in all, which take a minute or two to follow
LATEST = 48 * 3600.0  # s on the clock: a day of traffic that begins at any time of day
IGNORED = "These commands were ignored"
UNMADE = "These commands were ignored, so any aircraft that they would create are missing"


class Playback:
    def __init__(self, commands: list[Command], notes: Notes) -> None:
        self.notes = notes
        self.pilots: list[Pilot] = []  # all that were created
        self.flying: dict[str, Pilot] = {}
        self._places: dict[str, Place] = {}
        self._shapes = {"WIND"}  # what else DEL may name
        self._names = {
            c.words[1] for c in commands if c.words[1:] and canonical(c.words[0]) == "CRE"
        }
        self._performance = performance_of(commands)
        as_bluesky = self._performance == "OPENAP"
        self._obeyed = {*USAGE, *OPENAP_USAGE} if as_bluesky else set(USAGE)
        self._orders = {*ORDERS, *OPENAP_ORDERS} & self._obeyed
        self._wind = Wind()
        self._hours = 0.0
        self._order = itertools.count()
        self._queue = sorted((command.time, next(self._order), command) for command in commands)
        self._note_disorder(commands)
        while self._queue:
            self._obey(heapq.heappop(self._queue)[2])

    def spend(self, seconds: float, line: int) -> None:
        """Count flying against the limit, before it is flown."""
        self._hours += max(seconds, 0.0) / 3600
        if self._hours > MAX_HOURS:
            raise wrong(
                line,
                f"by here the scenario holds more than the limit of {MAX_HOURS:,} flight hours. "
                "Shorten it, or delete aircraft with DEL when they leave.",
            )

    def _note_disorder(self, commands: list[Command]) -> None:
        latest = 0.0
        for command in commands:
            if command.time < latest and not is_display(command.words[0]):
                self.notes.add(
                    "Commands that stand below later ones are obeyed at their own time, although "
                    "BlueSky may hold them back",
                    f"line {command.line}",
                )
            latest = max(latest, command.time)

    def _obey(self, command: Command) -> None:
        first, words = command.words[0], command.words[1:]
        name = canonical(first)
        known = name in self._obeyed or name in CREATING or is_display(name)
        is_order = bool(words[1:]) and canonical(words[0]) in self._orders
        if not known and (first in self._names or is_order):
            name, words = canonical(words[0]) if words else "POS", (first, *words[1:])
        arguments = Arguments(name, words, command.line)
        if name in self._obeyed and command.time > LATEST:
            raise wrong(
                command.line, f"a scenario's clock ends at {LATEST / 3600:g} hours. Shorten it."
            )
        if name in self._orders:
            self._order_aircraft(arguments, command.time)
        elif name == "CRE":
            self._create(arguments, command.time)
        elif name == "DEL":
            self._delete(arguments, command.time)
        elif name == "WIND" and name in self._obeyed:
            self._blow(arguments, command.time)
        elif name == "DEFWPT":
            self._define(arguments)
        elif name in ("DELAY", "SCHEDULE"):
            self._postpone(arguments, command.time)
        elif name == "RESET":
            if self.pilots:
                raise wrong(command.line, "RESET begins another scenario. Keep one to a file.")
        elif name in SHAPES:
            self._shapes.update(words[:1])
        elif not is_display(name) and command.words not in PERFORMANCE:
            self.notes.add(UNMADE if name in CREATING else IGNORED, name[:SHOWN], in_full=True)

    def _addressed(self, name: str, arguments: Arguments, time: float) -> list[Pilot]:
        """The aircraft that a name stands for, flown up to now."""
        if not name:
            raise arguments.wrong("the aircraft is missing")
        if name in self.flying:
            pilots = [self.flying[name]]
        elif name == "*" or (name == "ALL" and arguments.name == "DEL"):
            pilots = list(self.flying.values())
            if name == "ALL":
                self.notes.add(
                    "DEL ALL deleted every aircraft, although BlueSky keeps them. Both obey DEL *",
                    f"line {arguments.line}",
                )
        elif name == "#" and self.flying:
            pilots = [next(reversed(self.flying.values()))]
            self.notes.add(
                "Commands to # went to the aircraft created last, although BlueSky ends a file's "
                "line at any # and skips them. Name the aircraft",
                f"line {arguments.line}",
            )
        else:
            pilots = []
            self.notes.add(
                "Commands to aircraft that do not exist at the time were ignored",
                f"{arguments.name} {name} (line {arguments.line})",
            )
        self._fly(pilots, time, arguments.line)
        return pilots

    def _fly(self, pilots: list[Pilot], time: float, line: int) -> None:
        for pilot in pilots:
            self.spend(max(time - pilot.time, STEP), line)
            pilot.fly_to(time)

    def _blow(self, arguments: Arguments, time: float) -> None:
        """Change the wind, once all aircraft have flown in the old one."""
        self._fly([x for x in self.flying.values() if x.time < time], time, arguments.line)
        if arguments.name == "DEL":
            self._wind.clear()
            return
        if any(word.startswith("FL") for word in arguments.left[2:]):
            self.notes.add(
                "WIND's flight levels were read as written, although BlueSky puts them 3.28 times "
                "lower. Both read feet",
                f"line {arguments.line}",
            )
        self._wind.add(known_place(arguments, self._places), arguments)

    def _order_aircraft(self, arguments: Arguments, time: float) -> None:
        for pilot in self._addressed(arguments.word(), arguments, time):
            own = Arguments(arguments.name, tuple(arguments.left), arguments.line)
            if isinstance(pilot, InertialPilot) and own.name in OPENAP_ORDERS:
                OPENAP_ORDERS[own.name](pilot, own, self._places)
            else:
                ORDERS[own.name](pilot, own, self._places)
            own.finish()

    def _create(self, arguments: Arguments, time: float) -> None:
        name, kind = arguments.word(), arguments.word()
        if not name:
            raise arguments.wrong("the aircraft's name is missing")
        entry = name, arguments.line, time, known_place(arguments, self._places)
        if self._performance == "OPENAP":
            pilot: Pilot = InertialPilot(*entry, kind, self._wind, self.notes)
        else:
            pilot = Pilot(*entry, None if self._performance else envelope_of(kind), self.notes)
        # With any left out, a forgotten type would shift the rest into other meanings.
        if len(arguments.left) < 3:
            raise arguments.wrong("a value is missing")
        if re.fullmatch(r"0+\.", arguments.left[0]):
            self.notes.add(
                "Aircraft with the heading '0.' are flown, although BlueSky cannot read it and "
                "does not create them. Write 0",
                f"{name} (line {arguments.line})",
            )
        create(pilot, arguments)
        arguments.finish()
        if name in self.flying:
            self.notes.add(REFUSED, f"CRE {name} a second time (line {arguments.line})")
            return
        if len(self.pilots) >= MAX_FLIGHTS:
            raise wrong(arguments.line, f"the limit is {MAX_FLIGHTS:,} aircraft. Create fewer.")
        self.pilots.append(pilot)
        self.flying[name] = pilot
        self._names.add(name)

    def _delete(self, arguments: Arguments, time: float) -> None:
        for name in arguments.left or [""]:
            if name in self.flying or name not in self._shapes:
                for pilot in self._addressed(name, arguments, time):
                    del self.flying[pilot.name]
            elif name == "WIND" and name in self._obeyed:
                self._blow(arguments, time)

    def _define(self, arguments: Arguments) -> None:
        name, place = arguments.word(), known_place(arguments, self._places)
        kind = arguments.word()
        if kind[:1].isdigit():
            arguments.left.insert(0, kind)
        arguments.finish()
        if kind in ("DEL", "DELETE"):
            self._places.pop(name, None)
        elif self._places.setdefault(name, place) != place:
            raise wrong(arguments.line, f"{name} is already defined elsewhere. Rename one of them.")

    def _postpone(self, arguments: Arguments, now: float) -> None:
        time = arguments.duration()
        time = round(now + time, DIGITS) if arguments.name == "DELAY" else max(now, time)
        if not arguments.left:
            raise arguments.wrong("the command is missing")
        command = Command(time, arguments.line, tuple(arguments.left))
        heapq.heappush(self._queue, (time, next(self._order), command))
