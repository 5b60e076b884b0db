import math

import numpy as np
import pytest

import rare_hpc as rh
from analysis import free_flight as study
from rare_hpc.models.aircraft import FOOT, NAUTICAL_MILE
from rare_hpc.models.free_flight import Settings, free_flight
from tests.helpers import assert_agrees, assert_same, monte_carlo


def test_without_resolution_the_pair_matches_quadrature():
    exact = study.head_on_by_quadrature(Settings(**study.UNRESOLVED))
    assert 1e-10 < exact < 1e-8
    result = study.estimate(2, study.CROSS_WINDS | {"particles": 2000}, **study.UNRESOLVED)
    assert_agrees(result, exact, 0.015, bias=0.005)


@pytest.mark.studies
def test_at_raised_failure_rates_splitting_agrees_with_monte_carlo():
    plain = study.estimate(2, {"name": "mc", "particles": 3000}, **study.RAISED)
    assert plain.levels[-1].survivors > 150
    for method in study.RAISED_METHODS.values():
        assert_same(
            plain,
            study.estimate(2, method | {"particles": 500, "replicates": 40}, **study.RAISED),
            0.15,
        )


def test_resolution_keeps_separation_and_its_absence_loses_it():
    target = {"horizontal": 5 * NAUTICAL_MILE, "vertical": 1000 * FOOT, "angle": 90.0}
    shares = [
        monte_carlo(free_flight(resolution=on, **target), 360, 1.0, 2000).estimate
        for on in (True, False)
    ]
    assert shares[0] < 0.01
    assert shares[1] == 1


def test_turns_and_climbs_keep_their_limits(tmp_path):
    """Three aircraft, and a target so wide that they must be on their way out to reach it."""
    model = free_flight(3, horizontal=45_000.0, vertical=5000.0, vertical_wind=0.0)
    rh.estimate(model, 360, 1.0, {"name": "mc", "particles": 10, "replicates": 1}, out=tmp_path)
    critical = rh.load(tmp_path).critical_paths(model)
    assert list(critical.tracks) == ["ac1", "ac2", "ac3"]
    for path in critical.paths:
        span = np.diff(path.time)
        heading = np.unwrap(np.arctan2(path.states["ac3 vy"], path.states["ac3 vx"]))
        assert (np.abs(np.diff(heading)) <= math.radians(1.001) * span + 1e-12).all()
        assert (np.abs(np.diff(path.states["ac3 z"])) <= 7.5 * span + 1e-9).all()
        assert path.states["ac3 z"][-1] == pytest.approx(
            2 * 1100 * FOOT, rel=0.2
        ) or "ac3 pilot relaxes" in dict(map(reversed, path.jumps))
        assert heading[-1] < heading[0]  # to the right
