import codecs

import pytest

import rare_hpc as rh
from analysis.commands import JOBS
from rare_hpc.job.files import read_job
from rare_hpc.job.loader import load
from rare_hpc.run.coordinator import checked

CLEAN = (JOBS / "car.toml").read_text()


def job_in(content, folder, *overrides):
    path = folder / "job.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    job, subject = load(read_job(path, overrides), folder)
    checked(job, subject)
    return job


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        *(CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        codecs.BOM_UTF16_BE + CLEAN.replace("\n", "\r\n").encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        f"# r\xe9sum\xe9\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("particles = 1000", "particles = 1e3"),
        CLEAN.replace('"fas"', '"FAS"').replace('"ips"', '" IPS "'),
        CLEAN.replace("horizon = 30.0", "Horizon = 30"),
    ],
)
def test_jobs_as_people_save_them(saved, tmp_path):
    assert job_in(saved, tmp_path) == job_in(CLEAN, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("particles", "partciles", "'method.partciles'. Did you mean 'particles'"),
        ("horizon", "horzion", "Did you mean 'horizon'"),
        ("scale", "scal", "'params.scal'. Did you mean 'scale'"),
        ('"fas"', '"fast"', "Did you mean 'fas'"),
        ('"car"', '"cars"', "Did you mean 'car'"),
        ('"car"', '"none.py:car"', "does not exist"),
        ('"car"', '"json:lods"', "Did you mean 'loads'"),
        ('"car"', '"r\udce9sum\udce9.py:car"', "line 3, is not UTF-8"),
        ("0.8", "0,8", "decimal point"),
        ("0.8", '"0.8"', "without quotes"),
        ("0.8", "nan", "must be a number"),
        ('"fas"', "\u201cfas\u201d", "curly quotes"),
        ('"fas"', "fas", "double quotes"),
        ("= 1000", "= 1000.5", "whole number"),
        ("= 1000", "= 1e11", "GiB"),
        ("= 1000", "= true", "finite number"),
        ("181, 215", "215, 181", r"line \d+: method.levels .*215 is followed by 181"),
        ("dt = 0.01", "", "needs a time step"),
        ("dt = 0.01", "dt = -1", "above 0"),
        ("dt = 0.01", "dt = 1e-12", "Raise dt"),
        ("horizon = 30.0", "", "no `horizon`"),
        ("seed = 1", "particles = 5", r"belongs in the \[method\] table"),
        ("particles = 1000", "seed = 5", "Move it to the top"),
        ("particles = 1000", "precision = 5", "0.05 for 5%"),
        ("particles = 1000", 'clock = "thinning"', "rate_bound"),
        ("particles = 1000", "rates = { react = 2 }", "Did you mean 'reacts'"),
        ("particles = 1000", "switching = 0.1", "constant between jumps"),
        ("particles = 1000", "rates = { reacts = [1, 1, 1, 1, 1, 1] }", "6 entries"),
        ("particles = 1000", 'guide = "none.h5"', "Copy guide.h5"),
        ("seed = 1", "#" + " " * 2**20, "over 1 MiB"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_wrong_job_names_the_cause(old, new, message, tmp_path):
    assert old in CLEAN
    with pytest.raises(rh.InputError, match=message):
        job_in(CLEAN.replace(old, new).encode(errors="surrogateescape"), tmp_path)


def test_overrides_set_and_remove_keys(tmp_path):
    job = job_in(CLEAN, tmp_path, "params.scale=.7", "method.levels=", "method.splitting=MR")
    assert (job.params["scale"], job.method.levels, job.method.splitting) == (0.7, None, "mr")


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_jobs_are_valid(path):
    job, subject = load(read_job(path), JOBS)
    assert checked(job, subject).horizon == job.horizon
