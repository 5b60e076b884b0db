"""python -m analysis.bench [--particles-python PATH] [NAME ...]"""

import argparse
import os
import platform

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from analysis.bench import kernel, memory, rivals, runs, serial
from analysis.common import show
from rare_hpc.kernel.native import processor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--particles-python", help="a Python that has the `particles` package")
parser.add_argument("names", nargs="*", help="which to run; by default all")
args = parser.parse_args()

BENCHMARKS = {
    "scalar": kernel.against_a_scalar_loop,
    "lanes": kernel.against_one_lane,
    "particles": lambda: rivals.against_particles(args.particles_python),
    "start": runs.start_up,
    "ranks": runs.ranks_and_overheads,
    "linear": memory.growth,
    "million": memory.a_million_aircraft_particles,
    "serial": serial.projection,
}
show(
    "Machine",
    ["processor", "cores", "Python"],
    [[processor()[0], os.cpu_count(), platform.python_version()]],
)
for name in args.names or BENCHMARKS:
    show(name, ["measure", "result"], BENCHMARKS[name]())
