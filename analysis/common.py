"""What the studies share: the ranks, and Markdown tables on rank 0."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import rare_hpc as rh
from rare_hpc.engine.mpi import world

OUT = Path("runs", "studies")
comm = functools.cache(world)


def leads() -> bool:
    return comm() is None or comm().rank == 0


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    if leads():
        table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        print(f"\n### {title}\n\n{table}", flush=True)


def number(value: float | None, digits: int = 3) -> str:
    if not value:
        return "-" if value is None else "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def with_interval(result: rh.Result, digits: int = 3) -> str:
    if not result.precision:
        return number(result.estimate, digits) if result.estimate else "0"
    percent = f"{100 * result.precision:.{1 if result.precision < 0.1 else 0}f}"
    return f"{number(result.estimate, digits)} ± {percent}%" + " (warns)" * bool(result.warnings)


def error_per_run(level: rh.Level, replicates: int, exact: float) -> float:
    """The root-mean-square error of one replicate, over the exact value."""
    return math.hypot(level.std_error * math.sqrt(replicates), level.cumulative - exact) / exact


def variance_times_seconds(result: rh.Result) -> float:
    return ((result.std_error or 0) / (result.estimate or math.nan)) ** 2 * result.seconds


def shared_out(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Each rank works alone on some of the items, so that times are those of one core."""
    rank, size = (comm().rank, comm().size) if comm() else (0, 1)
    # Turning the order in each round keeps a rank from getting every item of one kind.
    mine = [(k, work(x)) for k, x in enumerate(items) if (k + k // (4 * size)) % size == rank]
    return [found for _, found in sorted(comm().allreduce(mine) if comm() else mine)]
