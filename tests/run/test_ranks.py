"""Results do not depend on the ranks, and no failure of one loses or hangs a run."""

import os
import random
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import rare_hpc as rh
from analysis.commands import JOBS, command, rank_processes, settings
from tests.helpers import bits, checkpoints, cli, wait_for, write_job

CAR = [JOBS / "car.toml", *settings(params__noise=1, method__replicates=12, method__batch=2)]
ENDLESS_LEVEL = [JOBS / "car-mc.toml", *settings(dt=1e-6)]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    cli("run", *CAR, "--out", folder)
    return folder


@pytest.mark.parametrize("ranks", [2, 3, 5])
def test_any_number_of_ranks_gives_the_same_bits(ranks, alone, tmp_path):
    cli("run", *CAR, "--out", tmp_path, ranks=ranks)
    assert bits(tmp_path) == bits(alone)
    assert len(checkpoints(tmp_path)) == 6 * 5
    for ours, theirs in zip(checkpoints(tmp_path), checkpoints(alone)):
        with h5py.File(ours) as a, h5py.File(theirs) as b:
            assert all(np.array_equal(a["survivors"][k], b["survivors"][k]) for k in a["survivors"])


def test_fewer_particles_than_ranks(tmp_path):
    tiny = settings(params__scale=3, method__particles=3, method__replicates=1)
    for ranks in (1, 5):
        cli("run", JOBS / "car.toml", *tiny, "--out", tmp_path / str(ranks), ranks=ranks)
    assert bits(tmp_path / "1") == bits(tmp_path / "5")
    assert bits(tmp_path / "1")["levels"][1]["survivors"] > 0


def test_a_lone_process_needs_no_mpi(alone, tmp_path):
    blocked = "import sys; sys.modules['mpi4py'] = None; import rare_hpc.__main__"
    subprocess.run([sys.executable, "-c", blocked, "run", *CAR, "--out", tmp_path], check=True)
    assert bits(tmp_path) == bits(alone)


def test_a_launcher_that_does_not_match_is_refused_before_writing(tmp_path):
    environment = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    done = cli("run", *CAR, "--out", tmp_path / "run", env=environment, status=2)
    assert "does not match the library" in done.stderr
    assert not (tmp_path / "run").exists()


def test_a_batch_script_without_a_launcher_runs_alone(alone, tmp_path):
    cli("run", *CAR, "--out", tmp_path, env={"SLURM_NTASKS": "8", "SLURM_PROCID": "0"})
    assert bits(tmp_path) == bits(alone)


def test_each_rank_keeps_to_one_thread(tmp_path, monkeypatch):
    model = """
import threadpoolctl, scipy.linalg
assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
m.target(m.state("x", initial=rh.uniform()) >= 0.5)"""
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    job = write_job(tmp_path, model, 'horizon = 1\nmethod = "mc"')
    cli("run", job, "--out", tmp_path / "run", ranks=2)


def kill_storm(alone, folder, kills):
    """Returns how many kills left a half-written checkpoint."""
    rng, done, torn, run = random.Random(1), 0, 0, 0
    while done < kills:
        out, run = folder / str(run), run + 1
        while True:
            ranks, in_a_write = rng.choice([2, 3]), rng.random() < 0.4
            launcher = subprocess.Popen(command("run", *CAR, "--out", out, "--quiet", ranks=ranks))
            before, wanted = len(checkpoints(out)), rng.randrange(12)

            def is_due(out=out, least=before + wanted, in_a_write=in_a_write):
                writing = any(out.glob("checkpoints/.*partial"))
                return len(checkpoints(out)) >= least and (writing or not in_a_write)

            victims = wait_for(
                lambda p=launcher, n=ranks: len(v := rank_processes(p.pid)) == n and v
            )
            wait_for(lambda p=launcher: p.poll() is not None or is_due(), pause=0.0002)
            time.sleep(0 if in_a_write else rng.random() * (0.02 if wanted else 0.6))
            victim = victims[0 if in_a_write else rng.randrange(ranks)]
            if victim in rank_processes(launcher.pid).values():
                os.kill(victim, signal.SIGKILL)
            if launcher.wait(timeout=60) == 0:
                break
            done, torn = done + 1, torn + any(out.glob("checkpoints/.*partial"))
            if (out / "run.json").exists():
                assert not any("checksum" in warning for warning in rh.load(out).warnings)
        assert bits(out) == bits(alone)
    return torn


