"""A run folder refuses a simulator that has changed, however late or rarely the change shows."""

import dataclasses
import functools
import json

import numba
import numpy as np
import pytest

import rare_hpc as rh
from rare_hpc.store.folder import MANIFEST

KICK = 0.0
TABLE = np.zeros(3)


def resume(step, folder, replicates=2):
    simulator = rh.Simulator(lambda rng: np.array([rng.normal(), 0.0]), step, lambda s: s[0], 9.0)
    method = {"name": "mc", "particles": 10, "replicates": replicates}
    return rh.estimate(simulator, 12, method=method, out=folder)


def kick_of(state):
    return KICK if state[0] > 5 else 0.0


def by_global(kick, monkeypatch):
    monkeypatch.setitem(globals(), "KICK", kick)
    return lambda state, rng: state + kick_of(state)


def by_array(kick, monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", np.array([0, 0, kick]))
    return lambda state, rng: state + TABLE[2] * (state[0] > 5)


def by_closure(kick, _):
    settings = {"kicks": [kick]}
    return lambda state, rng: state + settings["kicks"][0] * (state[0] > 5)


def by_default(kick, _):
    return lambda state, rng, kick=kick: state + kick * (state[0] > 5)


def by_partial(kick, _):
    return functools.partial(lambda k, state, rng: state + k * (state[0] > 5), kick)


@dataclasses.dataclass
class Plant:
    kick: float

    def step(self, state, rng):
        state += self.kick * (state[0] > 5)


def by_attribute(kick, _):
    return Plant(kick).step


def by_numba(kick, _):
    inner = numba.njit(lambda x: kick)
    return lambda state, rng: state + (inner(state[0]) if state[0] > 5 else 0.0)


@pytest.mark.parametrize(
    "make", [by_global, by_array, by_closure, by_default, by_partial, by_attribute, by_numba]
)
def test_a_changed_value_is_refused(make, tmp_path, monkeypatch):
    resume(make(0.0, monkeypatch), tmp_path)
    assert resume(make(0.0, monkeypatch), tmp_path, 3).replicates == 3
    with pytest.raises(rh.InputError, match=r"the model has changed .*\(step\..* differs\)"):
        resume(make(1.5, monkeypatch), tmp_path, 4)


def test_a_changed_file_is_refused(tmp_path):
    def step(state, rng):
        state += [float((tmp_path / "kick").read_text()) if state[1] == 10 else 0.0, 1.0]

    (tmp_path / "kick").write_text("0")
    resume(step, tmp_path / "run")
    (tmp_path / "kick").write_text("1.5")
    with pytest.raises(rh.InputError, match="a trial path differs"):
        resume(step, tmp_path / "run")


def test_a_counter_is_no_change(tmp_path):
    calls = []
    for replicates in (2, 3):
        result = resume(lambda state, rng: calls.append(1), tmp_path, replicates)
    assert result.replicates == 3


def test_a_folder_without_a_make_up_resumes_and_gains_one(tmp_path):
    resume(by_closure(0.0, None), tmp_path)
    manifest = json.loads((tmp_path / MANIFEST).read_text())
    del manifest["make_up"]
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    assert resume(by_closure(0.0, None), tmp_path, 3).replicates == 3
    with pytest.raises(rh.InputError, match="the model has changed"):
        resume(by_closure(1.5, None), tmp_path, 4)
