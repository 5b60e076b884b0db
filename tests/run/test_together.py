"""Work that is run ahead, on a deep tree of real ranks, changes no bit."""

import math
import subprocess
import sys

import rare_hpc as rh
from analysis.commands import MPIRUN
from analysis.references import CAR_LEVELS, REFERENCES, normal_tail
from rare_hpc.engine import mpi, sizing, team
from rare_hpc.run import batches
from tests.helpers import ROOT, bits
from tests.kernel.test_walks import batch_buffer, station


def two_blocks():
    m = rh.Model()
    x, y = m.state("x", rh.normal()), m.state("y", rh.normal())
    m.target((x >= 5.0) | (y >= 5.2))
    return m


def cases(out, **options):
    car = {"levels": CAR_LEVELS[0.8], "particles": 400, "batch": 10}
    small = {"levels": [2], "particles": 20, "replicates": 6}
    yield REFERENCES["car 0.8"].estimate(car | {"replicates": 35}, **options)
    yield REFERENCES["car 0.8"].estimate(car | {"precision": 0.05}, **options)
    yield (result := rh.estimate(two_blocks(), **options))
    assert abs(result.estimate - normal_tail(5.0) - normal_tail(5.2)) < 4 * result.std_error
    yield REFERENCES["gbm"].estimate(**options)
    yield rh.estimate(batch_buffer(), math.inf, method={"precision": 0.2}, **options)
    vary = {"capacity": [4, 5, 6]}
    points = rh.sweep(station, 50, method=small, vary=vary, out=out, **options)
    yield from (point.result for point in points)


def on_every_rank(out):
    sizing.FAN_OUT, team._DEAR, batches._HALVED_BYTES = 2, -1.0, 0
    team.Dealer.is_mostly_idle = property(lambda self: True)
    spare, early = team.Team._spare, set()

    def noted(self):
        if strand := spare(self):
            early.add(strand._source.__name__)
        return strand

    team.Team._spare = noted
    comm = mpi.world()
    together = [*map(bits, cases(out, comm=comm))]
    if comm.rank == 0:
        assert early == {"levels", "in_halves", "run", "_scout", "_point"}, early
        assert together == [*map(bits, cases(None))]


def test_batches_candidates_blocks_and_points_go_through_together(tmp_path):
    script = f"import {__spec__.name} as test; test.on_every_rank({str(tmp_path)!r})"
    run = [MPIRUN, "-n", "5", sys.executable, "-m", "mpi4py", "-c", script]
    subprocess.run(run, cwd=ROOT, check=True, timeout=300)
