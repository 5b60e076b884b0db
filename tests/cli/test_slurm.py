"""The script that `slurm` writes. tests/cluster runs it on the real Slurm."""

import csv
import io
import re

import pytest

from analysis.commands import JOBS
from rare_hpc.cli.main import main
from rare_hpc.engine import mpi
from rare_hpc.report.tables import to_csv
from tests.helpers import ROOT


@pytest.fixture
def slurm(capsys):
    def call(*options, status=0):
        assert main(["slurm", str(JOBS / "car.toml"), *map(str, options)]) == status
        return capsys.readouterr()

    return call


def test_an_option_comes_after_every_spelling_of_it(slurm, tmp_path):
    site = "#SBATCH -t 5\n#SBATCH -pslow\n#SBATCH --nodes 1 # few\n#SBATCH -N 7 --mem=1G\n"
    text = (ROOT / "slurm" / "run.sbatch").read_text().replace("#SBATCH --r", site + "#SBATCH --r")
    (tmp_path / "site").write_text(text)
    options = ["--time=9", "--partition=fast", "--nodes=3"]
    lines = re.findall("#SBATCH (.*)", slurm("--template", tmp_path / "site", *options).out)
    assert [x for x in lines if re.match("-[tpN]|--(time|part|nodes)", x)] == [
        *("-N 7 --mem=1G", "--nodes=3", "--time=9", "--partition=fast")
    ]


@pytest.mark.parametrize(
    ("library", "choice", "launcher", "warning"),
    [
        ("MPICH Version: 5.0.2", "srun", "--mpi=pmi2", ""),
        ("Open MPI v5.0.11", "srun", "--mpi=pmix", ""),
        ("MPI VERSION : CRAY MPICH version 8.1.28.2", "srun", "--mpi=cray_shasta", ""),
        ("Intel(R) MPI Library 2021.9", "srun", "mpiexec", ""),
        ("Intel(R) MPI Library 2021.9", "mpirun", "mpiexec", ""),
        ("Intel(R) MPI Library 2021.9", "pmi2", "--mpi=pmi2", "I_MPI_PMI_LIBRARY"),
        ("Another MPI 1.0", "srun", "--kill-on-bad-exit", "--launcher"),
    ],
)
def test_the_launcher_suits_the_library(library, choice, launcher, warning, slurm, monkeypatch):
    monkeypatch.setattr(mpi, "library_name", lambda start: library)
    printed = slurm("--launcher", choice)
    assert re.search(r"LAUNCHER=\((.*)\)", printed.out)[1].split()[-1] == launcher
    assert warning in printed.err if warning else not printed.err


def test_slurms_own_limits(slurm):
    assert "65535" in slurm("--grace=70000", status=2).err
    script = slurm("--time=UNLIMITED", "--grace=200").out
    assert "#SBATCH --time=UNLIMITED\n" in script
    assert "\nSTOP_SECONDS=150\n" in script


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
def test_a_line_end_in_a_csv_cell_starts_no_formula(end):
    text = to_csv((["name"], [[f"a{end}=1+1"]]))
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["name"], [f"a{end}=1+1"]]
