"""The questions as commands: ranks, resuming, files, the report and Slurm."""

import csv
import json
import os
import subprocess

import pytest

import rare_hpc as rh
from rare_hpc.cli.main import main
from tests.helpers import cli

MODEL = """
import rare_hpc as rh

def model(**named):
    def step(state, rng):
        state[0] = rng.normal()

    return rh.Simulator(lambda rng: [0.0], step, lambda state: state[0], target=named["=<b>level"])
"""
JOB = """
model = "model.py:model"
horizon = 1.0
dt = 1.0
limit = 0.2
params = { "=<b>level" = 1.0 }
method = { name = "mc", particles = 100, replicates = 20, sensitivities = ["=<b>level"] }
uncertain = { "=<b>level" = [0.5, 1.5] }
"""
ASKED = {
    "run": [],
    "compare": ["other.toml"],
    "solve": ["--for", "=<b>level", "--between", "0.2", "1.5"],
}


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A simulator, which each rank must build for itself at every value."""
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "other.toml").write_text(JOB.replace("= 1.0 }", "= 1.1 }"))
    monkeypatch.chdir(tmp_path)
    return "job.toml"


def timeless(content):
    if not isinstance(content, dict):
        return content
    return {key: timeless(x) for key, x in content.items() if "seconds" not in key}


@pytest.mark.studies
@pytest.mark.parametrize("question", ASKED)
def test_two_ranks_and_a_resume_give_the_same_bits_and_a_report(question, job, tmp_path):
    args = [question, job, *ASKED[question], "--json", "--out"]
    whole = json.loads(cli(*args, "one").stdout)
    assert json.loads(cli(*args, "two", "--walltime=0", status=75).stdout)["status"] == "stopped"
    assert timeless(json.loads(cli(*args, "two", ranks=2).stdout)) == timeless(whole)
    files = sorted((tmp_path / "two").rglob("*.h5"))
    files.pop(len(files) // 2).unlink()
    kept = [x.stat().st_ino for x in files if len(list(x.parent.glob("*.h5"))) == 1]
    assert timeless(json.loads(cli(*args, "two").stdout)) == timeless(whole)
    assert set(kept) <= {x.stat().st_ino for x in (tmp_path / "two").rglob("*.h5")}
    assert timeless(json.loads((tmp_path / "two" / "result.json").read_text())) == timeless(whole)

    assert main(["report", "one", "--figures", "figures"]) == 0
    page = (tmp_path / "one" / "report.html").read_text()
    assert "&lt;b&gt;level" in page and "<b>level" not in page
    assert (tmp_path / "figures" / f"{question.replace('run', 'tornado')}.png").exists()
    if question == "run":
        assert rh.load("one").to_dict()["uncertainty"] == whole["uncertainty"]
        assert rh.load("one").to_dict()["sensitivities"] == whole["sensitivities"] != {}
        table = cli("analyze", "one", "--csv", "--table", "uncertainty").stdout
        assert f"mean,,{whole['uncertainty']['mean']}," in table and "share,'=<b>level," in table
    else:
        rows = csv.DictReader((tmp_path / "one" / f"{question}.csv").read_text().splitlines())
        key, listed = ("value", "curve") if question == "solve" else ("difference", "routes")
        assert [float(row[key]) for row in rows] == [x[key] for x in whole[listed]]


def test_a_run_folder_is_not_overwritten(tmp_path):
    m = rh.Model()
    m.target(m.state("x", rh.normal()) >= 1)
    rh.estimate(m, method="mc", out=tmp_path)
    before = (tmp_path / "result.json").read_text()
    with pytest.raises(rh.InputError, match="would be lost"):
        rh.compare(m, m, method="mc", out=tmp_path)
    assert (tmp_path / "result.json").read_text() == before


@pytest.mark.parametrize(
    ("options", "command"),
    [
        (["--compare", "other.toml", "--set-b", "seed=2"], ["compare", "--set-b=seed=2"]),
        (["--for", "a b", "--between", " -1e-5", "2"], ["solve", "--for=a b", " -1e-05", "2"]),
    ],
)
def test_a_slurm_script_asks_the_question(options, command, job, tmp_path, capsys):
    assert main(["slurm", job, *options, "--launcher", "printf '%s\\n'"]) == 0
    environment = os.environ | {"SLURM_JOB_ID": "1"}
    script = ["bash", "-c", capsys.readouterr().out]
    words = subprocess.run(script, env=environment, capture_output=True, text=True).stdout
    assert set(command) < set(words.split("\n"))
    assert "run" not in words.split("\n")
