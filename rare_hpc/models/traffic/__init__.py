"""Traffic files: recorded tracks and BlueSky scenarios, read into straight legs on one map."""

from dataclasses import replace
from pathlib import Path

import xxhash

from rare_hpc.errors import InputError
from rare_hpc.models.traffic import text
from rare_hpc.models.traffic.commands import is_scenario
from rare_hpc.models.traffic.flights import Flight, Notes, Traffic
from rare_hpc.models.traffic.scenario import read_scenario
from rare_hpc.models.traffic.times import Start
from rare_hpc.models.traffic.tracks import read_tracks

__all__ = ["Flight", "Traffic", "read_traffic"]

REMEMBERED = 8  # readings: a job builds its model many times, from one file and one start
_readings: dict[tuple[bytes, str], Traffic] = {}


def read_traffic(path: Path, start: Start = None, performance: bool = False) -> Traffic:
    """The flights of a file from `start` on, which is by default the time of its first flight.

    With `performance`, a scenario's aircraft fly as in BlueSky. Tracks are the same either way.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(text.MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read the traffic file {path}: {getattr(error, 'strerror', error)}. "
            "Give the path of a CSV or a scenario, relative to the job file."
        ) from None
    # By content, because a file can change and keep its size and its time.
    key = xxhash.xxh3_128_digest(data), repr((start, performance))
    if key not in _readings:
        try:
            traffic = _parse(data, start, performance)
        except InputError as error:
            joint = ", " if str(error).startswith("line ") else ": "
            raise InputError(f"{path}{joint}{error}") from None
        if len(_readings) >= REMEMBERED:
            del _readings[next(iter(_readings))]
        _readings[key] = traffic
    traffic = _readings[key]
    return replace(traffic, flights=list(traffic.flights), notes=list(traffic.notes))


def _parse(data: bytes, start: Start, performance: bool) -> Traffic:
    lines, assumed = text.lines_of(data)
    if is_scenario(lines):
        traffic = read_scenario(lines, start, Notes(), performance)
    else:
        traffic = read_tracks(lines, start, Notes())
    if assumed and not all(flight.name.isascii() for flight in traffic.flights):
        traffic.notes.append("The file is not in UTF-8, so its names were read as Windows-1252.")
    return traffic
