"""Scenarios against the positions that BlueSky gave for them, ten minutes in."""

import math
from pathlib import Path

import pytest

from analysis.bluesky_study import AGREED, READINGS, compare, gap, positions
from rare_hpc.errors import InputError
from rare_hpc.models.air_traffic import air_traffic
from rare_hpc.models.traffic import read_traffic

SAMPLES = Path(__file__).with_name("traffic_samples")
TURNS, LIMITS = "turn and change speed at once", "their type's limits"
# BlueSky's latitude, longitude and altitude, and the warning if the scenario is read as written.
FLOWN = {
    "control": (52.00683, 5.70208, 7315.2, None),
    "stamp-colons": (52.0, 5.68909, 6096.0, None),
    "before-passed": (52.01359, 5.68914, 6096.0, TURNS),
    "dct": (52.01840, 5.68884, 6096.0, TURNS),
    "late-descent": (52.00638, 5.63847, 4572.0, LIMITS),
    "lnav-at-end": (52.03132, 4.41074, 6096.0, TURNS),
    "mach-first": (52.01436, 5.97810, 10668.0, LIMITS),
    "orig-after-hdg": (52.01894, 5.68867, 6096.0, TURNS),
    "orig-alone": (51.18885, 3.22949, 6096.0, TURNS),
    "speed-after-alt": (52.01049, 5.48513, 6400.8, TURNS),
}


def compared(path, position, reading):
    flown = {"name": path.name, "time": 600.0, "aircraft": {"A1": position}}
    return compare(path, flown, READINGS[reading])


@pytest.mark.parametrize("name", FLOWN)
def test_with_its_performance_model_the_positions_are_blueskys(name):
    assert compared(SAMPLES / f"{name}.scn", FLOWN[name][:3], "with PERF OPENAP").gap < AGREED


@pytest.mark.parametrize("name", FLOWN)
def test_as_written_they_agree_or_the_difference_is_named(name):
    *position, warning = FLOWN[name]
    found = compared(SAMPLES / f"{name}.scn", position, "as written")
    assert warning in " ".join(found.said) if warning else found.gap < AGREED


@pytest.mark.parametrize("name", ["dct", "mach-first", "orig-after-hdg", "speed-after-alt"])
def test_as_written_the_commands_act_as_in_bluesky(name):
    """All that is left of gaps of 16 to 158 km is what gradual turns and speeds make."""
    assert compared(SAMPLES / f"{name}.scn", FLOWN[name][:3], "as written").gap < 2500


@pytest.mark.parametrize(
    ("name", "note", "feet"),
    [
        ("named-dest", "no navigation database: EDDB", 30000),
        ("hash", "ends a file's line at any #", 30000),
        ("del-all", "BlueSky keeps them", None),
    ],
)
def test_other_differences_are_named(name, note, feet):
    traffic = read_traffic(SAMPLES / f"{name}.scn")
    assert note in traffic.notes[0]
    heights = [round(up / 0.3048) for _, _, up in positions(traffic, 600).values()]
    assert heights == ([feet] if feet else [])


@pytest.fixture
def read(tmp_path):
    def read(*commands):
        (tmp_path / "a.scn").write_text("".join(f"00:00:00.00>{line}\n" for line in commands))
        return read_traffic(tmp_path / "a.scn")

    return read


def test_a_ceiling_is_named_or_kept(read):
    create = "CRE A1,B738,52,4,90,FL390,M.78"
    assert LIMITS in read(create).notes[0]
    assert (read("PERF OFF", create).digest, read("PERF OFF", create).notes) == (
        read(create).digest,
        [],
    )
    assert positions(read("PERF OPENAP", create), 600)["A1"][2] == pytest.approx(11_380)


def test_a_reversal_is_offset_by_the_diameter_of_the_turn(read):
    (flight,) = read("PERF OPENAP", "CRE A1,EC35,0,0,90,0,100", "HDG A1 269.99").flights
    radius = (100 * 1852 / 3600) ** 2 / (9.80665 * math.tan(math.radians(25)))
    back = next(leg for leg in flight.legs if leg[0] > math.pi * radius / 51.4 - 1)
    assert -back[2] == pytest.approx(2 * radius, abs=60)


@pytest.mark.parametrize(
    ("commands", "note"),
    [
        (["CRE A1,B738,52,4,0.,FL200,280"], "does not create them"),
        (["CRE A1,B738,52,4,0,FL200,280", "ORIG A1 EHAM"], "only an origin"),
        (
            ["CRE A1,B738,52,4,90,FL200,280", "ADDWPT A1 52 5", "ADDWPT A1 52.1 6", "VNAV A1 ON"],
            "speeds up in the turn",
        ),
    ],
)
def test_where_bluesky_does_not_do_as_written(read, commands, note):
    (said,) = read(*commands).notes
    assert note in said


