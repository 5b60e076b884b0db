"""From the rows of a CSV to positions in seconds, degrees and metres."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from sys import intern

import numpy as np

from rare_hpc.models.traffic.columns import Header, find_header, plain
from rare_hpc.models.traffic.flights import FOOT, HIGHEST, LOWEST, Notes, rounded
from rare_hpc.models.traffic.text import shown, wrong
from rare_hpc.models.traffic.times import Clock, number, read_times
from rare_hpc.particles import Array

STALE = 15.0  # s; OpenSky repeats a lost aircraft's position for minutes, and a fresh one is newer
DEGREE_DIGITS = 8  # a millimetre on the ground
MISSING = {"", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-"}
YES = {"true", "t", "1", "1.0", "1,0", "yes", "y", "wahr", "vrai", "waar", "verdadero", "vero"}
NO = {"false", "f", "0", "0.0", "0,0", "no", "n", "falsch", "faux", "onwaar", "falso"}
DECIMAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,'\u2019\s])\d{3}((?!\1)[.,]\d*)?")


@dataclass(frozen=True)
class Table:
    """The rows that hold a position in the air, in the file's order."""

    header: Header
    clock: Clock
    points: Array  # time, latitude, longitude, altitude
    lines: list[int]
    senders: list[str]  # the transponder, or what stands in for it
    callsigns: list[str]


def read_table(lines: list[str], notes: Notes) -> Table:
    header = find_header(lines)
    spellings: dict[str, int] = {}
    kept, times, places, heights, senders, callsigns = [], [], [], [], [], []
    marks = set()
    for line, row in _rows(lines, header):
        if reason := _unusable(row, line):
            notes.add(reason, f"line {line}")
            continue
        kept.append(line)
        times.append(intern(row["time"]))
        spellings.setdefault(times[-1], line)
        places.append(
            (_degrees(row, "latitude", -90, 90, line), _degrees(row, "longitude", -180, 360, line))
        )
        marks.add("," if "," in row["latitude"] + row["longitude"] else ".")
        heights.append(intern(row["altitude"]))
        senders.append(intern(row.get("icao24", "").lower() or row.get("flight_id", "")))
        callsigns.append(intern(row.get("callsign", "")))
    if not kept:
        cause = " ".join(["no row below the header holds a flight's position.", *notes.sentences()])
        raise wrong(header.line, f"{cause} Export the tracks again.")
    seconds, clock = read_times(spellings)
    second_of = dict(zip(spellings, seconds.tolist()))
    mark = "," if "," in marks else "."
    altitudes = [_altitude(text, mark, header.unit, line) for text, line in zip(heights, kept)]
    degrees = np.array(places)
    degrees[degrees[:, 1] >= 180, 1] -= 360
    points = np.column_stack(
        [
            [second_of[text] for text in times],
            rounded(degrees, DEGREE_DIGITS),
            rounded(np.array(altitudes)),
        ]
    )
    return Table(header, clock, points, kept, _completed(senders, callsigns), callsigns)


def _completed(senders: list[str], callsigns: list[str]) -> list[str]:
    """A row with only a callsign joins that callsign's other rows, or it would fly beside them."""
    known: dict[str, set[str]] = {}
    for sender, callsign in set(zip(senders, callsigns)):
        if sender:
            known.setdefault(callsign.upper(), set()).add(sender)
    only = {callsign: found.pop() for callsign, found in known.items() if len(found) == 1}
    return [s or only.get(c.upper(), c.upper()) for s, c in zip(senders, callsigns)]


def _rows(lines: list[str], header: Header) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells by meaning, of which the missing ones are empty."""
    body = ("\n" if text.startswith("#") else text + "\n" for text in lines[header.line :])
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    width = max(index for index, name in enumerate(header.names, 1) if name)
    first = header.columns["time"]
    line = header.line + 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                _check_shape(cells, width, header, line)
                row = {key: _cell(cells[index]) for key, index in header.columns.items()}
                repeated = row["time"][:1] in "tT" and plain(row["time"]) == header.names[first]
                if not repeated or [plain(c) for c in cells[:width]] != header.names[:width]:
                    yield line, row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise wrong(line, f"this row is not CSV ({error}). Look for an unclosed quote.") from None


def _check_shape(cells: list[str], width: int, header: Header, line: int) -> None:
    # A remark may span lines, but a quote that is left open swallows whole rows.
    if any("\n" in cell and cell.count(header.delimiter) >= width - 1 for cell in cells):
        raise wrong(line, "a quote opens here and runs into the next rows. Close or remove it.")
    if len(cells) < width or "".join(cells[len(header.names) :]).strip():
        raise wrong(
            line,
            f"this row has {len(cells)} cells, and the header has {width}. Complete or remove "
            "it; with decimal commas, separate the cells by semicolons.",
        )


def _cell(text: str) -> str:
    text = text.strip()
    return "" if text.lower() in MISSING else text


def _unusable(row: dict[str, str], line: int) -> str | None:
    ground = row.get("onground", "").lower()
    if ground in YES:
        return "Rows of aircraft on the ground were dropped"
    if ground and ground not in NO:
        raise wrong(line, f"onground is {shown(ground)}. Write true or false.")
    if not (row["time"] and row["latitude"] and row["longitude"] and row["altitude"]):
        if row["altitude"] and not any(letter.isdigit() for letter in row["altitude"]):
            raise wrong(
                line,
                f"the altitude {shown(row['altitude'])} is not a number. Remove the row; if it "
                "gives units, name the column altitude_ft or altitude_m.",
            )
        return "Rows that lack a time, a position or an altitude were dropped"
    if not (row.get("icao24") or row.get("callsign") or row.get("flight_id")):
        return "Rows that name no aircraft were dropped"
    if row.get("lastposupdate"):
        now, then = number(row["time"]), number(row["lastposupdate"])
        if now is not None and then is not None and now - then > STALE:
            return f"Rows whose position is more than {STALE:g} s old were dropped"
    return None


def _decimal(text: str, name: str, line: int) -> float:
    text = text.replace("\u2212", "-")
    if not DECIMAL.fullmatch(text):
        raise wrong(
            line, f"the {name} {shown(text)} is not a number. Write a decimal number with no unit."
        )
    return float(text.replace(",", "."))


def _degrees(row: dict[str, str], name: str, low: int, high: int, line: int) -> float:
    value = _decimal(row[name], name, line)
    if not low <= value <= high:
        raise wrong(
            line, f"the {name} {shown(row[name])} is not from {low} to {high}. Give it in degrees."
        )
    return value


def _altitude(text: str, mark: str, unit: float, line: int) -> float:
    """The positions' decimal `mark` tells whether 36,000 is thirty-six or thousands."""
    grouped = GROUPED.fullmatch(text)
    digits = (
        text.replace(grouped[1], "") if grouped and (grouped[1] != mark or grouped[2]) else text
    )
    value = _decimal(digits, "altitude", line) * unit
    if not LOWEST <= value <= HIGHEST:
        raise wrong(
            line,
            f"no aircraft flies at {shown(text)} {'feet' if unit == FOOT else 'metres'}. Correct "
            "or remove the row, or state the unit by naming the column altitude_ft or altitude_m.",
        )
    return value
