"""Tracks with the faults of real surveillance data, against the flights they were made from."""

import math
import random
from pathlib import Path

import pyproj
import pytest

from rare_hpc.errors import InputError
from rare_hpc.models.traffic import read_traffic
from tests.models.test_tracks import CLEAN, HEADER, NINE, OPENSKY, ROWS, A, B, fly, table

SAMPLES = Path(__file__).with_name("traffic_samples")
DENSE = fly("a", "A", (47, 8), 70, 12000, climb=20, every=1)


@pytest.fixture
def read(tmp_path):
    def read(content, start=None):
        (tmp_path / "tracks.csv").write_text(content)
        return read_traffic(tmp_path / "tracks.csv", start)

    return read


def legs(traffic):
    return [(flight.legs.tolist(), flight.end) for flight in traffic.flights]


def with_column(content, name, value):
    header, *rows = content.splitlines()
    return "\n".join([f"{header},{name}", *(f"{r},{value(r.split(','))}" for r in rows)])


@pytest.mark.parametrize(
    ("name", "longitude", "note"),
    [
        ("stale-opensky", 8.47431, "15 s old"),
        ("stale-dated", 8.47431, "15 s old"),
        ("stale-traffic", 8.47431, "15 s old"),
        ("lagged", 8.0, None),
        ("two-altitudes", 8.0, None),
        ("rest", 8.0, None),
    ],
)
def test_samples_of_240_metres_a_second_at_flight_level_350(name, longitude, note):
    traffic = read_traffic(SAMPLES / f"{name}.csv")
    _, east, north, up, *velocity = traffic.flights[0].legs[0]
    assert (math.hypot(*velocity), up) == pytest.approx((240, 10668), abs=0.5)
    entry = pyproj.Proj(traffic.projection)(east, north, inverse=True)
    assert entry == pytest.approx((longitude, 47), abs=1e-4)
    assert [note in said for said in traffic.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("false-altitudes", "false altitude were dropped: line 42"),
        ("metres-renamed", "only if they are in metres"),
        ("hhmmss", "(hhmmss)"),
    ],
)
def test_samples_with_a_warning(name, note):
    (said,) = read_traffic(SAMPLES / f"{name}.csv").notes
    assert note in said


def test_one_old_position_does_not_move_the_start(read):
    first = int(NINE.timestamp())
    lines = ["time,icao24,lat,lon,baroaltitude,lastposupdate"]
    lines += [f"{first + t},a,{y},{x},9144,{first + t}" for t, _, _, y, x, _ in DENSE[12:]]
    lines += [f"{first + 12},b,{DENSE[0][3]},{DENSE[0][4]},7000,{first}"]
    lines += [f"{first + t},b,{y},{x},7000,{first + t}" for t, _, _, y, x, _ in DENSE[13:]]
    fresh, old = read("\n".join(lines)).flights
    assert (fresh.under_way, old.under_way, fresh.end) == (True, True, 288)
    assert old.legs[0, :3] == pytest.approx(fresh.legs[0, :3], abs=1)


@pytest.mark.parametrize("value", [lambda cells: int(cells[0]) - 7200, lambda _: "recent"])
def test_position_times_that_cannot_be_used_are_named(read, value):
    traffic = read(with_column(OPENSKY, "lastposupdate", value))
    assert traffic.digest == read(CLEAN).digest
    assert "own times was ignored" in traffic.notes[0]


def test_a_stale_entry_shows_without_a_column_of_its_age(read):
    held = [(t, *DENSE[0][1:5], DENSE[60][5]) for t in range(30, 60)]
    traffic = read(table(held + DENSE[60:]))
    assert legs(traffic) == legs(read(table(DENSE[60:])))
    assert "first position is stale" in traffic.notes[0]


@pytest.mark.parametrize(
    "false",
    [range(20), range(100, 160), range(280, 301), random.Random(1).sample(range(1, 300), 60)],
    ids=["at the entry", "midway", "at the exit", "scattered"],
)
def test_false_altitudes_are_dropped(read, false):
    traffic = read(table([(*row[:5], 36000) if row[0] in false else row for row in DENSE]))
    assert traffic.digest == read(table([row for row in DENSE if row[0] not in false])).digest
    assert traffic.notes[0].startswith("Rows with a false altitude")