CRE = "CRE A1,B738,52,4,90,FL100,250"
CORNERS = ["ADDWPT A1 52 4.4", "ADDWPT A1 52.3 4.4", "ADDWPT A1 52.3 6"]
STEADY = ["VNAV A1 ON", "SPD A1 250"]
FINER = {
    "spare thrust": ["CRE A1,A320,52,4,90,3000,160", "SPD A1 310"],
    "wind": ["WIND 52 4 180 80", CRE, "DELAY 200 HDG A1 20", "DELAY 400 DEL WIND"],
    "wind field": [CRE, *CORNERS, "WIND 52,4,0,270,20,20000,320,90", "WIND 52.4,5,150,60"],
    "even climb": [CRE, "SWTOC A1 OFF", *CORNERS[:2], "ADDWPT A1 52.3 7 FL200", *STEADY],
    "even descent": [CRE, "A1 SWTOD OFF", *CORNERS[:2], "ADDWPT A1 52.3 7 2000", *STEADY],
    "constraints": [CRE, *CORNERS, "A1 AT A1001 SPD 200", "AT A1 A1002 ALT 6000", "VNAV A1 ON"],
    "overhead": [CRE, "ADDWPTMODE A1 FLYOVER", *CORNERS],
    "turn speed": [CRE, "ADDWPT A1 TURNSPD 170", *CORNERS, "VNAV A1 ON"],
    "backwards": [CRE, "SPD A1 -5"],
}
FINER_FLOWN = {
    "backwards": (52.00000, 4.76504, 3048.0),
    "constraints": (52.29195, 4.71682, 1828.8),
    "even climb": (52.31129, 4.90479, 4265.9),
    "even descent": (52.30744, 4.83944, 2108.7),
    "overhead": (52.34395, 4.71697, 3048.0),
    "spare thrust": (52.00000, 5.41948, 914.4),
    "turn speed": (52.30669, 4.51236, 3048.0),
    "wind field": (52.30976, 4.85971, 3048.0),
    "wind": (52.63512, 4.73901, 3048.0),
}


@pytest.mark.parametrize("name", FINER)
def test_thrust_wind_and_the_finer_orders_act_as_in_bluesky(read, name):
    found = positions(read("PERF OPENAP", *FINER[name]), 600)
    assert gap(found, {"A1": FINER_FLOWN[name]}) < AGREED / 4


@pytest.mark.parametrize("command", ["WIND 52 4 180 80", "AT A1 A1001 ALT 6000", "SWTOD A1 OFF"])
def test_as_written_the_finer_orders_are_listed_and_change_nothing(read, command):
    route = [CRE, "ADDWPT A1 52 5 8000", *STEADY]
    traffic = read(*route, command)
    assert traffic.digest == read(*route).digest
    assert traffic.notes == [f"These commands were ignored: {command.split()[0]}."]


def test_the_constraints_of_a_waypoint_can_be_set_together_and_removed(read):
    def flown(waypoint, *more):
        return read("PERF OPENAP", CRE, f"ADDWPT A1 52 5 {waypoint}", *more, "VNAV A1 ON").digest

    assert flown("", "AT A1 A1001 FL080/220") == flown("8000 220") != flown("")
    assert flown("8000 220", "AT A1 A1001 DEL BOTH") == flown("")


@pytest.mark.parametrize(
    ("commands", "note"),
    [
        (["AT A1 A1001 DO DEL A1"], "to be given at a waypoint were ignored"),
        (["ADDWPT A1 TURNRAD 2"], "turns were ignored: TURNRAD"),
        (["ADDWPT A1 FLYTURN", "ADDWPT A1 52 6"], "FLYTURN without TURNSPD"),
        (["WIND 52 4 FL100 270 20"], "3.28 times lower"),
    ],
)
def test_what_is_not_flown_as_in_bluesky_is_named(read, commands, note):
    (said,) = read("PERF OPENAP", CRE, "ADDWPT A1 52 5", *commands).notes
    assert note in said


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("WIND 52 4 270", "needs a direction and a speed. Write WIND lat"),
        ("WIND 52 4 9000 270 20 5000 270 10", "altitudes must rise"),
        ("WIND 52 4 90 288.7", "stands still in the wind"),
        ("AT A1 A1001 HDG 90", "nothing to set at a waypoint"),
    ],
)
def test_unclear_finer_orders_are_refused(read, command, message):
    with pytest.raises(InputError, match=message):
        read("PERF OPENAP", CRE, "ADDWPT A1 52 5", command)


def test_a_line_without_a_time_is_skipped_unless_it_creates_an_aircraft(tmp_path):
    path, head = tmp_path / "a.scn", f"00:00:00.00>PERF OPENAP\n00:00:00.00>{CRE}\n"
    path.write_text(f"{head}x00:00:00.00>HDG A1 10\n")
    assert "were skipped, as in BlueSky: line 3" in read_traffic(path).notes[0]
    path.write_text(f"{head}x00:00:00.00>{CRE.replace('A1', 'A2')}\n")
    with pytest.raises(InputError, match=r"line 3: .* does not begin with a time"):
        read_traffic(path)


def test_the_parameter_does_what_the_line_does(tmp_path):
    text = "00:00:00.00>CRE A1,B738,52,4,90,FL390,280\n00:01:00.00>CRE A2,B738,53,4,90,FL300,280\n"
    (tmp_path / "plain.scn").write_text(text)
    (tmp_path / "line.scn").write_text("00:00:00.00>PERF OPENAP\n" + text)
    plain, line = (air_traffic(tmp_path / f"{x}.scn").system() for x in ("plain", "line"))
    asked = air_traffic(tmp_path / "plain.scn", performance=True).system()
    assert plain.fingerprint != asked.fingerprint == line.fingerprint
    assert asked.notes == line.notes
