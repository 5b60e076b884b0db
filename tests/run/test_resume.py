import json
import re
import resource
import runpy
import shutil
import subprocess

import h5py
import numpy as np
import pytest

import rare_hpc as rh
from analysis.commands import JOBS, command, settings
from analysis.references import CAR_LEVELS, REFERENCES
from rare_hpc.models.car import car
from tests.helpers import ROOT, assert_agrees, bits, checkpoints, cli, wait_for, write_job

CAR = REFERENCES["car 0.8"]
METHOD = {"levels": CAR_LEVELS[0.8], "particles": 500, "replicates": 6, "batch": 3}
JOB = [JOBS / "car.toml", *settings(method__replicates=4)]


def numbers(result):
    return {key: value for key, value in bits(result).items() if key != "warnings"}


def flip(path, share):
    content = bytearray(path.read_bytes())
    content[int(share * (len(content) - 1))] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "empty": lambda path: path.write_bytes(b""),
    "header bit": lambda path: flip(path, 0.02),
    "data bit": lambda path: flip(path, 0.9),
    "another level": lambda path: shutil.copy(checkpoints(path.parents[1])[0], path),
}


@pytest.mark.parametrize("keep", ["all", "latest"])
@pytest.mark.parametrize("which", [-1, 2])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_done_again_with_a_warning(damage, which, keep, tmp_path):
    whole = CAR.estimate(METHOD, out=tmp_path, keep=keep)
    victim = checkpoints(tmp_path)[which]
    DAMAGE[damage](victim)
    assert rh.load(tmp_path).status == "stopped"
    again = CAR.estimate(METHOD, out=tmp_path, keep=keep)
    assert numbers(again) == numbers(whole)
    assert victim.name in again.warnings[0]


def test_resuming_does_not_touch_earlier_checkpoints(tmp_path):
    whole = CAR.estimate(METHOD, out=tmp_path)
    *earlier, newest = checkpoints(tmp_path)
    newest.unlink()
    inodes = [path.stat().st_ino for path in earlier]
    assert bits(CAR.estimate(METHOD, out=tmp_path)) == bits(whole) == bits(rh.load(tmp_path))
    assert [path.stat().st_ino for path in earlier] == inodes


def test_a_checkpoint_of_another_run_is_not_believed(tmp_path):
    whole = CAR.estimate(METHOD, out=tmp_path / "a")
    CAR.estimate(METHOD, seed=2, out=tmp_path / "b")
    shutil.copy(checkpoints(tmp_path / "b")[-1], tmp_path / "a" / "checkpoints")
    again = CAR.estimate(METHOD, out=tmp_path / "a")
    assert numbers(again) == numbers(whole)
    assert "another job" in again.warnings[0]


@pytest.mark.parametrize("lost", ["plan.json", "guide.h5", "result.json"])
def test_what_the_pilot_chose_is_made_again_if_it_is_lost(lost, tmp_path):
    whole = REFERENCES["gbm"].estimate(out=tmp_path)
    (tmp_path / lost).write_bytes(b"{")
    again = REFERENCES["gbm"].estimate(out=tmp_path)
    assert numbers(again) == numbers(whole)
    assert len(again.warnings) == (lost != "result.json")


