"""Recorded tracks, against geodesics and closed forms, and as people save them."""

import gzip
import itertools
import math
import random
import re
import subprocess
import sys
from datetime import UTC, datetime, time, timedelta

import numpy as np
import pytest
from pyproj import Geod

from rare_hpc.errors import InputError
from rare_hpc.models.traffic import flights, read_traffic, text
from tests.helpers import ROOT

EARTH = Geod(ellps="WGS84")
NINE = datetime(2018, 8, 1, 9, tzinfo=UTC)
HEADER = "timestamp,icao24,callsign,latitude,longitude,altitude"


def fly(icao, name, place, track, feet, begin=0, end=300, climb=0, every=30):
    """Rows along a geodesic at 230 m/s."""
    rows = []
    for t in range(begin, end + 1, every):
        lon, lat, _ = EARTH.fwd(place[1], place[0], track, 230 * (t - begin))
        rows.append((t, icao, name, round(lat, 6), round(lon, 6), feet + climb * (t - begin)))
    return rows


A = fly("4b1a01", "SWR1", (47.0, 7.5), 90, 35000)
B = fly("4b1a02", "DLH2", (47.3, 8.0), 180, 37000, begin=60, end=240)
C = fly("4b1a03", "AFR3", (46.6, 8.4), 315, 31000, begin=30, climb=10)
ROWS = sorted(A + B + C)


def table(rows=ROWS, header=HEADER, stamp=str, unit=1.0):
    lines = [
        f"{stamp(NINE + timedelta(seconds=t))},{icao},{name},{lat},{lon},{feet * unit:.3f}"
        for t, icao, name, lat, lon, feet in rows
    ]
    return "\n".join([header, *lines]) + "\n"


def spelled(pattern, hours=0):
    return table(stamp=lambda t: (t + timedelta(hours=hours)).strftime(pattern))


CLEAN = table()
OPENSKY = table(
    header="time,icao24,callsign,lat,lon,baroaltitude",
    stamp=lambda t: int(t.timestamp()),
    unit=0.3048,
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, start=None):
        path = tmp_path / "tracks.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_traffic(path, start)

    return read


def at(flight, t):
    return flight.legs[0, 1:4] + np.multiply.outer(t - flight.legs[0, 0], flight.legs[0, 4:])


def test_a_flight_goes_direct_from_entry_to_exit(read):
    traffic = read(CLEAN)
    assert traffic.notes == []
    facts = [(f.name, f.legs[0, 0], f.end, f.under_way, f.cut_short) for f in traffic.flights]
    assert facts == [
        ("SWR1", 0, 300, True, True),
        ("AFR3", 30, 300, False, True),
        ("DLH2", 60, 240, False, False),
    ]
    swiss, french, german = (flight.legs for flight in traffic.flights)
    assert swiss[0, 3:] == pytest.approx([10668, 230, 0, 0], abs=1.6)  # meridians converge
    assert german[0, 3:] == pytest.approx([11277.6, 0, -230, 0], abs=0.2)
    assert french[0, [3, 6]] == pytest.approx([9448.8, 3.048])


@pytest.mark.parametrize("place", [(47, 8), (-33, -70), (10, 179.9), (89.9, 0), (-90, 0)])
def test_distances_are_the_ellipsoids_anywhere(read, place):
    one, two = fly("a", "A", place, 80, 35000), fly("b", "B", place, 200, 35000)
    first, second = read(table(one + two)).flights
    apart = EARTH.inv(one[-1][4], one[-1][3], two[-1][4], two[-1][3])[2]
    assert math.dist(at(first, 300), at(second, 300)) == pytest.approx(apart, rel=3e-5)
    (u, v), (x, y) = first.legs[0, 4:6], second.legs[0, 4:6]
    assert math.degrees(math.atan2(v * x - u * y, u * x + v * y)) == pytest.approx(120, abs=0.01)


