"""Scenarios against the positions that BlueSky gave for them, ten minutes in."""

import math
from pathlib import Path

import pytest

from analysis.bluesky_study import AGREED, READINGS, compare, positions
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
