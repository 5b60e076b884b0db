"""Paths, merges, sweeps and reports of models with fleets."""

import json
import math

import numpy as np
import pytest

import rare_hpc as rh
from rare_hpc.cli.main import main
from rare_hpc.report import page, paths, tables
from tests.helpers import SIGMAS

SIDE, FAULTY, RATE = 10.0, 0.2, 0.1
BOATS = ["<i>Ada", "Bo", "Cy", "Di", "Ed"]
MC = {"name": "mc", "particles": 500, "replicates": 20, "sensitivities": True}


def harbour(rate=RATE):
    """On a ring, only the first two boats meet: across the seam, at time 1.5. They collide if
    both lights are out by then."""
    m = rh.Model()
    boats = m.fleet("boat", BOATS)
    x, y = boats.state("x", [8.0, 2.0, 5.0, 5.0, 5.0]), boats.state("y", [0.0, 0.0, 2.0, 4.0, 6.0])
    boats.flow(x, drift=boats.parameter("speed", [1.0, -1.0, 9.0, 1.0, 1.0]))
    light = boats.mode("light", ["on", "out"], {"on": 1 - FAULTY, "out": FAULTY})
    boats.jump("light fails", when=light == "on", rate=rate, then={light: "out"})
    boats.track(x, y)
    pair = a, b = boats.pairs(near=(x, y), within=1.0, period=(SIDE, None))
    close = (abs(rh.wrapped(a(x) - b(x), SIDE)) <= 0.9) & (m.time <= 1.6)
    dark = (a(light) == "out") * 1 + (b(light) == "out") * 1
    m.milestone("one dark", rh.any_over(pair, close & (dark >= 1)))
    m.target(rh.any_over(pair, close & (dark >= 2)))
    m.score(rh.max_over(pair, dark))
    m.group(dark, names=["lit", "half lit", "dark"])
    m.exposure(5.0, "voyage")
    return m


def dark_by(time):
    return 1 - (1 - FAULTY) * math.exp(-RATE * time)


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("harbour")
    rh.sweep(harbour, 2.0, 0.05, MC, out=folder, vary={"seed": [0, 1]})
    return [folder / "seed=0", folder / "seed=1"]


@pytest.fixture(scope="module")
def run(seeds):
    return rh.load(seeds[0])


@pytest.fixture(scope="module")
def critical(run):
    return run.critical_paths(harbour, count=400)


def test_paths_hold_the_pair_that_hit_and_nobody_else(critical):
    for path in critical.paths:
        assert path.agents == tuple(BOATS[:2])
        assert {name.split()[0] for name in path.states if name[0] != "("} == set(BOATS[:2])
        assert sorted(event.name.split()[0] for event in path.jumps) == BOATS[:2]
        assert path.states["Bo x"] == pytest.approx(2 - path.time)
        assert path.states["Bo light"][-1] == "out"
    assert critical.conditions == [(("2 boat: light = out",), pytest.approx(1))]
    share = (FAULTY / dark_by(1.6)) ** 2
    found = dict(critical.sequences)[("boat light = out",) * 2]
    assert abs(found - share) < SIGMAS * math.sqrt(share * (1 - share) / 400)


def test_the_map_wraps(run, critical):
    assert (list(critical.traffic), critical.period) == (BOATS, (SIDE, 0))
    ends = [x[-1, 0] for x in paths.tracks_of(critical, critical.paths[0]).values()]
    assert abs(ends[0] - ends[1]) <= 0.9 + 1e-6
    for line in paths.risk_map(critical, run.routes).axes[0].lines:
        x = line.get_xdata()
        assert 0 <= np.nanmin(x) <= np.nanmax(x) <= SIDE
        assert np.nanmax(np.abs(np.diff(x))) < SIDE / 2


def test_analyze_and_the_report_name_everything(run, critical, capsys):
    main(["analyze", str(run.path)])
    html, drawn = page.build({"harbour": run}, {"harbour": critical})
    for shown in (capsys.readouterr().out, html):
        for part in ("per voyage", "half lit", "no hit", "one dark", "by time", "1% more risk"):
            assert part in shown
    assert "&lt;i&gt;Ada and Bo" in html
    assert "<i>" not in html
    assert drawn.keys() >= {"map", "classes", "milestones", "time", "sensitivities"}
    main(["analyze", str(run.path), "--json"])
    content = json.loads(capsys.readouterr().out)
    assert (content["classes"], content["group_names"]) == (run.to_dict()["classes"], {"2": "dark"})


