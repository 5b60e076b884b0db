"""Starting the command, for the benchmarks and the tests."""

import sys
from pathlib import Path
from typing import Any

JOBS = Path(__file__).parents[1] / "jobs"
COMMAND = [sys.executable, "-m", "rare_hpc"]
MPIRUN = str(Path(sys.executable).with_name("mpirun"))


def command(*args: Any, ranks: int = 1) -> list[str]:
    return [*([MPIRUN, "-n", str(ranks)] if ranks > 1 else []), *COMMAND, *map(str, args)]


def settings(**values: Any) -> list[str]:
    """settings(method__particles=5) is --set method.particles=5."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in values.items()]


def rank_processes(launcher: int) -> dict[int, int]:
    """The process of each rank below an MPICH launcher."""
    found, pending = {}, [str(launcher)]
    while pending:
        process = Path("/proc", pending.pop())
        try:
            pending += (process / "task" / process.name / "children").read_text().split()
            entries = (process / "environ").read_bytes().split(b"\0")
        except OSError:
            continue
        found |= {int(e[9:]): int(process.name) for e in entries if e.startswith(b"PMI_RANK=")}
    return found
