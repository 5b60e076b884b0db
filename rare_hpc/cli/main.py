"""Start-up, dispatch and exit status."""

import contextlib
import importlib
import io
import os
import sys
from collections.abc import Sequence

from rare_hpc.cli.arguments import parser
from rare_hpc.engine.launchers import is_first
from rare_hpc.errors import RareHpcError
from rare_hpc.stop import StopFlag

_MODULES = {
    **dict.fromkeys(("run", "resume", "sweep", "compare", "solve"), "simulation"),
    **dict.fromkeys(("status", "analyze", "report", "merge"), "analysis"),
    **{name: name for name in ("slurm", "init", "doctor", "show")},
}
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def main(argv: Sequence[str] | None = None) -> int:
    with contextlib.redirect_stderr(sys.stderr if is_first() else io.StringIO()):
        args = parser().parse_args(argv)
    for name in _THREADS:  # before NumPy loads: each rank has one core
        os.environ.setdefault(name, "1")
    if _MODULES[args.command] == "simulation":
        # Before MPI loads, and never undone: a second signal must not kill a rank on its way out.
        args.stop = StopFlag(args.walltime)
        args.stop.install_for_good()
    module = importlib.import_module(f"rare_hpc.cli.{_MODULES[args.command]}")
    try:
        return int(getattr(module, args.command)(args) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (RareHpcError, OSError, MemoryError) as error:
        if is_first():
            hint = " Use fewer particles, or a smaller method.batch." * isinstance(
                error, MemoryError
            )
            print(f"rare-hpc: {error}{hint}", file=sys.stderr, flush=True)
        return getattr(error, "exit_status", 1)