def test_a_hit_by_a_count_is_the_doing_of_all(tmp_path):
    m = rh.Model()
    disks = m.fleet("disk", 30)
    state = disks.mode("state", ["up", "down"])
    disks.jump("fails", when=state == "up", rate=0.01, then={state: "down"})
    m.target(rh.sum_over(disks, state == "down") >= 3)
    rh.estimate(m, 1.0, method={"levels": [1, 2], "particles": 50, "replicates": 4}, out=tmp_path)
    found = rh.load(tmp_path).critical_paths(m)
    assert found.sequences == [(("disk fails",) * 3, pytest.approx(1))]
    assert found.conditions == [(("3 disk: state = down",), pytest.approx(1))]
    assert all(len({event.name for event in path.jumps}) == 3 for path in found.paths)


@pytest.mark.parametrize("other", ["same plan", "another plan"])
def test_a_merge_keeps_the_breakdown(run, seeds, other):
    runs = list(map(rh.load, seeds))
    if other == "another plan":  # as if its pilot had chosen otherwise
        runs[1].record.stored_plan["identity"] = "another"
    merged, dark = rh.merge(runs), dark_by(1.6)
    slope = merged.sensitivities["rate"]
    for value, error, alone, exact in [
        (*_pair(merged.classes[0]), run.classes[0], dark**2),
        (*_pair(merged.by_time[-1]), run.by_time[-1], dark**2),
        (*_pair(merged.milestones[0]), run.milestones[0], 1 - (1 - dark) ** 2),
        (slope.value, slope.std_error, *run.sensitivities.values(), 3.2 * RATE * (1 / dark - 1)),
    ]:
        assert abs(value - exact) < SIGMAS * error
        assert 0.4 < error / alone.std_error < 1.2
    assert merged.classes[0].estimate == pytest.approx(merged.estimate)
    assert merged.exposure.rate == pytest.approx(merged.estimate / 5)
    assert "per voyage" in str(merged)


def _pair(part):
    return part.estimate, part.std_error


def test_a_sweep_keeps_the_breakdown(tmp_path):
    method = MC | {"particles": 50}
    points = rh.sweep(harbour, 2.0, 0.05, method, out=tmp_path, vary={"rate": [0.1, 0.2]})
    header, rows = tables.sweep_table(points)
    for point, row in zip(points, rows):
        found, result = dict(zip(header, row, strict=True)), point.result
        assert found["sensitivity_rate"] == result.sensitivities["rate"].value
        assert found["milestone_one dark"] == result.milestones[0].estimate
        assert (found["rate"], found["exposure_rate"]) == (
            point.values["rate"],
            result.exposure.rate,
        )
        assert (found["class_lit"], found["class_lit_std_error"]) == (0, None)
    (tmp_path / "sweep.json").write_text(json.dumps(tables.sweep_json(points)))
    stored = tables.sweep_points(json.loads((tmp_path / "sweep.json").read_text()))
    assert tables.sweep_table(stored) == (header, rows)
    assert main(["report", str(tmp_path)]) == 0
    assert "rate = 0.1" in (tmp_path / "report.html").read_text()
    (tmp_path / "sweep.json").write_text("{")
    assert main(["report", str(tmp_path)]) == 2


def test_sensitivities_from_python_and_to_a_jump_that_no_hit_took():
    """P = 1 - exp(-1.001), so the slope by the rare rate is 0.001 / (e^1.001 - 1), above 0."""
    m = rh.Model()
    unit = m.mode("unit", ["up", "down"])
    m.jump("common", when=unit == "up", rate=1.0, then={unit: "down"})
    m.jump("rare", when=unit == "up", rate=1e-3, then={unit: "down"})
    m.target(unit == "down")
    slope = rh.estimate(m, 1.0, method=MC | {"particles": 5}).sensitivities["rare"]
    assert abs(slope.value - 1e-3 / math.expm1(1.001)) < SIGMAS * slope.std_error < 0.1
