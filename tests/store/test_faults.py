"""Every file operation of a run and of a resume fails in turn, and nothing is lost."""

import errno
import fcntl
import io
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

import rare_hpc as rh
from analysis.commands import JOBS, command, settings
from rare_hpc.models.gbm import gbm
from rare_hpc.store import checkpoint, claim, files
from rare_hpc.store.folder import Folder
from tests.helpers import bits, checkpoints

ERRORS = (errno.EIO, errno.ESTALE, errno.ENOSPC, errno.EACCES)
METHOD = {"levels": [1.5], "particles": 20, "replicates": 2, "batch": 1}
BY_PATH = ("open", "stat", "listdir", "mkdir", "replace", "unlink")
BY_DESCRIPTOR = ("fsync", "pwrite", "ftruncate")
MODEL = gbm(level=2.0)


class Faults:
    """Counts the operations on one folder. From number `first` on, `length` of them fail.

    HDF5 reads and writes a file in many pieces. The first and every `stride`th of them count.
    """

    def __init__(self, monkeypatch, stride):
        self.arm(None)
        for module, name in [*((os, x) for x in BY_PATH + BY_DESCRIPTOR), (fcntl, "flock")]:
            monkeypatch.setattr(module, name, self._failing(getattr(module, name)))
        monkeypatch.setattr(io, "open", self._failing(io.open))
        meet = self.meet

        class Disk(io.FileIO):
            def __init__(self, path, mode):
                meet(path)
                self.pieces = 0
                super().__init__(path, mode)

            def _piece(self, name, *args):
                if self.pieces % stride == 0:
                    meet(self.name)
                self.pieces += 1
                return getattr(super(), name)(*args)

            def readinto(self, buffer):
                return self._piece("readinto", buffer)

            def readall(self):
                return self._piece("readall")

            def write(self, data):
                return self._piece("write", data)

            def truncate(self, size):
                return self._piece("truncate", size)

        monkeypatch.setattr(files, "_Forgiving", type("File", (files._Forgiving, Disk), {}))

    def arm(self, folder, first=0, length=0, number=errno.EIO):
        self.folder, self.failing, self.number = folder, range(first, first + length), number
        self.count = 0

    def meet(self, target):
        if isinstance(target, int) and self.folder:
            target = os.readlink(f"/proc/self/fd/{target}")
        if self.folder and str(target).startswith(str(self.folder)):
            self.count += 1
            if self.count - 1 in self.failing:
                raise OSError(self.number, os.strerror(self.number), str(target))

    def _failing(self, operation):
        def failing(target, *args, **options):
            self.meet(target)
            return operation(target, *args, **options)

        return failing


def run(folder, keep, **changes):
    return rh.estimate(MODEL, 1.0, 0.25, METHOD | changes, 1, folder, keep=keep)


def fail_each_in_turn(resuming, keep, stride, trials, monkeypatch, tmp_path):
    """`trials` gives the errors and their lengths to try at one operation."""
    monkeypatch.setattr(files, "PAUSES", (0.0, 0.0))
    monkeypatch.setattr(claim, "BEAT", 60.0)  # so that the operations have one order
    monkeypatch.setattr(claim.time, "sleep", lambda seconds: None)
    monkeypatch.setattr(claim, "PATIENCE", 0.0)
    start, out = tmp_path / "start", tmp_path / "run"
    whole = bits(run(start, keep))
    checkpoints(start)[-1].unlink()
    faults, stopped = Faults(monkeypatch, stride), 0

    def attempt(*fault):
        shutil.rmtree(out, ignore_errors=True)
        if resuming:
            shutil.copytree(start, out)
        before = {path: path.stat().st_ino for path in checkpoints(out)}
        faults.arm(out, *fault)
        try:
            assert bits(run(out, keep)) == whole
            message = None
        except rh.RareHpcError as error:
            message = str(error)
        count = faults.count
        faults.arm(None)
        if keep == "all":  # otherwise older ones are replaced on purpose
            assert {path: path.stat().st_ino for path in before} == before
        assert set(before) <= set(checkpoints(out))
        assert not (out / "set-aside").exists()
        if message:
            assert os.strerror(fault[-1]) in message
            for path in checkpoints(out):
                checkpoint.read(path)
            assert bits(run(out, keep)) == whole
        return count, message

    operations = attempt()[0]
    for first in range(operations):
        for length, number in trials():
            message = attempt(first, length, number)[1]
            assert not message or length > 1 or number == errno.ENOSPC
            stopped += bool(message)
    assert operations > 40
    assert stopped > operations / 3


@pytest.mark.parametrize(("resuming", "keep"), [(False, "all"), (True, "all"), (True, "latest")])
def test_each_operation_fails_in_turn(resuming, keep, monkeypatch, tmp_path):
    rng = random.Random(1)

    def trials():
        return [(rng.choice([1, 3, 10**6]), rng.choice(ERRORS))]

    fail_each_in_turn(resuming, keep, 40, trials, monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["all", "latest"])
@pytest.mark.parametrize("resuming", [False, True])
def test_each_piece_fails_with_each_error(resuming, keep, monkeypatch, tmp_path):
    every = [(length, number) for length in (1, 3, 10**6) for number in ERRORS]
    fail_each_in_turn(resuming, keep, 1, lambda: every, monkeypatch, tmp_path)


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_stale_handle_from_the_kernel_deletes_nothing(tmp_path):
    job = command("run", JOBS / "car.toml", *settings(method__replicates=2), "--out", tmp_path)
    subprocess.run(job, check=True)
    before = {path: path.stat().st_ino for path in checkpoints(tmp_path)}
    inject = ["-P", checkpoints(tmp_path)[0], "-e", "inject=openat:error=ESTALE:when=1"]
    said = subprocess.run(["strace", *inject, *job], check=True, capture_output=True).stderr
    assert b"INJECTED" in said
    assert {path: path.stat().st_ino for path in checkpoints(tmp_path)} == before


def test_what_follows_a_damaged_checkpoint_is_set_aside(tmp_path):
    run(tmp_path, "all")
    for round_ in ("1", "2"):
        checkpoints(tmp_path)[1].write_bytes(b"")
        later = {path.name: path.read_bytes() for path in checkpoints(tmp_path)[1:]}
        assert "set-aside" in run(tmp_path, "all").warnings[0]
        assert {x.name: x.read_bytes() for x in tmp_path.glob(f"set-aside/{round_}/*")} == later


def test_a_stale_listing_hides_no_checkpoint(tmp_path, monkeypatch):
    run(tmp_path, "all")
    monkeypatch.setattr(Folder, "checkpoints", lambda self: iter([(0, 1)]))
    assert rh.load(tmp_path).replicates == 2


def test_a_short_read_is_no_damage(tmp_path, monkeypatch):
    class Short(io.FileIO):
        def readinto(self, buffer):
            return super().readinto(buffer[:100])

    whole = run(tmp_path, "all")
    monkeypatch.setattr(files, "_Forgiving", type("File", (files._Forgiving, Short), {}))
    assert bits(rh.load(Path(tmp_path))) == bits(whole)
