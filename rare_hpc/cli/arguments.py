"""The commands and their options. Nothing heavy is imported here, so --help is quick."""

import argparse
import re
from pathlib import Path

from rare_hpc.version import __version__


def seconds(text: str) -> float:
    """90, 90s, 15m, 2h, MM:SS, HH:MM:SS or D-HH:MM:SS."""
    if found := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text.strip()):
        return float(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2], 1)
    if found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d\d)", text.strip()):
        return float(
            sum(int(x or 0) * unit for x, unit in zip(found.groups(), (86400, 3600, 60, 1)))
        )
    raise argparse.ArgumentTypeError(f"{text!r} is not a time. Write 90s, 15m, 2h or 01:30:00")


def count(text: str) -> int:
    if not (text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def number(text: str) -> float:
    """A whole number stays one."""
    try:
        return int(text) if re.fullmatch(r"[+-]?\d+", text.strip()) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 1200 or 0.5") from None


def _searching(command: argparse.ArgumentParser, required: bool) -> None:
    command.add_argument(
        "--for",
        dest="parameter",
        required=required,
        metavar="NAME",
        help="the parameter to solve for, or `horizon`",
    )
    command.add_argument(
        "--between",
        nargs=2,
        type=number,
        required=required,
        metavar=("LOW", "HIGH"),
        help="its range; between whole numbers, a parameter whose default is an int stays whole",
    )


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="rare-hpc",
        description="Estimate very small reach probabilities of stochastic hybrid systems.",
        epilog="example:\n  rare-hpc init study && rare-hpc run study/job.toml --out study/run\n\n"
        "exit status: 0 finished, 2 bad input, 75 stopped and resumable, 1 anything else",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"rare-hpc {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str, *shared: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=purpose,
            description=purpose[0].upper() + purpose[1:] + ".",
            epilog=f"example:\n  {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        for option in shared:
            sub.add_argument(option, **_SHARED[option])  # type: ignore[arg-type]
        return sub

    running = ("--set", "--json", "--walltime", "--quiet", "--verbose")
    command(
        "run",
        "run a job, or resume it if its folder exists",
        "mpirun -n 2 rare-hpc run job.toml --out runs/car --set params.scale=0.7",
        *("job", "--out", *running),
    )
    command(
        "resume",
        "go on with a run, or extend a finished one",
        "rare-hpc resume runs/car --set method.replicates=400",
        *("folder", *running),
    )
    command(
        "show",
        "list a job's parameters, and its model's parts, states and jumps",
        "rare-hpc show job.toml",
        *("job", "--set"),
    )
    command("status", "show how far a run is", "rare-hpc status runs/car", "folder", "--json")

    sub = command(
        "analyze",
        "show where the risk lies, particle diversity, and critical paths",
        "rare-hpc analyze runs/car --csv > diversity.csv",
        *("folder", "--json", "--replay", "--paths"),
    )
    sub.add_argument("--csv", action="store_true", help="print one table as CSV")
    tables = ["diversity", "classes", "encounters", "milestones"]
    tables += ["verdict", "uncertainty", "sensitivities"]
    sub.add_argument("--table", choices=tables, help="the one for --csv (diversity)")

    sub = command(
        "report",
        "write one HTML page for one run, several, a sweep, a comparison or a solution",
        "rare-hpc report runs/fas runs/mr --out comparison.html",
        *("folders", "--replay", "--paths"),
    )
    sub.add_argument("--out", type=Path, help="the page (report.html in the first folder)")
    sub.add_argument("--figures", type=Path, metavar="DIR", help="also write the figures here")
    sub.add_argument("--format", choices=("png", "svg"), default="png", help="of those figures")

    sub = command(
        "sweep",
        "run a job over a grid of settings, with sensitivities",
        "rare-hpc sweep job.toml --out runs/scale --vary scale=0.6,0.7,0.8 --sensitivity scale",
        *("job", "--out", *running),
    )
    sub.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="the values of a parameter or a job key; repeatable",
    )
    sub.add_argument(
        "--sensitivity",
        action="append",
        default=[],
        metavar="PARAMETER",
        help="also estimate d ln P / d ln PARAMETER at each point; repeatable",
    )
    sub.add_argument("--step", type=float, help="relative change for a sensitivity (0.005)")

    sub = command(
        "compare",
        "give the ratio of two jobs' risks, and of two methods' efficiency on one model",
        "rare-hpc compare job.toml job.toml --set-b params.scale=0.7 --out runs/scale",
        *("job", "--out", *running),
    )
    sub.add_argument("other", type=Path, metavar="B", help="the job whose risk is divided by JOB's")
    sub.add_argument("--set-b", **_SHARED["--set"] | {"help": _FOR_B})  # type: ignore[arg-type]

    sub = command(
        "solve",
        "find the value of a parameter at which the risk equals the job's limit, with a curve",
        "rare-hpc solve job.toml --for separation --between 800 1500 --out runs/separation",
        *("job", "--out", *running),
    )
    _searching(sub, required=True)

    sub = command(
        "merge",
        "pool runs of one job with different seeds",
        "rare-hpc merge runs/array/seed-* --json",
        *("folders", "--json"),
    )
    sub.add_argument("--out", type=Path, metavar="DIR", help="also write DIR/result.json")

    sub = command(
        "slurm",
        "print a batch script that requeues itself until the job is done",
        "rare-hpc slurm job.toml --nodes 4 --time 02:00:00 --account safety > run.sbatch",
        *("job", "--set"),
    )
    sub.add_argument("--out", type=Path, metavar="DIR", help="the run folder (runs/JOB)")
    sub.add_argument("--compare", type=Path, metavar="B", help="run `compare` with this job")
    sub.add_argument("--set-b", **_SHARED["--set"] | {"help": _FOR_B})  # type: ignore[arg-type]
    _searching(sub, required=False)
    sub.add_argument("--nodes", type=count, help="the number of nodes")
    sub.add_argument("--tasks-per-node", type=count, metavar="N", help="ranks; use one per core")
    sub.add_argument("--time", help="the limit of each attempt, as sbatch writes it")
    sub.add_argument(
        "--grace",
        type=count,
        metavar="SECONDS",
        help="stop this long before the limit (60, or a quarter of --time if that is less); a run "
        "that has not stopped after three quarters of it is requeued anyway",
    )
    sub.add_argument("--account", help="the account to charge")
    sub.add_argument("--partition", help="the partition to run in")
    sub.add_argument("--name", help="the job's name in Slurm (that of the job file)")
    sub.add_argument(
        "--launcher",
        help="pmi2 (MPICH), pmix (Open MPI), cray_shasta, mpirun, or a whole command; the default "
        "suits the MPI library in the environment",
    )
    sub.add_argument(
        "--array",
        type=count,
        metavar="N",
        help="a job array of seeds 1 to N, whose tasks fill DIR/seed-1 and so on",
    )
    sub.add_argument(
        "--template",
        type=Path,
        help="your site's copy of a template; an option of this command wins over the template's",
    )

    sub = command("init", "write a commented job and model to start from", "rare-hpc init study")
    sub.add_argument("folder", type=Path, nargs="?", default=Path(), help="where (here)")

    sub = command(
        "doctor",
        "check the MPI library, its launcher and the kernel cache",
        'rare-hpc doctor --launcher "srun --mpi=pmi2"',
    )
    sub.add_argument("--launcher", default="mpirun", help="the command to try with -n 2 (mpirun)")
    return top


_FOR_B = "like --set, which acts on both jobs, but for B alone"
_SHARED: dict[str, dict[str, object]] = {
    "job": {"type": Path, "metavar": "JOB", "help": "a TOML file; its model file is executed"},
    "folder": {"type": Path, "metavar": "DIR", "help": "a run folder"},
    "folders": {"type": Path, "nargs": "+", "metavar": "DIR", "help": "run folders"},
    "--out": {"type": Path, "required": True, "metavar": "DIR", "help": "the run folder"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "override a key of the job, or remove it with KEY=; repeatable",
    },
    "--json": {"action": "store_true", "help": "print JSON, and nothing else, on standard output"},
    "--walltime": {
        "type": seconds,
        "metavar": "TIME",
        "help": "stop after this long with exit status 75: 90s, 15m, 2h or 01:30:00",
    },
    "--quiet": {"action": "store_true", "help": "show no progress"},
    "--verbose": {
        "action": "store_true",
        "help": "under auto, also show each pilot, the levels, and the settings that it chose",
    },
    "--paths": {"type": count, "default": 200, "help": "how many to replay (200)"},
    "--replay": {
        "action": "store_true",
        "help": "replay critical paths; this executes the model file that the run names",
    },
}