def test_wide_traffic_is_noted_and_global_traffic_refused(read):
    south = fly("a", "A", (30, 0), 90, 35000)
    (note,) = read(table(south + fly("b", "B", (60, 0), 90, 35000))).notes
    error = float(re.findall(r"by up to (.*)%", note)[0]) / 100
    assert error == pytest.approx(math.tan(math.radians(15 / 2)) ** 2, abs=1e-3)  # on a sphere
    with pytest.raises(InputError, match=r"line \d+: .*one region"):
        read(table([*ROWS, *fly("b", "B", (-40, 170), 90, 35000)]))


SAME = {
    "opensky": OPENSKY,
    "gzip": gzip.compress(OPENSKY.encode()),
    "decimal commas": GERMAN,
    "thousands": re.sub(r";(\d\d)(\d{3}),000", r";\1.\2", GERMAN),
    "quoted thousands": re.sub(r",(\d\d)(\d{3})\.000", r',"\1,\2"', CLEAN),
    "tabs in utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "mark and mac lines": CLEAN.replace("\n", "\r").encode("utf-8-sig"),
    "title": "Flüge über Zürich\nsep=;\n\n".encode("cp1252") + GERMAN.encode() + b";;;;;\n",
    "capitals": CLEAN.upper(),
    "padding": CLEAN.replace(",", " , "),
    "index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "shuffled": table(random.Random(1).sample(ROWS, len(ROWS))),
    "joined to itself": CLEAN + "# again\n" + CLEAN,
    "stated metres": table(header=HEADER + " (m)", unit=0.3048),
    "some callsigns missing": CLEAN.replace("SWR1", "", 3),
    "some transponders missing": CLEAN.replace("4b1a01", "", 3),
    "one transponder": re.sub("4b1a0.", "4b1a01", CLEAN),
    "iso": spelled("%Y-%m-%dT%H:%M:%S.000Z"),
    "compact": spelled("%Y%m%dT%H%M%SZ"),
    "offset": spelled("%Y-%m-%d %H:%M:%S+0200", hours=2),
    "dots": spelled("%d.%m.%Y %H:%M:%S"),
    "american afternoon": spelled("%m/%d/%Y %I:%M:%S %p", hours=2.95),
    "month's name": spelled("%d-%b-%y %H:%M:%S"),
    "across midnight": spelled("%d/%m/%Y %H:%M:%S", hours=11 * 24 + 14.95),
    "milliseconds": table(stamp=lambda t: int(t.timestamp()) * 1000),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_data_saved_another_way(read, content):
    clean, other = read(CLEAN), read(content)
    assert (other.digest, other.notes) == (clean.digest, [])
    assert [f.legs.tolist() for f in other.flights] == [f.legs.tolist() for f in clean.flights]


@pytest.mark.parametrize("column", [0, 3, 4, 5])
def test_any_changed_position_changes_the_digest(read, column):
    row = list(A[4])
    row[column] += 1e-5 if column in (3, 4) else 1
    assert read(table([*A[:4], row, *A[5:], *B, *C])).digest != read(CLEAN).digest


@pytest.mark.parametrize(
    ("extra", "note"),
    [
        ([(90, "x", "LONE", 47, 8, 35000)], "single position were dropped: LONE (line 30)"),
        ([(45, "4b1a01", "SWR1", "NaN", "", 35000)], "lack a time"),
        ([(45, "", "", 47, 8, 35000)], "name no aircraft"),
        ([(45, "4b1a01", "SWR1", 0, 0, 35000)], "contradict the rest of their flight"),
        ([(250, *B[-1][1:3], B[-1][3] - 0.02, 8.0, 9000)], "contradict the rest of their flight"),
        ([(-10, *A[0][1:4], 9.5, 35000)], "contradict the rest of their flight"),
        ([(t, *B[-1][1:]) for t in (270, 300)], "last position is repeated"),
        ([(t, "x", "PARKED", 47 + t / 1e7, 8, 900) for t in (0, 60)], "do not move"),
    ],
)
def test_what_is_dropped_is_noted_and_changes_nothing(read, extra, note):
    traffic = read(table(ROWS + extra))
    assert traffic.digest == read(CLEAN).digest
    assert len(traffic.notes) == 1 and note in traffic.notes[0]


def test_opensky_rows_on_the_ground_or_stale(read):
    header, *rows = OPENSKY.splitlines()
    lines = [header + ",onground,lastposupdate"]
    lines += [f"{row},False,{int(row[:10]) - 0.5}" for row in rows]
    lines += ["1533114000,4b1a02,DLH2,47.42,8.0,11277.6,False,1533113900"]
    lines += [f"153311400{t},x,TAXI,47.000{t},8,430,True," for t in (0, 5)]
    traffic = read("\n".join(lines))
    assert traffic.digest == read(CLEAN).digest
    assert ["on the ground" in traffic.notes[0], "15 s old" in traffic.notes[1]] == [True, True]


def test_a_gap_is_bridged_on_course_and_splits_otherwise(read):
    long = fly("a", "A", (47, 5), 90, 35000, end=1500)
    bridged = read(table(long[:5] + long[-5:]))
    assert bridged.flights[0].legs.tolist() == read(table(long)).flights[0].legs.tolist()
    split = read(table(long[:5] + fly("a", "A", (47, 5), 90, 35000, begin=900, end=1200)))
    assert [(f.name, f.end) for f in split.flights] == [("A", 120), ("A (2)", 1200)]
    assert split.notes == ["Tracks with a long gap or a jump were split into flights: A."]


def test_an_aircraft_does_not_become_its_own_intruder(read):
    renamed = read(table(A[:8] + [(r[0], r[1], "NEW", *r[3:]) for r in A[8:]]))
    assert [(f.name, f.end) for f in renamed.flights] == [("SWR1", 300)]
    assert "change their callsign" in renamed.notes[0]
    twins = read(table(A + [(r[0], "other", *r[2:]) for r in A]))
    assert "two transponders use at once" in twins.notes[0]


def test_a_path_far_from_direct_is_noted(read):
    back = fly("4b1a01", "SWR1", A[-1][3:5], 240, 35000, begin=300, end=500)
    assert "far from direct" in read(table(A + back)).notes[0]


@pytest.mark.parametrize(
    "start",
    [
        120,
        "120.0",
        NINE.timestamp() + 120,
        "09:02",
        time(9, 2),
        NINE + timedelta(minutes=2),
        datetime(2018, 8, 1, 9, 2),
        "2018-08-01T11:02:00+02:00",
        "01/08/2018 09:02:00",
        "Aug 1, 2018 9:02 AM",
    ],
)
def test_start_cuts_the_flights(read, start):
    later, cut = read(table([row for row in ROWS if row[0] >= 120])), read(CLEAN, start)
    assert [f.legs.tolist() for f in cut.flights] == [f.legs.tolist() for f in later.flights]
    assert [f.under_way for f in cut.flights] == [True] * 3


def test_start_between_rows_and_in_the_files_zone(read):
    traffic = read(spelled("%Y-%m-%d %H:%M:%S+02:00", hours=2), "11:04:15")
    assert [(f.name, f.end) for f in traffic.flights] == [("AFR3", 45), ("SWR1", 45)]
    assert traffic.flights[0].legs[0, 3] == pytest.approx((31000 + 10 * 225) * 0.3048)


@pytest.mark.parametrize(
    "start", [299.9999, -100, "10:00", "2018-08-02 09:01", "noon", math.nan, True]
)
def test_a_wrong_start(read, start):
    with pytest.raises(InputError, match=r"`start` is .* Give a date and time"):
        read(CLEAN, start)


WRONG = {
    "line 1: the header has no longitude": CLEAN.replace("longitude", "x"),
    "line 1: the header has no barometric": CLEAN.replace("altitude", "geoaltitude"),
    "line 1: the header does not tell the unit": OPENSKY.replace("baroaltitude", "altitude"),
    "line 1: two columns are named latitude": CLEAN.replace("callsign", "Latitude"),
    "line 1: .* only if they are in metres": table(A + B, unit=0.3048),
    "line 1: .* may be flight levels": table(unit=0.01),
    "line 1: no row below": HEADER,
    "line 1: 'hello' is neither": "hello",
    "line 2: no aircraft flies at '35000.000' metres": table(header=OPENSKY.split()[0]),
    "line 2: the altitude 'm' .* gives units": CLEAN.replace("\n", "\n,,,deg,deg,m\n", 1),
    "line 2: the latitude '97.0' is not from -90": CLEAN.replace("47.0,", "97.0,", 1),
    "line 2: the longitude '7.5E' is not a number": CLEAN.replace("7.5,", "7.5E,", 1),
    "line 2: this row has 9 cells": CLEAN.replace(".", ","),
    "line 2: a quote opens": CLEAN.replace("SWR1", '"SWR1', 1),
    "line 2: '09:00:00' is not a date with a time": spelled("%H:%M:%S"),
    "line 2: '2018-02-30 .* is not a date": CLEAN.replace("08-01", "02-30", 1),
    "line 2: this time has no zone": CLEAN.replace("+00:00", "", 1).replace("+00", "+02"),
    "line 29: this row has 4 cells": CLEAN[:-22],
    r"line \d+: .* day or the month first": spelled("%d/%m/%Y %H:%M:%S", hours=14.95),
    r"line \d+: .* have their seconds": spelled("%Y-%m-%d %H:%M"),
    r"line \d+: .* two places at once": table(A + [(r[0], *A[0][1:3], *r[3:]) for r in C]),
    "no flight is left": table(A[:1]),
    "it is empty": "\n",
    "it is not text": b"PK\x03\x04\x14\x00\x00\x00",
    "its gzip packing is damaged": gzip.compress(CLEAN.encode())[:-30],
}


@pytest.mark.parametrize("message", WRONG)
def test_what_is_unclear_is_refused(read, message):
    with pytest.raises(InputError, match=r"tracks\.csv[,:] " + message):
        read(WRONG[message])


def test_limits_and_a_missing_file(read, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="Cannot read the traffic file"):
        read_traffic(tmp_path / "absent.csv")
    monkeypatch.setattr(flights, "MAX_FLIGHTS", 2)
    with pytest.raises(InputError, match="3 flights, and the limit is 2"):
        read("Three flights\n" + CLEAN)
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="more than the limit"):
        read(gzip.compress(CLEAN.encode()))


