import subprocess
import sys

import pytest

from analysis.commands import MPIRUN
from rare_hpc.engine import launchers
from rare_hpc.engine.memory import available_memory

SHELL = "SLURM_PTY_PORT=4711 SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0"


@pytest.mark.parametrize(
    ("variables", "terminal", "size"),
    [
        ("SLURM_NTASKS=8", False, 1),
        ("SLURM_STEP_NUM_TASKS=4", False, 4),
        ("PMI_SIZE=1 OMPI_COMM_WORLD_SIZE=4", False, 4),
        ("PMI_SIZE=4 OMPI_COMM_WORLD_SIZE=1", False, 1),
        ("PMI_SIZE=1 SLURM_STEP_NUM_TASKS=4", False, 4),
        ("PMI_SIZE=1 MPI_LOCALNRANKS=1 SLURM_STEP_NUM_TASKS=4", False, 1),
        ("PMI_PORT=host:1 MPI_LOCALNRANKS=1", False, None),
        ("PMIX_RANK=0", False, None),
        (SHELL, False, 1),
        (f"{SHELL} PMI_SIZE=4", True, 1),
        (f"{SHELL} PMI_SIZE=4", False, 4),
        (f"{SHELL} PMIX_RANK=0", False, None),
        (f"{SHELL} OMPI_COMM_WORLD_SIZE=2", True, 2),
    ],
)
def test_the_innermost_launcher_counts(variables, terminal, size, monkeypatch):
    monkeypatch.setattr(launchers, "_has_terminal", lambda: terminal)
    environment = dict(item.split("=") for item in variables.split())
    assert launchers.launched_ranks(environment)[0] == size


@pytest.mark.parametrize(("level", "options"), [("", ["-pmi-port"]), ("multiple", [])])
def test_mpi_starts_with_the_threads_that_it_needs(level, options, monkeypatch):
    script = f"""
from rare_hpc.engine import launchers, mpi
comm, library = mpi.world(), mpi.library()
assert comm.allgather(launchers.is_first()) == [True, False]
assert library.Query_thread() == library.THREAD_{level.upper() or "FUNNELED"}"""
    if level:
        monkeypatch.setenv("MPI4PY_RC_THREAD_LEVEL", level)
    launcher = [MPIRUN, *options, "-hosts", "localhost", "-n", "2"]
    subprocess.run([*launcher, sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job/step\n0::/", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_memory_is_limited_by_either_kind_of_control_group(groups, limit, tmp_path):
    contents = {"proc/self/cgroup": groups, f"sys/fs/cgroup/{limit}": "123456\n"}
    for name, content in (contents | {"sys/fs/cgroup/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert available_memory(tmp_path) == 123456