def test_killed_runs_resume_to_the_same_bits(alone, tmp_path):
    kill_storm(alone, tmp_path, 8)


@pytest.mark.slow
def test_200_kills(alone, tmp_path):
    torn = kill_storm(alone, tmp_path, 200)
    print(f"{torn} kills came during a checkpoint write")
    assert torn >= 10


@pytest.mark.parametrize(
    ("number", "to"),
    [
        (signal.SIGUSR1, 1),
        (signal.SIGTERM, 0),
        (signal.SIGINT, 2),
        (signal.SIGUSR1, "launcher"),
        (signal.SIGINT, "launcher"),
        (signal.SIGTERM, "launcher"),
    ],
)
def test_a_signal_to_any_rank_stops_all_in_the_middle_of_a_level(number, to, alone, tmp_path):
    launcher = subprocess.Popen(
        command("run", *ENDLESS_LEVEL, "--out", tmp_path, ranks=3),
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_for((tmp_path / "plan.json").exists)
    time.sleep(1)
    assert rh.load(tmp_path).status == "running"
    process = launcher.pid if to == "launcher" else rank_processes(launcher.pid)[to]
    os.kill(process, number)
    if to != "launcher":  # which takes a second Ctrl-C as an order to kill
        os.kill(process, number)  # signals may come twice
    said = launcher.communicate(timeout=120)[1]  # the level would take hours
    assert launcher.returncode == 75
    assert said.count(f"stopped by {number.name}") == 1
    assert bits(tmp_path)["status"] == rh.load(tmp_path).status == "stopped"


def test_a_level_that_never_fits_does_not_requeue_for_ever(alone, tmp_path):
    for status in (75, 75, 1):
        done = cli(
            "run", *ENDLESS_LEVEL, "--out", tmp_path, "--walltime=1s", ranks=2, status=status
        )
        assert "do not fit in the time limit" in done.stderr


def test_a_fault_on_any_rank_is_one_message_and_leaves_the_checkpoints_whole(tmp_path):
    model = """
x = m.state("x")
m.flow(x, drift=1.0)
m.flow(m.state("room"), drift=rh.sqrt(2.5 - x))
m.target(x >= 4)"""
    job = write_job(tmp_path, model, "horizon = 5\ndt = 0.1\n[method]\nlevels = [1, 2, 3]")
    done = cli("run", job, "--out", tmp_path / "run", ranks=3, status=1)
    assert done.stderr.count("state 'room' became nan") == 1
    run = rh.load(tmp_path / "run")
    assert (run.status, [level.cumulative for level in run.levels]) == (
        "failed",
        pytest.approx([1, 1]),
    )


@pytest.mark.slow
def test_a_gather_beyond_two_gibibytes(tmp_path):
    model = """
x = m.state("x", initial=rh.uniform())
for k in range(290):
    m.state(f"copy {k}", initial=x + k)
m.target(x >= 0)"""
    method = '[method]\nname = "mc"\nparticles = 2_000_000\nreplicates = 1'
    cli(
        "run",
        write_job(tmp_path, model, f"horizon = 1\n{method}"),
        "--out",
        tmp_path / "run",
        ranks=2,
    )
    with h5py.File(checkpoints(tmp_path / "run")[0]) as file:
        states = file["survivors/states"]
        assert states.nbytes / 2 > 2**31  # from the one other rank alone
        sample = states[::997]
        assert np.array_equal(sample, sample[:, :1] + np.append(0, np.arange(290)))
        assert len(np.unique(file["survivors/digest"])) == 2_000_000


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_while_python_shuts_down_leaves_the_exit_status(number, tmp_path):
    """srun terminates the slower ranks once one exits, and reports the highest status."""
    script = f"""
import signal
class Late:
    def __del__(self, send=signal.raise_signal):
        send({number:d})
late = Late()
import rare_hpc.__main__"""
    run = [sys.executable, "-c", script, "run", tmp_path / "none.toml", "--out", tmp_path / "run"]
    assert subprocess.run(run, capture_output=True, timeout=60).returncode == 2
