import errno
import fcntl
import threading
import time

import pytest

import rare_hpc as rh
from analysis.references import REFERENCES
from rare_hpc.store import claim
from rare_hpc.store.claim import Claim


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(claim, "BEAT", 0.05)
    monkeypatch.setattr(claim, "_DYING", 0.1)


@pytest.fixture(params=["works", "refused", "local to a node"])
def locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param != "works":
        monkeypatch.setattr(
            fcntl, "flock", refuse if request.param == "refused" else lambda *_: None
        )
    return request.param


def test_a_live_claim_blocks_and_a_released_one_does_not(locks, tmp_path, monkeypatch):
    first = Claim(tmp_path)
    if locks == "local to a node":
        monkeypatch.setattr(claim.socket, "gethostname", lambda: "another-node")
    with pytest.raises(rh.RareHpcError, match="another run"):
        Claim(tmp_path)
    first.check()
    first.release()
    Claim(tmp_path).release()


def test_a_dead_claim_from_another_node_is_taken_over(locks, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "PATIENCE", 0.3)
    (tmp_path / "claim").write_text("another-node 1 token 7")
    taken = Claim(tmp_path)
    assert "another-node" not in (tmp_path / "claim").read_text()
    taken.release()


def test_a_run_that_lost_its_claim_stops_writing(tmp_path, monkeypatch):
    monkeypatch.setattr(threading.Thread, "run", lambda self: None)  # a stalled heart
    stalled = Claim(tmp_path)
    (tmp_path / "claim").write_text("another-node 1 token 7")
    with pytest.raises(rh.RareHpcError, match="another-node"):
        stalled.check()
    stalled.release()
    assert "another-node" in (tmp_path / "claim").read_text()


def test_hdf5_takes_no_lock(tmp_path):
    method = {"name": "mc", "particles": 10, "replicates": 2}
    REFERENCES["gbm"].estimate(method, out=tmp_path)
    with next(tmp_path.glob("checkpoints/*.h5")).open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert rh.load(tmp_path).replicates == 2


@pytest.mark.parametrize("left", ["another-node 1 token 7", ""])
def test_a_lock_that_outlives_its_node_is_taken_over(left, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "PATIENCE", 0.3)
    (tmp_path / "claim").write_text(left)
    with (tmp_path / "claim").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        taken = Claim(tmp_path)
        with pytest.raises(rh.RareHpcError, match="another run"):
            Claim(tmp_path)
        taken.release()


def test_a_live_holder_of_the_lock_on_another_node_blocks(tmp_path, monkeypatch):
    first = Claim(tmp_path)
    monkeypatch.setattr(claim.socket, "gethostname", lambda: "another-node")
    with pytest.raises(rh.RareHpcError, match="another run"):
        Claim(tmp_path)
    first.release()


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_being_held_does_not_depend_on_two_clocks(skew, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_GLANCE", 10)
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + skew)
    live = Claim(tmp_path)
    monkeypatch.setattr(claim.socket, "gethostname", lambda: "another-node")
    assert claim.is_held(tmp_path)
    live.release()
    (tmp_path / "claim").write_text("dead-node 1 token 7")
    assert not claim.is_held(tmp_path)
