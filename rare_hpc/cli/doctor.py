"""`rare-hpc doctor`."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from argparse import Namespace
from importlib import metadata

from rare_hpc.engine import mpi
from rare_hpc.errors import InputError
from rare_hpc.kernel import native
from rare_hpc.version import __version__

_MATCHES = "the launcher matches the library"
_PATIENCE = 60  # seconds
# Two ranks must start even for root, and on one core.
_OPEN_MPI = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
_OPEN_MPI |= {"OMPI_MCA_rmaps_base_oversubscribe": "1"}  # version 4
_OPEN_MPI |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}  # version 5


def doctor(args: Namespace) -> int:
    if (comm := mpi.world()) is not None:
        hosts = set(comm.allgather(platform.node()))
        if comm.rank == 0:
            print(f"MPI library: {mpi.library_name()}")
            print(f"{_MATCHES}: {comm.size} ranks on {len(hosts)} host(s)")
        return 0

    packages = ", ".join(f"{n} {metadata.version(n)}" for n in ("numpy", "numba", "h5py", "mpi4py"))
    print(f"rare-hpc {__version__}, Python {platform.python_version()}, {packages}")
    name, features = native.processor()
    found = [simd for simd in ("avx512f", "avx2", "neon") if f"+{simd}" in features.split(",")]
    print(f"processor: {name}, vector instructions: {found[0] if found else 'none found'}")
    cache = native.cache_folder()
    writable = os.access(next(path for path in (cache, *cache.parents) if path.exists()), os.W_OK)
    print(f"kernel cache: {cache}" + ("" if writable else " is read-only; set RARE_HPC_CACHE"))
    try:
        print(f"MPI library: {mpi.library_name(start=False)}")
    except InputError as error:
        print(f"MPI library: none, so runs use one process; {error}")
        return 0
    return _try_launcher(shlex.split(args.launcher) or ["mpirun"])


def _try_launcher(launcher: list[str]) -> int:
    path = shutil.which(launcher[0])
    beside = shutil.which("mpirun", path=os.path.dirname(sys.executable))
    hint = f" This environment has its own: {beside}." if beside and beside != path else ""
    if not path:
        print(f"launcher: {launcher[0]} is not on PATH.{hint}")
        return 1
    print(f"launcher: {shlex.join([path, *launcher[1:]])}", flush=True)
    command = [path, *launcher[1:], "-n", "2", sys.executable, "-m", "rare_hpc", "doctor"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=_OPEN_MPI | os.environ, text=True, **pipes) as trial:  # type: ignore[call-overload]
        try:
            said = trial.communicate(timeout=_PATIENCE)[0]
        except subprocess.TimeoutExpired:
            trial.terminate()
            said = f"two ranks did not start within {_PATIENCE} s"
    if trial.returncode == 0 and _MATCHES in said:
        print(said[said.index(_MATCHES) :].splitlines()[0])
        return 0
    print(f"the launcher does not match the library, or cannot start ranks here.{hint} It said:")
    print("\n".join(f"  {line}" for line in said.strip().splitlines()[:8]))
    return 1
