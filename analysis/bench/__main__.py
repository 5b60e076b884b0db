"""python -m analysis.bench [OPTION ...] [NAME ...]"""

import argparse
import os
import platform
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from analysis.bench import compiling, kernel, memory, objects, rivals, runs, scaling
from analysis.commands import JOBS
from analysis.common import show
from rare_hpc.kernel.native import processor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--particles-python", help="a Python that has the `particles` package")
parser.add_argument("--openturns-python", help="a Python that has OpenTURNS")
parser.add_argument("--formats", type=Path, help="for compiling-files: as for the formats study")
parser.add_argument(
    "--job", default=JOBS / "free-flight-eight.toml", help="for ranks-job and projection"
)
parser.add_argument("--set", action="append", default=[], help="for the ranks and the projection")
parser.add_argument("--rounds", type=int, default=2, help="of those; the best counts")
parser.add_argument("names", nargs="*", help="which to run; by default all")
args = parser.parse_intermixed_args()
changes = [f"--set={item}" for item in args.set]

BENCHMARKS = {
    "first-run": compiling.first_run,
    "compiling": compiling.small_models,
    "compiling-eight": compiling.eight_aircraft,
    "compiling-files": lambda: compiling.model_files(args.formats),
    "scalar": kernel.against_a_scalar_loop,
    "lanes-room": lambda: kernel.against_one_lane(["heated_room"]),
    "lanes": lambda: kernel.against_one_lane(["car", "eight aircraft"]),
    "particles": lambda: rivals.against_particles(args.particles_python),
    "openturns": lambda: rivals.against_openturns(args.openturns_python),
    "start": runs.start_up,
    "overheads": runs.overheads,
    "objects": lambda: objects.overhead(replicates=10),
    "ranks-gbm": lambda: scaling.two_ranks([*scaling.GBM, *changes], args.rounds),
    "ranks-car": lambda: scaling.two_ranks([*scaling.CAR, *changes], args.rounds),
    "ranks-job": lambda: scaling.two_ranks([args.job, *changes], args.rounds),
    "linear": memory.growth,
    "million": memory.a_million_aircraft_particles,
    "projection": lambda: scaling.projection([args.job, *changes], args.rounds),
}
show(
    "Machine",
    ["processor", "cores", "Python"],
    [[processor()[0], os.cpu_count(), platform.python_version()]],
)
for name in args.names or BENCHMARKS:
    show(name, ["measure", "result"], BENCHMARKS[name]())