def test_a_file_is_parsed_once_until_it_changes(read):
    legs = read(CLEAN).flights[0].legs
    assert read(CLEAN).flights[0].legs is legs and not legs.flags.writeable
    assert read(CLEAN.replace("35000", "36000")).flights[0].legs[0, 3] == pytest.approx(10972.8)


def test_pyproj_waits_for_a_file():
    code = "import sys, rare_hpc.models.traffic; print('pyproj' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"False"


def test_the_example_has_four_crossings_on_a_level():
    traffic = read_traffic(ROOT / "jobs" / "tracks.csv")
    misses = []
    for one, two in itertools.combinations(traffic.flights, 2):
        t = np.arange(max(one.legs[0, 0], two.legs[0, 0]), min(one.end, two.end), 0.1)
        apart = at(one, t) - at(two, t)
        if not apart[:, 2].any():
            misses.append(np.linalg.norm(apart, axis=1).min() / 1e3)
    assert (len(traffic.flights), traffic.notes) == (10, [])
    assert sorted(m for m in misses if m < 10) == pytest.approx([0, 2.9, 6.6, 9.1], abs=0.1)


def test_a_damaged_file_gives_flights_or_a_message(read):
    rng, outcomes = random.Random(2), set()
    for _ in range(100):
        data = bytearray(rng.choice([CLEAN, GERMAN, OPENSKY]).encode())
        for _ in range(2):
            data[rng.randrange(len(data))] = rng.choice(b'0159.,;-e"\n :\xff')
        try:
            outcomes.add(all(np.isfinite(f.legs).all() for f in read(bytes(data)).flights))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
