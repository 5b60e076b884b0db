import csv
import json
import math

import pytest

import rare_hpc as rh
from analysis.commands import JOBS, settings
from analysis.references import car_exact, gbm_exact
from rare_hpc.kernel import native
from rare_hpc.models.car import car
from rare_hpc.models.gbm import gbm
from tests.helpers import SIGMAS, assert_agrees, cli


def assert_sensitivity(found, exact):
    assert found.std_error < 0.05 * abs(exact)
    assert abs(found.value - exact) < SIGMAS * found.std_error + 0.003 * abs(exact)  # the step
    assert found.variance_gain >= 10


def test_sensitivities_of_gbm():
    base = {"level": 1717.25, "mu": 1.0, "sigma": 1.0}
    (point,) = rh.sweep(gbm, 1, 0.002, {"precision": 0.01}, seed=1, sensitivities=list(base))
    for name, value in base.items():
        up, down = (gbm_exact(**base | {name: value * math.exp(h)}) for h in (1e-5, -1e-5))
        assert_sensitivity(point.sensitivities[name], math.log(up / down) / 2e-5)


def test_a_sweep_of_the_car_with_sensitivities_compiles_once():
    rh.sweep(car, 30, 0.01, seed=1, vary={"scale": [0.85]}, sensitivities=["scale"])
    compiled = native.library.cache_info().misses
    points = rh.sweep(car, 30, 0.01, seed=1, vary={"scale": [0.6, 0.8]}, sensitivities=["scale"])
    for point, scale in zip(points, [0.6, 0.8]):
        assert_agrees(point.result, car_exact(scale), 0.03)
        assert_sensitivity(point.sensitivities["scale"], 3.5**2 / scale**2)
    assert native.library.cache_info().misses == compiled


def test_the_command_writes_tables_and_a_plot_and_resumes(tmp_path):
    args = ["sweep", JOBS / "car.toml", "--out", tmp_path, *settings(method__replicates=5)]
    args += ["--vary", "params.scale=0.8,0.9", "--vary", "method.splitting=mr,FAS", "--json"]
    cli(*args, "--walltime=0", status=75)
    printed = json.loads(cli(*args, ranks=2).stdout)
    assert printed == json.loads((tmp_path / "sweep.json").read_text())
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [float(row["estimate"]) for row in rows] == [x["estimate"] for x in printed["points"]]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    files = {path: path.stat().st_ino for path in tmp_path.rglob("*.h5")}
    again = json.loads(cli(*args).stdout)
    assert [x["estimate"] for x in again["points"]] == [x["estimate"] for x in printed["points"]]
    assert len(files) == 4 * 5
    assert files == {path: path.stat().st_ino for path in tmp_path.rglob("*.h5")}


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--vary", "scale=0.8,wide"], "must be a number"),
        (["--sensitivity", "scal"], "Did you mean 'scale'"),
        (["--sensitivity", "noise"], "other than 0"),
        ([], "something to vary"),
    ],
)
def test_every_point_is_checked_before_the_first_runs(args, message, tmp_path):
    done = cli("sweep", JOBS / "car.toml", "--out", tmp_path / "sweep", *args, status=2)
    assert message in done.stderr
    assert not (tmp_path / "sweep").exists()
