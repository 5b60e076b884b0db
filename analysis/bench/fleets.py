"""Random traffic of one density, against its number of aircraft and against `free_flight`."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import rare_hpc as rh
from analysis.bench.tools import Rows, best_in_turn
from rare_hpc.kernel import native
from rare_hpc.models.air_traffic import air_traffic
from rare_hpc.models.free_flight import free_flight

SIZES = (16, 256)
_HORIZON = 300.0
_AIRCRAFT_PATHS = 2**15  # in one measurement: a second or two
# The drivers are loaded first, so the empty cache is asked for the model's own code alone.
_COMPILE = """
import os, sys, time
import rare_hpc as rh
from rare_hpc.models.air_traffic import air_traffic
method = {"name": "mc", "particles": 1, "replicates": 1}
m = rh.Model()
fleet = m.fleet("other", 2)
m.target(rh.any_over(fleet, fleet.state("x", rh.normal()) >= 1))
rh.estimate(m, 1.0, None, method)
os.environ["RARE_HPC_CACHE"] = sys.argv[1]
began = time.perf_counter()
rh.estimate(air_traffic(aircraft=int(sys.argv[2])), 1.0, 1.0, method)
print(time.perf_counter() - began)
"""


def _per_aircraft_step(model: rh.Model, aircraft: int, paths: int) -> float:
    methods = ({"particles": 1, "replicates": 1}, {"particles": paths // 4, "replicates": 4})
    runs = (rh.estimate(model, _HORIZON, 1.0, {"name": "mc", **m}) for m in (methods[0], *methods))
    _, idle, busy = runs  # the first compiles
    return 1e9 * (busy.seconds - idle.seconds) / ((busy.steps - idle.steps) * aircraft)


def _bytes_per_aircraft(aircraft: int) -> float:
    """The peak of a run in which every particle survives its first level."""
    method = {"levels": [-1e9], "particles": 100, "replicates": 4}
    model = air_traffic(aircraft=aircraft, lead_time=0.0, density=20.0)
    rh.estimate(model, 1.0, 1.0, method | {"particles": 1})  # compiles
    tracemalloc.start()
    rh.estimate(model, 10.0, 1.0, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (400 * aircraft)


def _compiling(aircraft: int) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _COMPILE, cache, str(aircraft)]
        environment = os.environ | {"RARE_HPC_CACHE": str(native.cache_folder())}
        return float(subprocess.check_output(command, env=environment))


def against_its_size() -> Rows:
    contenders = [
        *(
            partial(_per_aircraft_step, air_traffic(aircraft=n), n, _AIRCRAFT_PATHS // n)
            for n in SIZES
        ),
        partial(_per_aircraft_step, free_flight(SIZES[0]), SIZES[0], 512),
    ]
    small, large, written_out = best_in_turn(*contenders, rounds=2)
    rows = [
        ("an aircraft's step, 16 aircraft", f"{small:.0f} ns"),
        ("the same, 256 aircraft", f"{large:.0f} ns, {large / small:.2f}x"),
        ("the same in free_flight(16)", f"{written_out:.0f} ns, {written_out / small:.1f}x"),
    ]
    rows += [
        (f"memory for an aircraft of a particle, of {n}", f"{_bytes_per_aircraft(n):.0f} B")
        for n in SIZES
    ]
    return rows + [
        (f"tracing and compiling, {n} aircraft", f"{_compiling(n):.1f} s") for n in SIZES
    ]