def test_a_finished_run_is_extended(tmp_path):
    cli("run", *JOB, "--out", tmp_path / "a")
    cli("resume", tmp_path / "a", *settings(method__replicates=9))
    cli("run", *JOB, "--out", tmp_path / "b", *settings(method__replicates=9))
    assert bits(tmp_path / "a") == bits(tmp_path / "b")
    assert "has 9 replicates" in cli("run", *JOB, "--out", tmp_path / "a", status=2).stderr
    cli("resume", tmp_path / "a", *settings(method__precision=0.05))
    assert rh.load(tmp_path / "a").precision <= 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params__scale": 0.7}, "params.scale is 0.8 there and 0.7 here"),
        ({"seed": 2}, "seed is 1 there and 2 here"),
        ({"method__splitting": "mr"}, 'method.splitting is "fas" there and "mr" here'),
    ],
)
def test_a_different_job_is_refused_and_nothing_is_lost(change, message, tmp_path):
    cli("run", *JOB, "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert message in cli("run", *JOB, "--out", tmp_path, *settings(**change), status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_changed_model_is_refused_but_a_changed_comment_is_not(tmp_path):
    line, job = 'm.target(m.state("x", initial=rh.uniform()) >= 0.5)', 'horizon = 1\nmethod = "mc"'
    cli("run", write_job(tmp_path, line, job), "--out", tmp_path / "run")
    write_job(tmp_path, f"# a comment\n{line}", job)
    cli("resume", tmp_path / "run", cwd="/")
    write_job(tmp_path, line.replace("0.5", "0.6"), job)
    assert "the model has changed" in cli("resume", tmp_path / "run", status=2).stderr
    CAR.estimate(METHOD, out=tmp_path / "library")
    with pytest.raises(rh.InputError, match="the model has changed"):
        rh.estimate(car(0.7), 30, 0.01, METHOD, 1, tmp_path / "library")


def test_keeping_the_latest_states_keeps_all_statistics(tmp_path):
    runs = []
    for keep in ("all", "latest"):
        CAR.estimate(METHOD, out=tmp_path / keep, keep=keep)
        runs.append(rh.load(tmp_path / keep))
    of_states = dict.fromkeys(("distinct_states", "distinct_clocks"))  # these need the states
    whole, latest = ([row | of_states for row in run.diversity().rows()] for run in runs)
    assert whole == latest
    assert [bool(runs[1].survivors(k, b)["states"]) for b in (0, 1) for k in range(1, 6)] == [
        False
    ] * 8 + [True] * 2
    assert len(runs[1].critical_paths(car(), count=3).paths) == 3


def test_a_failed_write_is_explained_and_harms_nothing(tmp_path):
    cli("run", *JOB, "--out", tmp_path / "run")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    more = settings(method__replicates=20)
    done = cli("resume", tmp_path / "run", *more, status=1, preexec_fn=limit)
    assert "cannot write" in done.stderr
    assert "Traceback" not in done.stderr
    assert rh.load(tmp_path / "run").replicates == 4
    cli("resume", tmp_path / "run")
    cli("run", *JOB, *more, "--out", tmp_path / "fresh")
    assert bits(tmp_path / "run") == bits(tmp_path / "fresh")


def test_a_running_folder_can_be_read_and_copied_but_not_written(tmp_path):
    long = [*JOB, *settings(method__replicates=10**6, method__batch=20), "--out", tmp_path / "run"]
    writer = subprocess.Popen(command("run", *long, "--quiet"))
    try:
        wait_for(lambda: len(checkpoints(tmp_path / "run")) > 6)
        assert json.loads(cli("status", tmp_path / "run", "--json").stdout)["status"] == "running"
        assert len(json.loads(cli("analyze", tmp_path / "run", "--json").stdout)["levels"]) == 5
        assert "another run" in cli("run", *long, status=1).stderr
        shutil.copytree(tmp_path / "run", tmp_path / "copy", ignore=shutil.ignore_patterns(".*"))
        assert rh.load(tmp_path / "copy").replicates >= 20
    finally:
        writer.kill()
        writer.wait()
    assert rh.load(tmp_path / "run").status == "stopped"
    cli("run", *long, "--walltime=0", status=75)  # the dead run's claim does not block it


def test_plain_h5py_reads_the_documented_layout(tmp_path):
    result = CAR.estimate(METHOD | {"batch": 6}, out=tmp_path)
    manual = (ROOT / "docs" / "format.md").read_text()
    with h5py.File(checkpoints(tmp_path)[-1]) as file:
        names = [*file.attrs, *file, *(x for key in file if key != "routes" for x in file[key])]
        assert [name for name in names if not re.search(f"`/?{name}`", manual)] == []
        assert np.exp(file["survivors/log_weight"]).sum() / 6 == pytest.approx(result.estimate)
        assert json.loads(file.attrs["names"])["states"] == ["y", "v", "z"]
        assert file["survivors/states"][:, 0] == pytest.approx(300)


def rounded(value):
    return json.loads(json.dumps(value), parse_float=lambda text: f"{float(text):.10g}")


@pytest.mark.parametrize("name", ["interrupted", "finished"])
def test_a_folder_of_format_1_opens_and_resumes(name, tmp_path):
    """These folders are never to be made again: later versions must cope with them."""
    folder = shutil.copytree(ROOT / "tests" / "data" / "format-1" / name, tmp_path / name)
    recorded, before = bits(folder), rh.load(folder)
    assert before.status == recorded["status"]
    assert rounded(before.estimate) == rounded(recorded["estimate"])
    assert len(before.diversity().level) == len(before.levels) > 0
    kept = {path: path.read_bytes() for path in checkpoints(folder)}
    cli("report", folder)
    cli("resume", folder, *settings(method__replicates=1000, method__batch=400))
    after = rh.load(folder)
    assert after.estimates[: before.replicates] == before.estimates
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert_agrees(after, REFERENCES["car 0.9" if name == "interrupted" else "gbm"].exact, 0.03)


def test_a_plan_of_format_1_has_no_second_opinion_and_says_so(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format-1" / "finished", tmp_path / "run")
    cli("resume", folder, *settings(method__replicates=50))
    run = rh.load(folder)
    assert (run.confirmation.status, run.routes) == ("unconfirmed", [])
    assert run.warnings[0].startswith("unconfirmed")


def test_a_folder_of_format_2_opens_and_resumes(tmp_path):
    """Never to be made again either. Its plan holds each kind of law, and a chosen step."""
    data = shutil.copytree(ROOT / "tests" / "data" / "format-2", tmp_path / "data")
    recorded, before = bits(data / "run"), rh.load(data / "run")
    # On another kind of processor, NumPy may round the last digit differently.
    found = bits(before)
    assert rounded({key: found[key] for key in recorded}) == rounded(recorded)
    assert len(before.routes) > 4
    cli("resume", "run", *settings(method__replicates=200), cwd=data)
    after = rh.load(data / "run")
    assert after.estimates[: before.replicates] == before.estimates
    assert_agrees(after, runpy.run_path(str(data / "model.py"))["EXACT"], 0.03, bias=0.01)


@pytest.mark.parametrize(
    "path",
    [
        *(f"format-2/{kind}" for kind in ("fleet", "simulator", "network", "odds")),
        *(f"format-3/{kind}" for kind in ("subset", "mixture", "counts", "strata")),
        *(f"format-3/{kind}" for kind in ("diagram", "function")),
    ],
)
def test_every_kind_of_frozen_folder_opens_and_resumes(path, tmp_path):
    """Never to be made again."""
    data, kind = (ROOT / "tests" / "data" / path).parent, path.partition("/")[2]
    kinds = runpy.run_path(str(data / "kinds.py"))
    model, horizon, dt, exact = kinds["KINDS"][kind]
    method = kinds["METHOD"] | kinds.get("OWN", {}).get(kind, {})
    folder = shutil.copytree(data / kind, tmp_path / kind)
    recorded, before = bits(folder), rh.load(folder)
    assert rounded({key: bits(before)[key] for key in recorded}) == rounded(recorded)
    assert before.critical_paths(model(), count=3).paths
    count, error = (150, 0.06) if kind == "simulator" else (600, 0.03)
    after = rh.estimate(model(), horizon, dt, method | {"replicates": count}, 1, folder)
    assert after.estimates[: before.replicates] == before.estimates
    assert_agrees(after, exact, error)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format": 4}')
    with pytest.raises(rh.InputError, match="Upgrade rare-hpc"):
        rh.load(tmp_path)
