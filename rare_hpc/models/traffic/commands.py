"""The syntax of BlueSky's scenarios (TUDelft-CNS-ATM/bluesky): lines, words and units.

Values are parted by commas or spaces, and commands by semicolons. The aircraft may come before the
command. Altitudes are in feet or like `FL250`, rates in feet a minute, and headings in degrees
true. A speed is a calibrated airspeed in knots, or a Mach number (`0.78`, `M.78`, `M78`).

Magnetic headings, speeds from 1 to 3.9 (knots or Mach?) and malformed commands are refused.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

from rare_hpc.errors import InputError
from rare_hpc.models.traffic.airspeed import Speed
from rare_hpc.models.traffic.flights import DIGITS, FOOT, HIGHEST, LOWEST, Notes
from rare_hpc.models.traffic.text import shown, wrong
from rare_hpc.models.traffic.vocabulary import CREATING, OPENAP_USAGE, USAGE, canonical

Value = TypeVar("Value")

KNOT = 1852 / 3600
FOOT_A_MINUTE = FOOT / 60
FASTEST = 2000  # kt: above every aircraft's calibrated airspeed
STEEPEST = 100_000  # ft/min: likewise
UNCLEAR = (1, 2 / KNOT)  # kt: BlueSky turns these into m/s and then takes them for Mach numbers
# Old scenarios add hundredths after a third colon, which BlueSky ignores.
STAMPED = re.compile(r"\s*(\d{1,4}:\d{1,4}:\d{1,6}(?:\.\d*)?)(?::\d+)?\s*>(.*)", re.ASCII)
CLOCK = re.compile(r"(\d{1,4}:){0,2}\d{1,8}(\.\d*)?", re.ASCII)
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d{1,2})?", re.ASCII)
PART = r"\d{1,3}(?:\.\d*)?"
ANGLE = re.compile(
    rf"([NSEW+-]?)({PART}|\.\d+)(?:['\"°](?:({PART})(?:['\"](?:({PART})['\"]*)?)?)?)?"
)
PERFORMANCE = (("PERF", "OPENAP"), ("PERF", "OFF"))
SWITCH = dict.fromkeys(("ON", "TRUE", "YES", "Y", "1"), True)
SWITCH |= dict.fromkeys(("OFF", "FALSE", "NO", "N", "0"), False)


@dataclass(frozen=True)
class Command:
    time: float
    line: int
    words: tuple[str, ...]  # in capitals; an omitted argument is empty


def is_scenario(lines: list[str]) -> bool:
    return any(STAMPED.match(text) for text in lines)


def clock(text: str) -> float | None:
    """Seconds, from [[hours:]minutes:]seconds."""
    if not CLOCK.fullmatch(text):
        return None
    parts = reversed(text.split(":"))
    return round(sum(float(part) * 60**place for place, part in enumerate(parts)), DIGITS)


def read_commands(lines: list[str], notes: Notes, performance: bool = False) -> list[Command]:
    """`performance` stands for a last line PERF OPENAP."""
    commands, untimed = [], []
    for line, text in _joined(lines):
        if found := STAMPED.match(text):
            time = clock(found[1]) or 0.0
            commands += [Command(time, line, words) for words in _split(found[2]) if words]
        elif ">" in text or any(canonical(word) in USAGE for word in _words(text)[:2]):
            untimed.append((line, text))
        else:
            notes.add("Lines that are neither commands nor comments were ignored", f"line {line}")
    commands += [Command(math.inf, len(lines), PERFORMANCE[0])] * performance
    as_bluesky = performance_of(commands) == "OPENAP"
    for line, text in untimed:
        # A missing aircraft lowers the risk, so no line that may create one is skipped.
        if not as_bluesky or {"CRE", *CREATING} & set(
            map(canonical, re.findall(r"\w+", text.upper()))
        ):
            raise wrong(
                line,
                f"{shown(text)} does not begin with a time. Begin it like 00:01:30.00>, "
                "or with # to make it a comment.",
            )
        notes.add(
            "Commands that do not begin with a time were skipped, as in BlueSky", f"line {line}"
        )
    return commands


def performance_of(commands: list[Command]) -> str | None:
    """What the last PERF chooses for all aircraft, wherever it stands."""
    return next((c.words[1] for c in reversed(commands) if c.words in PERFORMANCE), None)


def _joined(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Without the comment lines, and with those that end in a backslash continued."""
    parts: list[str] = []
    first = 0
    for line, text in enumerate(lines, 1):
        text = text.strip()
        if not text or text.startswith("#"):
            continue
        if parts and STAMPED.match(text):
            raise wrong(first, "a backslash joins the next command to this one. Remove it.")
        first = first if parts else line
        parts.append(text.removesuffix("\\"))
        if not text.endswith("\\"):
            yield first, " ".join(parts)
            parts = []
    if parts:
        yield first, " ".join(parts)