def test_two_altitudes_with_no_majority_are_refused(read):
    with pytest.raises(InputError, match="at two altitudes"):
        read(table([(*row[:5], 36000) if row[0] % 2 else row for row in DENSE]))


def test_a_garbled_altitude_and_a_run_of_false_positions_are_dropped(read):
    stray = [(t + 0.5, "a", "A", 50 + t / 1e3, 8, 12000) for t in range(100, 110)]
    traffic = read(table([*DENSE, (50.5, *DENSE[50][1:5], 126_700), *stray]))
    assert traffic.digest == read(table(DENSE)).digest
    assert ["no aircraft flies" in traffic.notes[0], "contradict" in traffic.notes[1]] == [True] * 2


@pytest.mark.parametrize("feet", [12000, 38000], ids=["at the airfield", "at a false altitude"])
def test_taxiing_is_dropped_without_a_column_that_tells(read, feet):
    taxi = [(t, "a", "A", 47 + t * 8e-5, 8, feet) for t in range(-300, 0)]
    traffic = read(table(taxi + DENSE))
    (flight,) = traffic.flights
    assert (flight.end, math.hypot(*flight.legs[0, 4:6])) == pytest.approx((300, 230), rel=0.02)
    assert "stands or taxis" in traffic.notes[0]


def test_a_drone_is_flown_and_doubted_only_among_aeroplanes(read):
    drone = [(t, "d", "D", 47 + t * 8e-5, 8, 300) for t in range(0, 300, 5)]
    assert read(table(drone)).notes == []
    traffic = read(table(drone + ROWS))
    assert len(traffic.flights) == 4 and "may be on the ground" in traffic.notes[0]


def test_a_jet_that_crawls_elsewhere_is_spoofed(read):
    crawl = [(t, *A[0][1:3], 50 + t * 3e-4, 20, 35000) for t in range(400, 700, 10)]
    traffic = read(table(ROWS + crawl))
    assert traffic.digest == read(CLEAN).digest
    assert "too slow for their altitude" in traffic.notes[0]


SWAPPED = HEADER.replace("latitude,longitude", "longitude,latitude")


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("track", lambda cells: {"SWR1": 90, "DLH2": 180}[cells[2]]),
        ("groundspeed", lambda _: 447),
        ("velocity", lambda _: 230),
    ],
)
def test_swapped_coordinates_are_refused(read, column, value):
    assert read(with_column(table(A + B), column, value)).notes == []
    with pytest.raises(InputError, match="latitude and longitude are swapped"):
        read(with_column(table(A + B, header=SWAPPED), column, value))


def test_swapped_coordinates_show_in_the_speeds_alone(read):
    assert "may be swapped" in read(table(header=SWAPPED)).notes[0]
    with pytest.raises(InputError, match="swapped: aircraft fly faster"):
        read(table(fly("a", "A", (65, 10), 90, 35000), header=SWAPPED))


def test_r_row_names_and_a_barometric_altitude_in_metres(read):
    header, *rows = CLEAN.splitlines()
    numbered = "\n".join([header, *(f'"{k}",{row}' for k, row in enumerate(rows, 1))])
    geometric = table([(*row[:5], row[5] + 900) for row in ROWS])
    both = with_column(geometric, "baroaltitude", lambda c: (float(c[5]) - 900) * 0.3048)
    assert read(numbered).digest == read(both).digest == read(CLEAN).digest


WRONG = {
    "serial date": table(stamp=lambda t: f"{t.timestamp() / 86400 + 25569:.8f}"),
    "seconds with no colons": table(DENSE, stamp=lambda t: t.strftime("%H%M%S")),
    "steps of 25 ft": table([(*r[:5], 3000 + 25 * r[0]) for r in DENSE], unit=0.3048),
}


@pytest.mark.parametrize("cause", WRONG)
def test_the_true_cause_is_named(read, cause):
    with pytest.raises(InputError, match=cause):
        read(WRONG[cause])