def _split(text: str) -> Iterator[tuple[str, ...]]:
    for part in text.split(";"):
        # A lone # after a command is the aircraft created last; any other begins a comment.
        last = re.match(r"\s*\w+[\s,]+#(?=[\s,]|$)", part)
        begin = last.end() if last and canonical(_words(part)[0]) in USAGE else 0
        code, comment, _ = part[begin:].partition("#")
        yield _words(part[:begin] + code)
        if comment:
            return


def _words(text: str) -> tuple[str, ...]:
    words = re.split(r" ?, ?| ", " ".join(text.upper().replace("\u2212", "-").split()).strip(", "))
    words = [word[1:].removesuffix(word[0]) if word[:1] in ("'", '"') else word for word in words]
    return tuple(words) if any(words) else ()


class Arguments:
    """A command's arguments, taken in turn and in SI units. An omitted one is None."""

    def __init__(self, name: str, words: tuple[str, ...], line: int) -> None:
        self.name, self.line = name, line
        self.left = list(words)

    def wrong(self, cause: str) -> InputError:
        return wrong(self.line, f"{cause}. Write {self.name} {(USAGE | OPENAP_USAGE)[self.name]}.")

    def word(self) -> str:
        return self.left.pop(0) if self.left else ""

    def needed(self, value: Value | None) -> Value:
        if value is None:
            raise self.wrong("a value is missing")
        return value

    def finish(self) -> None:
        if any(self.left):
            raise self.wrong(f"{shown(' '.join(self.left))} is too much; decimals take a point")

    def coordinates(self) -> tuple[float, float] | None:
        """None, with nothing taken, if a name comes next."""
        if not self.left or not self.left[0]:
            raise self.wrong("the position is missing")
        if not re.fullmatch(r"[NS]?[-+]?[\d.][^A-Z]*(E[-+]?\d+)?", self.left[0]):
            return None
        latitude = self._angle("latitude", "NS", 90)
        return latitude, (self._angle("longitude", "EW", 360) + 180) % 360 - 180

    def _angle(self, what: str, sides: str, limit: float) -> float:
        text = self.word()
        found = ANGLE.fullmatch(text.replace("\u2019", "'").replace("\u201d", '"'))
        if found and found[1] in ("", "+", "-", *sides):
            degrees, minutes, seconds = (float(part or 0) for part in found.groups()[1:])
            sign = -1 if found[1] in ("-", sides[1]) else 1
            angle = degrees + minutes / 60 + seconds / 3600
            if max(minutes, seconds) <= 60 and angle <= limit:
                return sign * angle
        return self._number(text, f"{what} in degrees", -limit, limit)

    def _number(self, text: str, what: str, low: float, high: float) -> float:
        if not NUMBER.fullmatch(text) or not low <= float(text) <= high:
            raise self.wrong(f"{shown(text)} is no {what} (from {low:g} to {high:g})")
        return float(text)

    def altitude(self) -> float | None:
        if not (text := self.word()):
            return None
        if re.fullmatch(r"FL\d{1,3}", text, re.ASCII):
            return 100 * int(text[2:]) * FOOT
        return FOOT * self._number(text, "altitude in feet", LOWEST / FOOT, HIGHEST / FOOT)

    def heading(self) -> float | None:
        if not (text := self.word()):
            return None
        if text.endswith("M") and NUMBER.fullmatch(text[:-1]):
            raise self.wrong(f"{shown(text)} is a magnetic heading, and only true ones are read")
        return self._number(text.removesuffix("T"), "heading in degrees", -360, 720) % 360

    def speed(self) -> Speed | None:
        if not (text := self.word()):
            return None
        if found := re.fullmatch(r"M(?:0?\.)?(\d+)", text, re.ASCII):  # M.8, M0.8 and M80
            return Speed(float("." + found[1]), is_mach=True)
        value = self._number(text, "subsonic Mach number or speed in knots", 0, FASTEST)
        if UNCLEAR[0] <= value < UNCLEAR[1]:
            raise self.wrong(f"{shown(text)} may be knots or a Mach number, which must be below 1")
        return Speed(value, is_mach=True) if 0.1 < value < 1 else Speed(value * KNOT)

    def knots(self) -> float:
        return self._number(self.needed(self.word() or None), "speed in knots", 0, FASTEST)

    def climb_rate(self) -> float | None:
        if not (text := self.word()):
            return None
        if text == "000":
            raise self.wrong("a comma ends a value, so thousands take none")
        return FOOT_A_MINUTE * self._number(text, "rate in feet a minute", -STEEPEST, STEEPEST)

    def switch(self) -> bool | None:
        if (text := self.word()) and text not in SWITCH:
            raise self.wrong(f"{shown(text)} is neither ON nor OFF")
        return SWITCH.get(text)

    def duration(self) -> float:
        if (seconds := clock(text := self.word())) is None:
            raise self.wrong(f"{shown(text)} is not a time")
        return seconds
